"""DICOM files, through pydicom: their pixels in physical units, their place, and whose they are.

This module is also a plugin of pydicom's, which leaves most kinds of compression to imagecodecs.
"""

import gzip
from functools import cache
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from pydicom import Dataset, dcmread, uid
from pydicom.pixels import apply_color_lut, apply_modality_lut, get_decoder

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.limits import check_entries
from unfolded_vamp.imaging.files.geometry import SCANNER, Geometry

_PIXELS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
_SMALL = 2**12  # bytes. Larger elements, such as the pixels, are read only when they are used
_EVEN = 0.01  # of the step between slices, by which their places may miss a regular grid
_JPEG = (uid.JPEGExtended12Bit, uid.JPEGLossless, uid.JPEGLosslessSV1)
_JPEG_LS = (uid.JPEGLSLossless, uid.JPEGLSNearLossless)
_JPEG_2000 = (uid.HTJ2KLossless, uid.HTJ2KLosslessRPCL, uid.HTJ2K)  # Pillow has the older kinds
DECODER_DEPENDENCIES = dict.fromkeys((*_JPEG, *_JPEG_LS, *_JPEG_2000), ("imagecodecs",))


def opened(path: Path) -> Dataset:
    """Older scanners write the bare data set, which does not say how it is encoded."""
    if path.suffix.lower() == ".gz":
        with gzip.open(path) as file:
            scan = dcmread(file, force=True)
    else:
        scan = dcmread(path, defer_size=_SMALL, force=True)
    if "SOPClassUID" not in scan and not has_pixels(scan) and scan.preamble is None:
        raise InputError("it is no DICOM file")
    if "TransferSyntaxUID" not in scan.file_meta:
        is_implicit, is_little = scan.original_encoding
        explicit = uid.ExplicitVRLittleEndian if is_little else uid.ExplicitVRBigEndian
        scan.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if is_implicit else explicit
    return scan


def has_pixels(scan: Dataset) -> bool:
    return any(name in scan for name in _PIXELS)


def is_report(scan: Dataset) -> bool:
    """Whether it is no image by its kind. An image that was cut short still has its size."""
    return not has_pixels(scan) and "Rows" not in scan


def read_dicom(path: Path) -> np.ndarray:
    """(frames, 1 or 3, rows, columns), in Hounsfield's units, grays or whatever the file states."""
    scan = opened(path)
    if not has_pixels(scan):
        raise InputError("it holds no pixels")
    check_entries("the scan", (int(scan.get("NumberOfFrames") or 1), scan.Rows, scan.Columns))
    _add_decoders()
    frames = scan.pixel_array.reshape(-1, scan.Rows, scan.Columns, scan.get("SamplesPerPixel", 1))
    kind = scan.get("PhotometricInterpretation")
    if kind == "PALETTE COLOR":
        frames = apply_color_lut(frames[..., 0], scan)[..., :3]
    else:
        rescales = (_of_frame(scan, k, "PixelValueTransformation") for k in range(len(frames)))
        frames = np.stack([_rescaled(*each) for each in zip(frames, rescales, strict=True)])
    values = np.moveaxis(frames * np.float32(scan.get("DoseGridScaling") or 1), -1, 1)
    values = values.astype(np.float32)
    return values.max() - values if kind == "MONOCHROME1" else values


def geometry_of(scan: Dataset) -> Geometry:
    """With an orientation only if the frames are parallel and evenly spaced."""
    frames = range(int(scan.get("NumberOfFrames") or 1))
    measures = _of_frame(scan, 0, "PixelMeasures")
    if len(pixel := np.ravel(measures.get("PixelSpacing") or ()).astype(float)) != 2:
        return Geometry()
    thickness = abs(
        float(measures.get("SpacingBetweenSlices") or measures.get("SliceThickness") or 1)
    )
    unplaced = Geometry((*pixel, thickness))
    axes = [_of_frame(scan, k, "PlaneOrientation").get("ImageOrientationPatient") for k in frames]
    corners = [_of_frame(scan, k, "PlanePosition").get("ImagePositionPatient") for k in frames]
    if not all(axes) or not all(corners) or not np.allclose(axes, axes[0], atol=1e-4):
        return unplaced

    along_row, along_column = np.array(axes[0], float).reshape(2, 3)
    normal, places = np.cross(along_row, along_column), np.array(corners, float)
    if len(offsets := np.ravel(scan.get("GridFrameOffsetVector") or ())) == len(frames):
        places = places + np.outer(offsets.astype(float) - float(offsets[0]), normal)
    steps = np.diff(places, axis=0) if len(frames) > 1 else thickness * normal[None]
    step = steps.mean(0)
    if not abs(steps - step).max() < _EVEN * abs(step @ normal):
        return unplaced
    affine = np.eye(4)
    affine[:3] = np.column_stack([pixel[0] * along_column, pixel[1] * along_row, step, places[0]])
    affine[:2] *= -1  # DICOM's axes point left and backward
    return Geometry((*pixel, float(np.linalg.norm(step))), forms={"sform": (affine, SCANNER)})


def _of_frame(scan: Dataset, index: int, group: str) -> Dataset:
    """An enhanced file keeps its attributes in functional groups: the frame's, or shared ones."""
    own = scan.get("PerFrameFunctionalGroupsSequence") or []
    for groups in [*own[index : index + 1], *(scan.get("SharedFunctionalGroupsSequence") or [])]:
        if items := groups.get(f"{group}Sequence"):
            return items[0]
    return scan


def _rescaled(frame: np.ndarray, attributes: Dataset) -> np.ndarray:
    is_blank = "RescaleSlope" in attributes and attributes.RescaleSlope is None
    return frame if is_blank else apply_modality_lut(frame, attributes)


@cache
def _add_decoders() -> None:
    for syntax in DECODER_DEPENDENCIES:
        get_decoder(syntax).add_plugin("imagecodecs", (__name__, "decode_frame"))


def is_available(syntax: str) -> bool:
    return syntax in DECODER_DEPENDENCIES


def decode_frame(data: bytes, runner: Any) -> bytes:
    """The samples as they are stored. Signs and colour spaces are left to pydicom."""
    if runner.transfer_syntax in _JPEG:
        space = "GRAYSCALE" if runner.samples_per_pixel == 1 else "RGB"
        samples = imagecodecs.jpeg8_decode(data, colorspace=space, outcolorspace=space)
    elif runner.transfer_syntax in _JPEG_LS:
        samples = imagecodecs.jpegls_decode(data)
    else:
        samples = imagecodecs.jpeg2k_decode(data)
    if runner.samples_per_pixel > 1:
        samples = samples if samples.shape[-1] == 3 else np.moveaxis(samples, 0, -1)
        runner.set_option("planar_configuration", 0)
    return samples.astype(f"<u{runner.bits_allocated // 8}").tobytes()
