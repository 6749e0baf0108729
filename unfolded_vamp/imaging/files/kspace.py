"""Cartesian k-space and its coil maps, in the layouts of NumPy, MATLAB, BART and fastMRI."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.files.arrays import ArrayFile
from unfolded_vamp.files.bart import is_bart
from unfolded_vamp.files.cells import parse
from unfolded_vamp.imaging.operators.coils import MultiCoil

AXES = ("slices", "coils", "rows", "columns")
KSPACE_NAMES = ("kspace", "ksp", "k_space", "kdata", "y", "data")
MAP_NAMES = ("maps", "sens", "smaps", "mps", "csm", "sensitivities", "sens_maps", "coil_maps")
_BART_SLICES = 13  # the axis


class Scan(NamedTuple):
    """What a scanner measured, with the axes (slices, coils, rows, columns).

    Attributes:
        maps: for each slice, or one set for all; or None.
        field_of_view: the (rows, columns) in the middle of the image that the header asks for.
        spacing: of rows, columns and slices in millimetres, if the header gives it.
    """

    kspace: np.ndarray
    maps: np.ndarray | None
    centered: bool
    field_of_view: tuple[int, ...] | None = None
    spacing: tuple[float, ...] | None = None

    def operator(self, index: int) -> MultiCoil:
        """That of one slice, with maps by ESPIRiT if the files had none."""
        kspace = self.kspace[index]
        if self.maps is None:
            return MultiCoil.calibrated(kspace, self.centered)
        return MultiCoil(self.maps[index % len(self.maps)], kspace.any(0), self.centered)


def read_scan(kspace_file: str, maps_file: str | None, axes: Sequence[str] | None = None) -> Scan:
    """A variable `mask` beside k-space is applied to it. Maps may stand beside it too."""
    file = ArrayFile(kspace_file)
    is_hdf5 = file.path.suffix.lower() in (".h5", ".hdf5")
    values = file.read(KSPACE_NAMES)
    kspace = _in_order(values, file.path, axes, is_hdf5)
    if is_bart(file.path) and axes is None and _is_volume(values.shape):
        # The readout is always complete, so its transform parts a volume into slices.
        kspace = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(kspace, 0), axis=0, norm="ortho"), 0)
    if file.find(["mask"]):
        kspace = _masked(kspace, file.again(file.options).read(["mask"]), file.path)
    if not kspace.any():
        raise InputError(f"The k-space in {file.path} is zero everywhere: check the file.")

    maps = None
    source = file.again(file.options) if maps_file is None else ArrayFile(maps_file)
    if maps_file is not None or source.find(MAP_NAMES):
        values = source.read(MAP_NAMES)
        own = axes and [axis for axis in axes if axis != "slices" or values.ndim == len(axes)]
        maps = _in_order(values, source.path, own, False)
        if maps.shape[1:] != kspace.shape[1:] or len(maps) not in (1, len(kspace)):
            raise InputError(
                f"As (slices, coils, rows, columns), the coil maps in {source.path} are "
                f"{maps.shape}, and k-space is {kspace.shape}: give maps for this scan, or name "
                "the order of the axes with --axes."
            )
    geometry = _geometry(file.path, kspace.shape[2:]) if is_hdf5 else (None, None)
    return Scan(
        kspace, maps, is_centered(np.sum([abs(each).sum(0) for each in kspace], 0)), *geometry
    )


def is_centered(sizes: np.ndarray) -> bool:
    """Whether k-space (rows, columns) is stronger in its middle than in its corners."""
    middle = tuple(slice(3 * side // 8, -(-5 * side // 8)) for side in sizes.shape)
    return bool(sizes[middle].sum() >= np.fft.fftshift(sizes)[middle].sum())


def _in_order(
    values: np.ndarray, path: Path, axes: Sequence[str] | None, has_slices: bool
) -> np.ndarray:
    """With the axes of AXES. Unless they are named, the image's are the two long ones."""
    if values.shape[-1] == 2 and values.ndim > 2 and not np.iscomplexobj(values):
        values = values[..., 0] + 1j * values[..., 1]  # as PyTorch and fastMRI's code store it
    if axes is None and is_bart(path):
        values = _from_bart(values, path)
        axes = AXES
    if axes is None:
        values = values if has_slices else values.squeeze()
        axes = _guessed_axes(values.shape, has_slices)
    if (
        len(axes) != values.ndim
        or len(set(axes)) != len(axes)
        or not {*AXES[2:]} <= {*axes} <= {*AXES}
    ):
        raise InputError(
            f"The array in {path} has the shape {values.shape}: name its axes with --axes, out of "
            f"{','.join(AXES)}. Save any further axis as files of its own."
        )
    axes = [*(axis for axis in AXES if axis not in axes), *axes]
    values = values.reshape((1,) * (4 - values.ndim) + values.shape)
    values = values.transpose([axes.index(axis) for axis in AXES])
    return values.astype(np.result_type(values, np.complex64), copy=False)


