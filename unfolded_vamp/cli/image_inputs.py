"""What `unfolded-vamp recover` reads for an instrument: images, sinograms or k-space."""

import argparse
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_vamp.core.checks import check_count, check_number
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.limits import check_memory
from unfolded_vamp.files.arrays import ArrayFile, Oriented, locate_file, orient
from unfolded_vamp.files.sheet import TextOptions
from unfolded_vamp.imaging.files import images, instruments, volumes
from unfolded_vamp.imaging.files.geometry import Geometry
from unfolded_vamp.imaging.files.image_formats import read_pixels
from unfolded_vamp.imaging.files.instruments import masked
from unfolded_vamp.imaging.files.kspace import read_scan
from unfolded_vamp.imaging.operators.blocks import BlockMatrix
from unfolded_vamp.imaging.operators.convolution import Convolution, Downsampling
from unfolded_vamp.imaging.operators.radon import Radon, detectors_for
from unfolded_vamp.imaging.operators.rotation_axis import find_axis
from unfolded_vamp.imaging.wavelets.bases import DCT, Wavelet
from unfolded_vamp.operators.base import Operator
from unfolded_vamp.recovery.extension import Basis

_Y_NAMES = ("y", "sinogram", "sino", "kspace", "image", "blurred", "b")
_WORKING_BYTES = 250  # for each pixel of a slice, at least. The network for images takes twice that
_RESULT_BYTES = 16  # for each voxel: x and its variance, and their copies
_CLEARLY = 0.95  # of a residual. Noise alone does not favour a wrong scale by as much
_SAME_AXIS = 0.05  # detectors, by which a grid of pixels alone moves a centre of mass


@dataclass
class Slices:
    """Measurements of one image after another.

    Attributes:
        y: for each slice, in the natural shape of its operator, after any axis of colours.
        operator: gives that of a slice.
        lines: tell what was read.
        white: the value of white in the file of y, if that is a picture.
        field_of_view: the middle of each image that is wanted, if not all.
        geometry: where the voxels of the result lie, as far as that is known.
    """

    y: np.ndarray
    operator: Callable[[int], Operator]
    lines: list[str]
    channels: int = 1
    white: float | None = None
    field_of_view: tuple[int, ...] | None = None
    geometry: Geometry | None = None


def is_for_instrument(given: argparse.Namespace) -> bool:
    """Flat measurements in arrays and tables, with a mask or a kernel, go the general way."""
    if given.operator in ("multicoil", "radon", "downsampling"):
        return True
    files = [each for each in (given.A, given.y) if each]
    has_picture = any(instruments.is_image_file(each) or _is_scan(each) for each in files)
    has_no_shape = given.operator == "convolution" and given.shape is None
    return given.operator is not None and (has_picture or has_no_shape)


def read_slices(given: argparse.Namespace) -> Slices:
    if given.operator == "multicoil":
        return _kspace(given)
    if given.y is None and given.operator == "downsampling":
        return _photographs(given, None, given.A)
    if given.y is None and not _holds_several(given.A):
        raise InputError(f"--operator {given.operator} needs two files: its own, and then y.")
    read = _sinograms if given.operator == "radon" else _photographs
    return read(given, given.A, given.y or given.A)


def read_images(file: str, names: Sequence[str], decimal: str | None = None) -> np.ndarray:
    """As (slices, 1 or 3, rows, columns), in the units of the file."""
    path = locate_file(file)[0]
    if volumes.suffix_of(path) != ".npy" and volumes.is_volume(path):
        return volumes.read_volume(path)
    if instruments.is_image_file(file):
        return next(images.readings(path))[None]
    values = ArrayFile(file, TextOptions(decimal)).read(names)
    if values.ndim not in (2, 3) or min(values.shape[-2:]) < 2:
        raise InputError(
            f"The array in {path} has the shape {values.shape}: give (rows, columns), (slices, "
            "rows, columns) or (rows, columns, 3). A flat y needs --shape."
        )
    if values.ndim == 3 and values.shape[-1] == 3:
        return np.moveaxis(values, -1, 0)[None]
    return values.reshape(-1, 1, *values.shape[-2:])


