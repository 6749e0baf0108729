"""Small images and instruments, which share no code with the package's training."""

from functools import cache

import numpy as np
from scipy.signal import fftconvolve

from unfolded_vamp.imaging.files.photographs import bundled_photographs

BELL = np.exp(-(np.arange(-3, 4) ** 2) / 3)
BLUR = np.outer(BELL, BELL) / BELL.sum() ** 2


@cache
def portrait():
    """In colour, as (3, 54, 54). No training saw it."""
    image = bundled_photographs()["validation"]["grace_hopper.jpg"]()[:, 60:384, 100:424]
    return image.reshape(3, 54, 6, 54, 6).mean((2, 4)).astype(float)


def photographed(scene, deviation=0.004):
    """A blur that light from outside of the frame reaches, and the sharp frame."""
    blurred = fftconvolve(scene, BLUR[(None,) * (scene.ndim - 2)], "valid")
    return blurred + deviation * noise_like(blurred), scene[..., 3:-3, 3:-3]


def phantom(shape):
    u, v = np.meshgrid(*(np.linspace(-1, 1, side) for side in shape), indexing="ij")
    discs = [(0, 0, 0.8, 0.5), (0.3, 0.2, 0.25, 0.4), (-0.3, -0.2, 0.3, -0.3)]
    inside = [(r - np.hypot(u - a, v - b)) * min(shape) / 2 for a, b, r, _ in discs]
    return sum(disc[3] * depth.clip(0, 1) for disc, depth in zip(discs, inside, strict=True))


def with_phase(image):
    rows, columns = (np.linspace(0, 1, side) for side in image.shape)
    return image * np.exp(1j * np.add.outer(2 * rows, 2 * columns**2))


def coil_maps(shape, coils):
    rows, columns = (np.linspace(-1, 1, side) for side in shape)
    centres = 1.7 * np.exp(2j * np.pi * np.arange(coils) / coils)
    maps = (rows[:, None] + 1j * columns - centres[:, None, None]) ** -2
    return maps / np.linalg.norm(maps, axis=0)


def lines(side, step=3):
    """Centred, with a full middle."""
    line = np.arange(side) - side // 2
    return (line % step == 0) | (abs(line) <= 5)


def centred_fft(images):
    shifted = np.fft.fft2(np.fft.ifftshift(images, (-2, -1)), norm="ortho")
    return np.fft.fftshift(shifted, (-2, -1))


def noise_like(y):
    real, imaginary = np.random.default_rng(0).normal(size=(2, *y.shape))
    return (real + 1j * imaginary) / 2**0.5 if np.iscomplexobj(y) else real


def psnr(estimate, x):
    return -10 * np.log10(np.mean(abs(np.ravel(estimate) - np.ravel(x)) ** 2))


def _finer(length):
    """Eight samples in each pixel, in pixels from the axis of rotation."""
    return (np.arange(8 * length) + 0.5) / 8 - 0.5 - length // 2


def disc_image(discs, side):
    """Each disc has a row and a column from the axis, a radius, and a density."""
    axis = _finer(side)
    fine = sum(d * (np.hypot(axis[:, None] - a, axis - b) < r) for a, b, r, d in discs)
    return fine.reshape(side, 8, side, 8).mean((1, 3))


def disc_sinogram(discs, angles, detectors, offset=0):
    """The exact line integrals, for an axis that is `offset` past the middle detector."""
    places, turn = _finer(detectors)[:, None] - offset, np.deg2rad(angles)
    chords = (
        2 * d * np.sqrt((r**2 - (places - b * np.cos(turn) + a * np.sin(turn)) ** 2).clip(0))
        for a, b, r, d in discs
    )
    return sum(chords).reshape(detectors, 8, -1).mean(1)
