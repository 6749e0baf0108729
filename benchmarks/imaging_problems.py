"""Nine instruments, whose measurements none of our operators made.

SciPy, scikit-image and NumPy measure a scene that is larger or finer than the image. The kernels,
the maps and the angles that the methods are told are a little off, as after a calibration.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from skimage import transform
from torch import Tensor

from unfolded_vamp import Convolution, Downsampling, MaskedPixels, MultiCoil, Operator, Radon
from unfolded_vamp.core.tensors import narrowed
from unfolded_vamp.imaging.files.images import grey_levels, image_files, read_image
from unfolded_vamp.imaging.task.crops import smooth_field
from unfolded_vamp.imaging.task.random_operators import (
    coil_maps,
    first_share,
    motion_kernel,
    within,
)

_SCANNER_NOISE = 1.5e-4  # the variance in the background of that head's coil images
_STRETCH = 1.03  # of each true kernel, over the one that is told
_MAP_ERROR = 0.01
_ANGLE_ERROR = 0.05  # degrees
_FINENESS = 3  # odd, so that the middle of a pixel is a sample of the finer grid


class Problem(NamedTuple):
    """Images x (S, N) from 0 to 1, their measurements, and the lead over TV that we aim for."""

    name: str
    A: Operator
    x: Tensor
    y: Tensor
    noise_var: float
    target: float


def simulated(
    folder: Path, side: int, count: int | None = None, seed: int = 0
) -> Iterator[Problem]:
    """Cameras see the middle of each photograph, and scanners each whole scan."""
    photographs, scans = (
        [grey_levels(read_image(path)).astype(float) for path in image_files(folder / name)[:count]]
        for name in ("set11", "brain")
    )
    generator = torch.Generator().manual_seed(seed)
    sides = (side, side)

    def problem(
        name: str, A: Operator, x: np.ndarray, y: np.ndarray, deviation: float, target: float
    ) -> Problem:
        truth, clean = (narrowed(torch.tensor(each).flatten(1)) for each in (x, y))
        noise = deviation * torch.randn(clean.shape, dtype=clean.dtype, generator=generator)
        noise = noise * (clean != 0) if clean.is_complex() else noise
        return Problem(name, A, truth, clean + noise, deviation**2, target)

    def middles(images: list[np.ndarray]) -> np.ndarray:
        return np.stack([_middle(image, side) for image in images])

    def blurred(kernel: np.ndarray) -> np.ndarray:
        return middles([ndimage.convolve(each, _stretched(kernel)) for each in photographs])

    x = middles(photographs)
    shake = within(motion_kernel(generator, 17), sides).double().numpy()
    for name, kernel in {"Gaussian blur": _gaussian(1.6), "motion blur": shake}.items():
        yield problem(name, Convolution(sides, kernel, "open"), x, blurred(kernel), 0.01, 2)
    smaller = Downsampling(sides, 2, _gaussian(0.9), "open")
    y = blurred(_gaussian(0.9))[:, ::2, ::2]
    yield problem("super-resolution x2", smaller, x, y, 0.005, 2)
    kept = (torch.rand(sides, generator=generator) < 0.3).numpy()
    yield problem("30% of the pixels", MaskedPixels(kept), x, x[:, kept], 0.002, 2)

    heads = np.stack([transform.resize(each, (_FINENESS * side,) * 2, order=3) for each in scans])
    views = Radon(sides, np.arange(30) * 6.0)
    x = transform.downscale_local_mean(heads, (1, _FINENESS, _FINENESS))
    y = _sinograms(heads, views, generator)
    yield problem("CT, 30 views", views, x, y, 0.002 * math.sqrt(30 * side), 2)

    phases = smooth_field(heads.shape, heads.shape[-1] / 6, generator).numpy() + 0.5 * heads
    heads = heads * np.exp(1j * phases)
    maps = coil_maps(heads.shape[1:], 8, generator)
    maps = (maps / maps.norm(dim=0)).numpy()
    error = torch.complex(*smooth_field((2, 8, *sides), side / 10, generator)).numpy()
    told = maps[:, ::_FINENESS, ::_FINENESS] * (1 + _MAP_ERROR * error)
    x = np.fft.ifft2(_kspace(heads, side), norm="ortho")
    y = np.stack([_kspace(head * maps, side) for head in heads])
    for acceleration, target in ((4, 3.5), (8, 1.5)):  # with a centre as wide as fastMRI's
        is_outside = torch.fft.fftfreq(side).abs() > 0.16 / acceleration
        lines = first_share(torch.rand(side, generator=generator) * is_outside, 1 / acceleration)
        name = f"MRI, 8 coils, {acceleration}x"
        yield problem(name, MultiCoil(told, lines), x, y * lines.numpy(), 0.01, target)


def scanned(file: Path) -> Iterator[Problem]:
    """The truth combines the coils of the full scan, and so has noise of its own."""
    head = np.load(file)
    kspace, maps = (torch.from_numpy(head[name]).to(torch.complex64) for name in ("kspace", "maps"))
    x = MultiCoil(maps, torch.ones(maps.shape[1:]), centered=True).adjoint(kspace.view(1, -1))
    line = torch.arange(maps.shape[-1]) - maps.shape[-1] // 2
    masks = {
        "Poisson disc 8x": head["mask"],
        "every 4th line": (line % 4 == 0) | (line.abs() <= 10),
    }
    for name, mask in masks.items():
        A = MultiCoil(maps, mask, centered=True)
        yield Problem(f"scanner, {name}", A, x, (kspace * A.mask).view(1, -1), _SCANNER_NOISE, 1)


def _sinograms(fine: np.ndarray, A: Radon, generator: torch.Generator) -> np.ndarray:
    """Each detector takes the mean of its finer beams."""
    side = fine.shape[-1] // _FINENESS
    axis = _FINENESS * (side // 2) + _FINENESS // 2  # of rotation, on the finer grid
    half = _FINENESS * (A.detectors // 2 + 1)
    margins = (half - axis, half + axis - fine.shape[-1])
    angles = A.angles + _ANGLE_ERROR * torch.randn(len(A.angles), generator=generator)
    beams = np.stack([transform.radon(np.pad(each, margins), angles.numpy()) for each in fine])
    first = half - _FINENESS * (A.detectors // 2) - _FINENESS // 2
    beams = beams[:, first : first + _FINENESS * A.detectors]
    return transform.downscale_local_mean(beams, (1, _FINENESS, 1)) / _FINENESS


def _kspace(fine: np.ndarray, side: int) -> np.ndarray:
    """The lowest frequencies of finer images, which are all that a scanner measures."""
    kept = np.fft.fftfreq(side, 1 / side).round().astype(int)
    return np.fft.fft2(fine, norm="ortho")[..., kept[:, None], kept] / _FINENESS


def _middle(image: np.ndarray, side: int) -> np.ndarray:
    top, left = ((length - side) // 2 for length in image.shape)
    return image[top : top + side, left : left + side]


def _gaussian(width: float) -> np.ndarray:
    bell = np.exp(-((np.arange(-math.ceil(4 * width), math.ceil(4 * width) + 1) / width) ** 2) / 2)
    return np.outer(bell, bell) / bell.sum() ** 2


def _stretched(kernel: np.ndarray) -> np.ndarray:
    places = [side // 2 + (np.arange(side) - side // 2) / _STRETCH for side in kernel.shape]
    other = ndimage.map_coordinates(kernel, np.meshgrid(*places, indexing="ij"))
    return other / other.sum()