def _guessed_axes(shape: tuple[int, ...], has_slices: bool) -> Sequence[str]:
    """fastMRI's files of one coil have slices, where other arrays of three axes have coils."""
    others = ["slices"] if has_slices and len(shape) == 3 else AXES[4 - len(shape) : 2]
    if len(shape) < 2 or min(shape[-2:]) >= min(shape[:2]):
        return [*others, *AXES[2:]]
    return [*AXES[2:], *others]


def _is_volume(shape: tuple[int, ...]) -> bool:
    return len(shape) > 2 and min(shape[:3]) > 1


def _from_bart(values: np.ndarray, path: Path) -> np.ndarray:
    shape = values.shape + (1,) * (_BART_SLICES + 1 - values.ndim)
    slices = shape[_BART_SLICES]
    is_plane = sum(side > 1 for side in shape[:3]) == 2
    if values.size != np.prod(shape[:4]) * slices or not (
        is_plane or (_is_volume(shape) and slices == 1)
    ):
        raise InputError(
            f"{path} has the sizes {values.shape}: it may have only two or three of space, coils "
            "and slices. Take one set of maps or one echo with bart slice, or use ecalib -m1."
        )
    if is_plane:
        plane = [side for side in shape[:3] if side > 1]
        return values.reshape(*plane, shape[3], slices).transpose(3, 2, 0, 1)
    return values.reshape(shape[:4]).transpose(0, 3, 1, 2)


def _masked(kspace: np.ndarray, mask: np.ndarray, path: Path) -> np.ndarray:
    mask = mask if mask.ndim <= 2 else mask.squeeze()
    try:
        return kspace * np.broadcast_to(mask != 0, kspace.shape[2:])
    except ValueError:
        raise InputError(
            f"The mask in {path} has the shape {mask.shape}, and k-space {kspace.shape[2:]}: give "
            "one of that shape, or one value for each column."
        ) from None


def _geometry(
    path: Path, sides: tuple[int, ...]
) -> tuple[tuple[int, ...] | None, tuple[float, ...] | None]:
    """From an ISMRMRD header, as in fastMRI. The readout covers twice the field that is wanted."""
    from unfolded_vamp.files.hdf5 import hdf5_text

    header = hdf5_text(path, "ismrmrd_header")
    if not header.strip():
        return None, None
    try:
        root = ElementTree.fromstring(header.strip("\0 \r\n"))
    except ElementTree.ParseError as error:
        raise InputError(
            f"The ismrmrd_header in {path} is no XML ({error}): mend or delete it."
        ) from None

    def sizes(space: str, name: str) -> np.ndarray | None:
        texts = [root.findtext(f".//{{*}}{space}/{{*}}{name}/{{*}}{axis}") for axis in "xyz"]
        numbers = np.array([parse((text or "").strip(), ".") or 0 for text in texts]).real
        return numbers if (numbers > 0).all() else None

    matrix, wanted = (sizes("reconSpace", name) for name in ("matrixSize", "fieldOfView_mm"))
    measured = sizes("encodedSpace", "fieldOfView_mm")
    if matrix is None:
        return None, None
    spacing = None if wanted is None else wanted / matrix
    if spacing is not None and wanted is not None and measured is not None:
        # The header may ask for finer pixels than were measured. Ours span the encoded field.
        spacing[:2] = measured[:2] / sides
        matrix = wanted / spacing
    view = tuple(min(max(1, round(each)), side) for each, side in zip(matrix, sides, strict=False))
    return view, None if spacing is None else tuple(spacing)
