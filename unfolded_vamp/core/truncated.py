"""Gaussians that are cut off on one side or on both, accurate far into the tails."""

import math

import torch
from torch import Tensor
from torch.special import erfcx, log_ndtr

FAR_TAIL = -30.0  # standard deviations, past which the moments cancel in single precision
_STEEP = 1e3  # deviations, beyond which it is an exponential, and its own moments would cancel
_NARROW = 1e-3  # a bin's width times the slope of ln N there, below which the density is flat in it


def positive_moments(z: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of N(z, 1), given that it is not negative."""
    near = z.clamp(FAR_TAIL, 8)  # above 8, the truncation is lost in rounding
    hazard = math.sqrt(2 / math.pi) / erfcx(-near / math.sqrt(2))
    far = -1 / z.clamp_max(FAR_TAIL)  # there it is an exponential distribution
    is_far = z < FAR_TAIL
    mean = torch.where(is_far, far, z + hazard)
    return mean, torch.where(is_far, far.square(), 1 - hazard * (hazard + near)).clamp_min(0)


def log_mass(a: Tensor, b: Tensor) -> Tensor:
    """ln(Φ(b) − Φ(a)), from the side where both are small."""
    low = log_ndtr(a.minimum(-b))
    high = log_ndtr(b.minimum(-a))
    return high + (-(low - high).expm1()).clamp_min(1e-300).log()


def cut_moments(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of a standard Gaussian, given that it lies between a and b."""
    sign = torch.where(a + b < 0, -1.0, 1.0)  # mirrored, so that a is the edge with the density
    near = torch.where(sign < 0, -b, a)
    width = b - a
    narrow = width * near.abs().clamp_min(1) < _NARROW
    steep = near > _STEEP

    # All is divided by φ(a), which keeps the far tail from underflowing.
    a = near.clamp(-30, _STEEP)
    b = a + torch.where(narrow | steep, 1, width - (a - near))
    fall = ((a - b) * (a + b) / 2).exp()
    mass = math.sqrt(math.pi / 2) * (erfcx(a / math.sqrt(2)) - fall * erfcx(b / math.sqrt(2)))
    mean = (1 - fall) / mass
    variance = 1 + (a - b * fall) / mass - mean**2

    rate = near.clamp_min(_STEEP)
    span = (rate * width).clamp(_NARROW, 50)
    mean = torch.where(steep, near + (1 - span / span.expm1()) / rate, mean)
    variance = torch.where(steep, (1 - (span / 2 / (span / 2).sinh()) ** 2) / rate**2, variance)
    mean = torch.where(narrow, near + width / 2, mean)
    variance = torch.where(narrow, width**2 / 12, variance)
    return sign * mean, variance.clamp_min(0).minimum(width**2 / 12)
