"""All that `unfolded-vamp recover` does for images. The command imports this file only for those.

An instrument's files are recovered here, slice by slice. Flat measurements go the general way,
and take their basis and their output from here.
"""

import argparse
import math
import sys
import warnings
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_vamp.cli.image_inputs import (
    Slices,
    basis_of,
    is_for_instrument,
    read_images,
    read_slices,
)
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.progress import progress_bar
from unfolded_vamp.files.arrays import write_arrays
from unfolded_vamp.imaging.files import images, volumes
from unfolded_vamp.imaging.files.geometry import Geometry
from unfolded_vamp.imaging.files.instruments import CAMERAS
from unfolded_vamp.imaging.network.base import TrainedImagePrior
from unfolded_vamp.imaging.plot import plot_images
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.recovery.extension import Basis
from unfolded_vamp.recovery.recover import recover
from unfolded_vamp.recovery.result import Recovery
from unfolded_vamp.storage.atomic import write_figure
from unfolded_vamp.storage.checkpoint import load_checkpoint, locate

WRITABLE = (*images.WRITABLE, *volumes.NIFTI)
# These describe sparse signals, or flat measurements.
_OTHER_FLAGS = ["rho", "variance", "alphabet", "joint", "bands", "blocks", "missing", "observed"]
_OTHER_FLAGS += ["intercept", "outliers", "thresholds"]


def run(given: argparse.Namespace, output: Path | None, figure: Path | None) -> None:
    """Without --basis, the model is the shipped one for images."""
    unused = [flag for flag in _OTHER_FLAGS if getattr(given, flag)]
    if unused or isinstance(given.noise_var, str):
        flag = f"--{unused[0]}" if unused else "A file as --noise-var"
        raise InputError(f"{flag} does not go with images of an instrument: leave it out.")
    name = given.model or (None if given.basis else "images")
    model = None if name is None else load_checkpoint(locate(name))
    slices = read_slices(given)
    for line in slices.lines:
        print(f"read        {line}")
    if output is not None:
        _check_output(output, slices)
    truth = given.truth and read_images(given.truth, ("x", "x_true"), given.decimal)

    result, doubts = _recovered(slices, model, given)
    print(_summary(result, given))
    for message, places in doubts.items():
        where = f"slice {', '.join(map(str, places))}: " if len(slices.y) > 1 else ""
        print(f"warning: {where}{message}", file=sys.stderr)
    if output is not None:
        _write(output, result, slices)
    if given.truth:
        truth = _comparable(truth, result.x, given.truth)
        # Complex images count by their magnitude, since coil maps leave the phase open.
        print(psnr_line(*(abs(x) if np.iscomplexobj(x) else x for x in (result.x, truth))))
    if figure is not None:
        each = replace(result, converged=np.repeat(result.converged, slices.channels))
        draw(figure, each, result.x.shape[2:], truth)


def _check_output(path: Path, slices: Slices) -> None:
    is_picture = path.suffix.lower() in {*images.WRITABLE, ".csv"} - {*volumes.TIFF}
    if is_picture and len(slices.y) * (slices.channels if path.suffix == ".csv" else 1) > 1:
        raise InputError(f"{path} can hold only one image: write .npy, .tif or .nii.gz instead.")


def _recovered(
    slices: Slices, model: UnfoldedVAMP | None, given: argparse.Namespace
) -> tuple[Recovery, dict[str, list[int]]]:
    """x and its variance as (slices, channels, rows, columns), and the slices of each warning."""
    results: dict[int, Recovery] = {}
    doubts: dict[str, list[int]] = defaultdict(list)
    filled = [index for index, y in enumerate(slices.y) if y.any()] or [0]
    quiet = given.no_progress or len(filled) == 1
    for index in progress_bar(filled, "slices", disable=quiet):
        with warnings.catch_warnings(record=True, action="always") as caught:
            results[index] = _one(slices, index, model, given)
        for message in dict.fromkeys(str(warning.message) for warning in caught):
            doubts[message].append(index)
    first = results[filled[0]]
    blank = replace(first, x=0 * first.x, variance=0 * first.variance, converged=True)
    every = [results.get(index, blank) for index in range(len(slices.y))]
    whole = replace(
        first,
        x=np.stack([each.x for each in every]),
        variance=np.stack([each.variance for each in every]),
        converged=np.array([np.all(each.converged) for each in every]),
        noise_var=float(np.mean([each.noise_var for each in results.values()])),
    )
    return whole, doubts


