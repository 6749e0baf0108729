"""Stacks of images in their physical units: DICOM, NIfTI, TIFF and NumPy."""

import gzip
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from pkgutil import resolve_name

import numpy as np

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.limits import check_entries, raise_if_out_of_memory
from unfolded_vamp.imaging.files.geometry import Geometry
from unfolded_vamp.storage.atomic import write_bytes

NIFTI = (".nii", ".nii.gz")
TIFF = (".tif", ".tiff")
DICOM = (".dcm", ".dicom", ".ima")
_IN_GZIP = tuple(f"{suffix}.gz" for suffix in (".nii", *DICOM))
_DICOM_MARK = 128  # the place of the letters DICM
_COLOURS = 3


def suffix_of(path: Path) -> str:
    """In lower case, and with both parts of .nii.gz or .dcm.gz."""
    return next(
        (each for each in _IN_GZIP if path.name.lower().endswith(each)), path.suffix.lower()
    )


def is_volume(path: Path) -> bool:
    """Whether it is a scan or a stack. Scanners often name their DICOM files by a bare number."""
    suffix = suffix_of(path)
    if suffix in TIFF:
        from unfolded_vamp.imaging.files.tiff import is_stack

        return is_stack(path)
    return suffix in (*NIFTI, ".npy") or is_dicom(path)


def is_dicom(path: Path) -> bool:
    suffix = suffix_of(path)
    if suffix.removesuffix(".gz") in DICOM:
        return True
    bare = path.with_suffix("") if suffix == ".gz" else path
    if bare.suffix[1:].isalpha() or path.name.upper() == "DICOMDIR":
        return False
    with (
        suppress(gzip.BadGzipFile, EOFError),
        (gzip.open if suffix == ".gz" else open)(path, "rb") as file,
    ):
        return file.read(_DICOM_MARK + 4)[_DICOM_MARK:] == b"DICM"
    return False


@contextmanager
def blamed_on(path: Path) -> Iterator[None]:
    """The libraries raise many kinds of errors, and warn of each departure from a standard."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        raise_if_out_of_memory(error, path)
        cause = " ".join(str(error).split())
        raise InputError(
            f"Cannot read the scan {path} ({cause}): replace it, or move it out of the folder."
        ) from None


def read_volume(path: Path) -> np.ndarray:
    """As (slices, 1 or 3, rows, columns). Any axis of time or of echoes gives further slices."""
    suffix = suffix_of(path)
    with blamed_on(path):
        if suffix in TIFF:
            values = resolve_name("unfolded_vamp.imaging.files.tiff:read_stack")(path)
        elif suffix in (*NIFTI, ".npy"):
            values = _nifti(path) if suffix in NIFTI else _numpy(path)
        else:
            values = resolve_name("unfolded_vamp.imaging.files.dicom:read_dicom")(path)
        if values.dtype.kind not in "biufc" or min(values.shape[-2:]) < 2:
            raise InputError(f"it holds {values.dtype} of the shape {values.shape}, and no image")
    if not np.isfinite(values).all():
        raise InputError(f"The scan {path} holds NaN or infinity: replace these voxels.")
    return values


def read_geometry(path: Path) -> Geometry:
    with blamed_on(path):
        if suffix_of(path) in NIFTI:
            return Geometry.of_nifti(resolve_name("nibabel:load")(path).header)
        if is_dicom(path):
            from unfolded_vamp.imaging.files import dicom

            return dicom.geometry_of(dicom.opened(path))
    return Geometry()


def write_volume(path: Path, images: np.ndarray, geometry: Geometry | None = None) -> None:
    """Write (slices, 1 or 3, rows, columns) as floats. Complex images give their magnitude.

    NIfTI gets the axes (rows, columns, slices, …), and states only what `geometry` does.
    """
    images = (abs(images) if np.iscomplexobj(images) else images).astype(np.float32)
    if suffix_of(path) in TIFF:
        from tifffile import imwrite

        is_colour = images.shape[1] == _COLOURS
        pages = np.moveaxis(images, 1, -1) if is_colour else images[:, 0]
        buffer = io.BytesIO()
        kind = "rgb" if is_colour else "minisblack"
        imwrite(buffer, pages[0] if len(pages) == 1 else pages, photometric=kind)
        return write_bytes(path, buffer.getvalue())

    from nibabel.nifti1 import Nifti1Image

    geometry = geometry or Geometry()
    count, channels, rows, columns = images.shape
    depth = (count,) if geometry.depth is None else geometry.depth
    voxels = images.transpose(2, 3, 0, 1).reshape(
        rows, columns, *depth, *[channels] * (channels > 1)
    )
    volume = Nifti1Image(voxels, None)
    geometry.write_into(volume.header)
    data = volume.to_bytes()
    write_bytes(path, gzip.compress(data) if suffix_of(path).endswith(".gz") else data)


def _numpy(path: Path) -> np.ndarray:
    values = np.load(path, mmap_mode="r")
    check_entries("the array", values.shape)
    if values.ndim < 2:
        raise InputError(f"it holds {values.dtype} of the shape {values.shape}, and no image")
    if values.ndim > 2 and values.shape[-1] == _COLOURS:
        return np.moveaxis(np.array(values).reshape(-1, *values.shape[-3:]), -1, 1)
    return np.array(values).reshape(-1, 1, *values.shape[-2:])


def _nifti(path: Path) -> np.ndarray:
    """Its first two axes are the plane of a slice."""
    voxels = resolve_name("nibabel:load")(path).dataobj
    check_entries("the volume", voxels.shape)
    return np.moveaxis(np.asarray(voxels), (0, 1), (-2, -1)).reshape(-1, 1, *voxels.shape[:2])
