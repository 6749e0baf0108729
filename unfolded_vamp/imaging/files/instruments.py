"""From the file that describes an instrument, such as a kernel or its angles, to its operator."""

import math
from pathlib import Path

import numpy as np
from torch import Tensor

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.files.arrays import MATRIX_NAMES, PICTURES, ArrayFile, locate_file
from unfolded_vamp.files.sheet import TextOptions
from unfolded_vamp.imaging.files import images
from unfolded_vamp.imaging.files.kspace import read_scan
from unfolded_vamp.imaging.operators.convolution import Convolution, Downsampling
from unfolded_vamp.imaging.operators.masks import MaskedFourier, MaskedPixels
from unfolded_vamp.imaging.operators.radon import Radon, detectors_for
from unfolded_vamp.imaging.operators.rotation_axis import fits_square
from unfolded_vamp.operators.base import Operator

KINDS = (
    "fourier",
    "fourier-centered",
    "pixels",
    "convolution",
    "downsampling",
    "radon",
    "multicoil",
)
CAMERAS = ("convolution", "downsampling")  # which act alike on any part of an image
MOST_FACTOR = 16  # of downsampling. Past it, under 0.4% of the pixels are measured


def is_image_file(given: str) -> bool:
    return Path(given).suffix.lower() in PICTURES


def read_operator(
    kind: str, file: str, sides: tuple[int, ...], factor: int | None = None, border: str = "open"
) -> Operator:
    """For images with these sides, unless the file holds a mask or a scan, which has its own."""
    if kind == "multicoil":
        scan = read_scan(file, None)
        return scan.operator(len(scan.kspace) // 2)
    if kind == "radon":
        return Radon(sides, read_angles(file))
    if kind == "convolution":
        return Convolution(sides, read_kernel(file), border)
    if kind == "downsampling":
        if factor is None:
            raise InputError("Downsampling needs its factor, such as 2.")
        return Downsampling(sides, factor, read_kernel(file), border)
    return masked(kind, read_mask(file))


def masked(kind: str, mask: np.ndarray) -> Operator:
    if kind == "pixels":
        return MaskedPixels(mask)
    return MaskedFourier(mask, centered=kind == "fourier-centered")


def read_kernel(file: str) -> np.ndarray:
    """An array as it is. An image has no units, so it is scaled to a sum of 1."""
    if not is_image_file(file):
        return np.atleast_2d(ArrayFile(file).read(("kernel", "psf", *MATRIX_NAMES)))
    kernel = images.grey_levels(next(images.readings(locate_file(file)[0])))
    rim = np.concatenate([kernel[[0, -1]].ravel(), kernel[:, [0, -1]].ravel()])
    if not kernel.sum() > 0 or (
        np.median(rim) == kernel.max() > kernel.min() and rim.min() > kernel.min()
    ):
        raise InputError(f"The kernel {file} is black, or dark on white: draw it bright on black.")
    return kernel / kernel.sum()


def read_mask(file: str) -> np.ndarray:
    """In an image, what is white."""
    if is_image_file(file):
        levels = images.grey_levels(images.read_image(locate_file(file)[0]))
        return levels > levels.max() / 2
    return ArrayFile(file).read(("mask", *MATRIX_NAMES))


def read_angles(file: str, decimal: str | None = None) -> np.ndarray:
    """In degrees. They rise evenly, so beside other columns they look like a table's index."""
    names = ("angles", "theta", "angle")
    try:
        angles = ArrayFile(file, TextOptions(decimal)).read(names)
    except InputError:
        angles = ArrayFile(file, TextOptions(decimal, index=False)).read(names)
    angles = np.atleast_1d(angles.squeeze())
    if angles.ndim != 1:
        raise InputError(
            f"The angles in {file} have the shape {angles.shape}: give one column of degrees, or "
            f"pick it as {file}:NAME."
        )
    return angles


def side_for(sinograms: Tensor, angles: Tensor, center: float) -> int:
    """Of the square whose diagonal the detectors span, if it holds the object; or their count."""
    detectors = sinograms.shape[1]
    side = math.floor(detectors / math.sqrt(2))
    is_diagonal = detectors_for(side) == detectors and fits_square(sinograms, angles, center, side)
    return side if is_diagonal else detectors