def _one(
    slices: Slices, index: int, model: UnfoldedVAMP | None, given: argparse.Namespace
) -> Recovery:
    A = slices.operator(index)
    assert A.image_shape is not None
    names = ("noise_var", "nonnegative", "real", "max_iter", "tol", "seed")
    options: dict[str, Any] = {name: getattr(given, name) for name in names}
    options = {name: value for name, value in options.items() if value is not None}
    if slices.channels > 1 and model is not None and isinstance(model.prior, TrainedImagePrior):
        options["shape"] = (slices.channels, *A.image_shape)
    basis = basis_of(given, A.image_shape)
    result = recover(A, slices.y[index], model=model, basis=basis, **options)
    wanted = zip(A.image_shape, slices.field_of_view or A.image_shape, strict=True)
    middle = [slice((side - part) // 2, (side - part) // 2 + part) for side, part in wanted]
    x, variance = (
        each.reshape(-1, *A.image_shape)[:, *middle] for each in (result.x, result.variance)
    )
    single = np.complex64 if np.iscomplexobj(x) else np.float32
    return replace(result, x=x.astype(single), variance=variance.astype(np.float32))


def _summary(result: Recovery, given: argparse.Namespace) -> str:
    count, channels, rows, columns = result.x.shape
    kind = "complex" if np.iscomplexobj(result.x) else "colour" if channels > 1 else "real"
    origin = "estimated" if given.noise_var is None else "given"
    return "\n".join(
        [
            f"problem     {count} {kind} image{'s' * (count > 1)} of {rows} x {columns}",
            f"noise       variance {result.noise_var:.4g} ({origin})",
            f"prior       {result.prior.summary()}",
            f"converged   {np.sum(result.converged)} of {count}",
        ]
    )


def _write(path: Path, result: Recovery, slices: Slices) -> None:
    if volumes.suffix_of(path) in (*volumes.NIFTI, *volumes.TIFF):
        return write_volume(path, result.x, slices.geometry)
    if path.suffix.lower() in images.WRITABLE:
        return write_image(path, result.x[0], slices.white)
    # As the images were read: any colours last, and no axis for a single slice.
    arrays = {
        name: np.moveaxis(getattr(result, name), 1, -1).squeeze() for name in ("x", "variance")
    }
    write_arrays(path, arrays | {"noise_var": result.noise_var, "converged": result.converged})
    print(f"wrote       {path}")


def _comparable(truth: np.ndarray, x: np.ndarray, file: str) -> np.ndarray:
    if truth.shape != x.shape:
        raise InputError(
            f"The true image {file} has the shape {truth.shape}, and the estimate {x.shape}, as "
            "(slices, channels, rows, columns)."
        )
    return truth


def psnr_line(x: np.ndarray, truth: np.ndarray) -> str:
    white = images.white_level(truth)
    error = float(np.mean(abs(x - truth) ** 2))
    psnr = 10 * math.log10(white**2 / error) if error else math.inf
    return f"PSNR        {psnr:.2f} dB, with {white:g} as white"


def draw(path: Path, result: Recovery, shape: tuple[int, ...], truth: np.ndarray | None) -> None:

    write_figure(path, plot_images(result, shape, truth))
    print(f"wrote       {path}")


def check_flat_output(path: Path, shape: tuple[int, ...] | None, signals: int) -> None:
    """Raise unless so many flat signals of this shape fit into an image file of this kind."""
    is_volume = volumes.suffix_of(path) in volumes.NIFTI
    images.check_writable_image(path, shape, 1 if is_volume else signals)


def write_flat(path: Path, x: np.ndarray, shape: tuple[int, ...]) -> None:
    if volumes.suffix_of(path) in volumes.NIFTI:
        write_volume(path, x.reshape(-1, 1, *shape))
    else:
        write_image(path, x.reshape(-1, *shape))


def write_image(path: Path, image: np.ndarray, white: float | None = None) -> None:
    white = images.write_image(path, image, white)
    print(f"wrote       {path}, with 0 as black and {white:g} as white")
    below, above = images.clipped_shares(image, white)
    if below or above:
        print(
            f"clipped     {100 * below:.3g}% of the values to black and {100 * above:.3g}% to "
            "white; a .npy file keeps them all"
        )


def write_volume(path: Path, slices: np.ndarray, geometry: Geometry | None = None) -> None:
    volumes.write_volume(path, slices, geometry)
    what = ", as magnitudes; a .npy file keeps the phase" if np.iscomplexobj(slices) else ""
    print(f"wrote       {path}{what}")


def takes_over(given: argparse.Namespace) -> bool:
    """Whether the flags and the files are those of an instrument, and so for `run`."""
    owners = {
        "factor": CAMERAS[1:],
        "border": CAMERAS,
        "axes": ("multicoil",),
        "center": ("radon",),
    }
    for flag, kinds in owners.items():
        if getattr(given, flag) is not None and given.operator not in kinds:
            raise InputError(f"--{flag} belongs to --operator {' or '.join(kinds)}: leave it out.")
    return is_for_instrument(given)


def flat_basis(given: argparse.Namespace, N: int) -> Basis | None:
    if given.shape is not None and math.prod(given.shape) != N:
        raise InputError(
            f"--shape gives {math.prod(given.shape):,} pixels, and A has {N:,} columns: A must act "
            "on the flattened image."
        )
    if given.basis is not None and given.shape is None:
        raise InputError(f"--basis needs --shape: rows and columns, or {N} for a signal in time.")
    return basis_of(given, given.shape)