def _is_scan(file: str) -> bool:
    path = Path(file).expanduser()
    return volumes.suffix_of(path) in volumes.NIFTI or (path.is_file() and volumes.is_dicom(path))


def _holds_several(file: str) -> bool:
    return (
        not (instruments.is_image_file(file) or _is_scan(file)) and ArrayFile(file).holds_several()
    )


def _kspace(given: argparse.Namespace) -> Slices:
    file = given.y or given.A
    scan = read_scan(file, given.A if given.y else None, given.axes)
    slices, coils, rows, columns = scan.kspace.shape
    lines = [
        f"{file}: {_counted(slices, 'slice')} of {_counted(coils, 'coil')}, {rows} x {columns}, "
        f"{scan.kspace.any(1).mean():.1%} measured, with the origin in the "
        f"{'middle' if scan.centered else 'corner'}",
        "no coil maps, so ESPIRiT estimates them" if scan.maps is None else "the coil maps",
    ]
    lines = lines[:1] if scan.maps is None and coils == 1 else lines
    view = given.shape or scan.field_of_view
    if view and (len(view) != 2 or view[0] > rows or view[1] > columns):
        raise InputError(f"--shape {view} must be a part of the image, which is {rows, columns}.")
    geometry = Geometry(scan.spacing or ())  # the header gives no orientation
    return Slices(scan.kspace, scan.operator, lines, field_of_view=view, geometry=geometry)


def _sinograms(given: argparse.Namespace, of_angles: str, file: str) -> Slices:
    y = read_images(file, _Y_NAMES, given.decimal)
    y = y.reshape(-1, *y.shape[2:])
    angles = instruments.read_angles(of_angles, given.decimal)
    if len(angles) not in y.shape[1:]:
        raise InputError(
            f"The sinogram in {file} has the shape {y.shape[1:]}, and {of_angles} has "
            f"{len(angles)} angles: one side of the sinogram must have as many."
        )
    is_transposed = y.shape[2] != len(angles) or (
        y.shape[1] == y.shape[2] and given.signals_in == "rows"
    )
    y = y.swapaxes(1, 2) if is_transposed else y
    detectors = y.shape[1]
    views, degrees = torch.tensor(y.real), torch.tensor(angles)
    center, source = _axis_of_rotation(views, degrees, given.center)
    shape = given.shape or (instruments.side_for(views, degrees, center),) * 2
    widest = detectors_for(max(shape))
    if not max(shape) <= detectors <= widest:
        raise InputError(
            f"The sinogram has {detectors} detectors, and an image of the shape {shape} "
            f"needs {max(shape)} to {widest}, a pixel apart: check --shape."
        )
    lines = [
        f"{of_angles}: {len(angles)} angles from {angles.min():g} to {angles.max():g} degrees",
        f"{file}: {_counted(len(y), 'sinogram')} of {detectors} detectors, for an image of "
        f"{' x '.join(map(str, shape))}; --shape sets another",
        f"the axis of rotation is at detector {center:.2f}, {source}",
    ]
    if detectors == max(shape):
        A = Radon(shape, angles, center, circle=True)
    else:
        before = widest // 2 - detectors // 2  # beams that pass outside of the object
        y = np.pad(y, ((0, 0), (before, widest - detectors - before), (0, 0)))
        A = Radon(shape, angles, center + before)
    return Slices(y, lambda _: A, lines)


def _axis_of_rotation(views: Tensor, angles: Tensor, given: float | None) -> tuple[float, str]:
    """Its detector, and where that number comes from."""
    middle = views.shape[1] // 2
    if given is not None:
        return check_number("--center", given, at_least=0, at_most=views.shape[1] - 1), "as given"
    axis = find_axis(views, angles)
    if not axis.is_known:
        return middle, "the middle, since the views do not tell it; --center sets another"
    return axis.center if axis.differs_from(middle, _SAME_AXIS) else middle, "as the views show"


