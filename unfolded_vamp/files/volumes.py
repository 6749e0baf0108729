"""Stacks of images in their physical units: DICOM, NIfTI, TIFF and NumPy."""

import gzip
import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.limits import check_entries
from unfolded_vamp.storage.atomic import write_bytes

NIFTI = (".nii", ".nii.gz")
TIFF = (".tif", ".tiff")
DICOM = (".dcm", ".dicom", ".ima")
_DICOM_MARK = 128  # the place of the letters DICM
_COLOURS = 3


def suffix_of(path: Path) -> str:
    """In lower case, and with both parts of .nii.gz."""
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def is_volume(path: Path) -> bool:
    """Whether it is a scan or a stack. Scanners often name their DICOM files by a bare number."""
    suffix = suffix_of(path)
    if suffix in (*NIFTI, *DICOM, ".npy"):
        return True
    if suffix in TIFF:
        return _is_stack(path)
    if suffix[1:].isalpha() or path.name.upper() == "DICOMDIR":
        return False
    with path.open("rb") as file:
        return file.read(_DICOM_MARK + 4)[_DICOM_MARK:] == b"DICM"


def read_volume(path: Path) -> np.ndarray:
    """As (slices, 1 or 3, rows, columns). Any axis of time or of echoes gives further slices."""
    suffix = suffix_of(path)
    reader = {".npy": _numpy} | dict.fromkeys(NIFTI, _nifti) | dict.fromkeys(TIFF, _tiff)
    try:
        values = reader.get(suffix, _dicom)(path)
        if values.dtype.kind not in "biufc" or values.ndim < 2 or min(values.shape[-2:]) < 2:
            raise InputError(f"it holds {values.dtype} of the shape {values.shape}, and no image")
    except Exception as error:  # the libraries raise many kinds
        cause = " ".join(str(error).split())
        raise InputError(
            f"Cannot read the scan {path} ({cause}): replace it, or move it out of the folder."
        ) from None
    if not np.isfinite(values).all():
        raise InputError(f"The scan {path} holds NaN or infinity: replace these voxels.")
    if values.ndim > 2 and values.shape[-1] == _COLOURS:
        return np.moveaxis(values.reshape(-1, *values.shape[-3:]), -1, 1)
    return values.reshape(-1, 1, *values.shape[-2:])


def write_volume(path: Path, images: np.ndarray, spacing: Sequence[float] | None = None) -> None:
    """Write (slices, 1 or 3, rows, columns) as floats. Complex images give their magnitude.

    NIfTI gets the axes (rows, columns, slices), and `spacing` as its voxels' size in millimetres.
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

    voxels = images.transpose(2, 3, 0, 1)
    voxels = voxels if voxels.shape[-1] > 1 else voxels[..., 0]
    volume = Nifti1Image(voxels, np.diag([*(spacing or (1, 1, 1)), 1.0]))
    volume.header.set_xyzt_units("mm" if spacing else None)
    data = volume.to_bytes()
    write_bytes(path, gzip.compress(data) if suffix_of(path).endswith(".gz") else data)


def _numpy(path: Path) -> np.ndarray:
    values = np.load(path, mmap_mode="r")
    check_entries("the array", values.shape)
    return np.array(values)


def _nifti(path: Path) -> np.ndarray:
    """Its first two axes are the plane of a slice."""
    from nibabel.loadsave import load

    voxels = load(path).dataobj  # type: ignore[attr-defined]
    check_entries("the volume", voxels.shape)
    return np.moveaxis(np.asarray(voxels), (0, 1), (-2, -1))


def _dicom(path: Path) -> np.ndarray:
    """In Hounsfield's units, or whichever the file states."""
    from pydicom import dcmread
    from pydicom.pixels import apply_modality_lut

    scan = dcmread(path)
    if "PixelData" not in scan and "FloatPixelData" not in scan:
        raise InputError("it holds no pixels")
    frames = int(scan.get("NumberOfFrames") or 1)
    check_entries("the scan", (frames, scan.Rows, scan.Columns))
    values = apply_modality_lut(scan.pixel_array, scan).astype(np.float32)
    return (
        values.max() - values if scan.get("PhotometricInterpretation") == "MONOCHROME1" else values
    )


def _is_stack(path: Path) -> bool:
    from tifffile import TiffFile

    try:
        with TiffFile(path) as file:
            first = file.series[0]
            alike = sum(each.size for each in file.series if each.shape == first.shape)
            return alike > first.keyframe.size
    except Exception:  # the reader of single images names the fault
        return False


def _tiff(path: Path) -> np.ndarray:
    from tifffile import TiffFile

    with TiffFile(path) as file:
        stacks = [each for each in file.series if each.shape == file.series[0].shape]
        check_entries("the stack", (len(stacks), *stacks[0].shape))
        return np.stack([each.asarray() for each in stacks])
