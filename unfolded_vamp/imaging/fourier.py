"""Filters and statistics of images (..., H, W), in the order of the frequencies of `fft2`."""

import math

import torch
from torch import Tensor

_LEAST_DENSITY = 0.08  # so that a lone sample is not amplified without bound
_BANDWIDTHS = (0.015, 0.04)  # in cycles per pixel. The narrow one resolves a mask's dense centre


def filtered(images: Tensor, response: Tensor) -> Tensor:
    """Images times a frequency response, which for real ones must be real and symmetric."""
    if images.is_complex():
        return torch.fft.ifft2(torch.fft.fft2(images) * response)
    spectrum = torch.fft.rfft2(images)
    return torch.fft.irfft2(spectrum * response[..., : spectrum.shape[-1]], images.shape[-2:])


def frequencies(like: Tensor) -> tuple[Tensor, Tensor]:
    """Down the rows as (H, 1), and along them as (W,), in cycles per pixel."""
    down, along = (torch.fft.fftfreq(side, device="cpu").to(like.real) for side in like.shape[-2:])
    return down[:, None], along


def radii(like: Tensor) -> Tensor:
    """The size of each frequency."""
    return torch.hypot(*frequencies(like))


def smoothed(images: Tensor, width: float | Tensor) -> Tensor:
    """Blurred by a periodic Gaussian with this standard deviation in pixels."""
    return filtered(images, (-2 * (math.pi * width * radii(images)) ** 2).exp())


def linear_phase(images: Tensor) -> Tensor:
    """exp(i ramp), whose slopes are the mean steps of the phase from one pixel to the next."""
    ramp = images.real.new_zeros(())
    for axis in (-2, -1):
        length = images.shape[axis]
        before, after = (images.narrow(axis, first, length - 1) for first in (0, 1))
        slope = (after * before.conj()).sum((-2, -1), keepdim=True).angle()
        places = torch.arange(length, device=images.device)
        ramp = ramp + slope * (places[:, None] if axis == -2 else places)
    return torch.polar(torch.ones_like(ramp), ramp)


def ring_means(values: Tensor, rings: int) -> Tensor:
    """For each frequency, the mean of `values` over its ring, of 1 / `rings` cycles per pixel."""
    labels = (radii(values) * rings).long().flatten()
    flat = values.flatten(-2)
    sums = flat.new_zeros(*flat.shape[:-1], rings).index_add_(-1, labels, flat)
    counts = flat.new_zeros(rings).index_add_(0, labels, torch.ones_like(labels).to(flat))
    return (sums / counts.clamp_min(1))[..., labels].view(values.shape)


def sampling_density(passband: Tensor) -> Tensor:
    """The share of each frequency's neighbours that are measured.

    Smoothing a spectrum with a Gaussian is multiplying its transform by one.
    """
    rows, columns = (torch.fft.fftfreq(side, 1 / side).to(passband) for side in passband.shape[-2:])
    squared_lag = rows[:, None] ** 2 + columns**2
    windows = [(-2 * (math.pi * width) ** 2 * squared_lag).exp() for width in _BANDWIDTHS]
    densities = torch.stack([filtered(passband, window) for window in windows])
    return densities.amax(0).clamp_min(_LEAST_DENSITY)