def _photographs(given: argparse.Namespace, of_operator: str | None, file: str) -> Slices:
    y = read_images(file, _Y_NAMES, given.decimal)
    slices, channels, rows, columns = y.shape
    if given.operator == "downsampling" and given.factor is None:
        raise InputError("--operator downsampling needs --factor, by which each side grows.")
    if given.factor is not None:
        check_count("--factor", given.factor, at_most=instruments.MOST_FACTOR)
    sides = tuple(side * (given.factor or 1) for side in (rows, columns))
    pixels = math.prod(sides)
    needed = pixels * (_WORKING_BYTES + _RESULT_BYTES * slices * channels)
    check_memory(f"An image of {sides[0]:,} x {sides[1]:,}", needed, "Cut y into smaller pieces")
    if given.shape not in (None, sides):
        raise InputError(f"--shape is {given.shape}, and y in {file} gives an image of {sides}.")
    border = given.border or "open"
    noun = "colour image" if channels > 1 else "image"
    lines = [f"{file}: {_counted(slices, noun)} of {rows} x {columns}"]
    if of_operator is None:
        A: Operator = Downsampling(sides, given.factor)
    else:
        A = instruments.read_operator(given.operator, of_operator, sides, given.factor, border)
        kind = (
            f"kernel, with the border {border}" if given.operator in instruments.CAMERAS else "mask"
        )
        lines.insert(0, f"{of_operator}: the {kind}")
    white = None
    if instruments.is_image_file(file) and not volumes.is_volume(path := locate_file(file)[0]):
        white = read_pixels(path).white
    geometry = None
    if given.operator in (*instruments.CAMERAS, "pixels"):  # where y lies in the plane of x
        factor = given.factor or 1
        first = (factor - 1) / 2 if of_operator is None else 0  # a mean of pixels, or a sample
        geometry = volumes.read_geometry(locate_file(file)[0]).finer(factor, first)
    y = y if channels > 1 else y[:, 0]
    return Slices(y, lambda _: A, lines, channels, white, geometry=geometry)


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def basis_of(given: argparse.Namespace, shape: tuple[int, ...]) -> Basis | None:
    if given.levels is not None and (given.basis or "dct").lower() == "dct":
        raise InputError("--levels belongs to a wavelet: give one, as in --basis db2.")
    if given.basis is None:
        return None
    return DCT(shape) if given.basis.lower() == "dct" else Wavelet(shape, given.basis, given.levels)


def true_image(path: Path, sides: tuple[int, ...] | None, A: Any, y: np.ndarray) -> np.ndarray:
    """In the units of the file, unless others, such as from 0 to 1, explain y clearly better."""
    count = y[..., 0].size
    best: np.ndarray = np.empty(0)
    least = np.inf
    for image in images.readings(path):
        image = images.grey_levels(image)[None] if count == 1 else image
        if image.shape != (count, *(sides or ())):
            raise InputError(
                f"The true image {path} has the shape {image.shape} (channels, rows, columns): "
                "give the same --shape, and a signal for each channel."
            )
        x = image.reshape(count, -1)
        measured = np.asarray(A @ x.T).T
        squared_residual = np.linalg.norm(np.nan_to_num(y.reshape(count, -1) - measured))
        if not best.size or squared_residual < _CLEARLY * least:
            best, least = x, float(squared_residual)
    return best.reshape(*y.shape[:-1], -1)


def block_by_block(A: BlockMatrix, y: np.ndarray, name: str, signals_in: str | None) -> Oriented:
    """y may also have a row or a column for each block, or be a stack of such tables."""
    m = len(A.Phi)
    table = (A.shape[0] // m, m)
    if y.shape in (table, table[::-1]):
        blocks = orient(y, m, name, signals_in, "--signals-in ")
        return blocks._replace(signals=blocks.signals.ravel())
    y = y.reshape(len(y), -1) if y.shape[1:] == table else y
    return orient(y, A.shape[0], name, signals_in, "--signals-in ")


def flat_operator(given: argparse.Namespace, array: Any) -> Any:
    """The operator of a mask, kernel or block matrix. A mask's shape is the image's, by default."""
    if given.blocks:
        if given.operator or given.shape is None:
            raise InputError("--blocks needs the --shape of the image, and takes no --operator.")
        return BlockMatrix(array, given.shape)
    if given.operator == "convolution":
        return Convolution(given.shape, array, given.border or "wrap")
    given.shape = given.shape or array.shape
    return masked(given.operator, array)
