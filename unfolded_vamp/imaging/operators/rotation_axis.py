"""Where a sinogram has its axis of rotation c.

The centre of mass of any object circles the axis. So at the angle θ it falls on the detector

    c + a cos θ + b sin θ,    (1)

and least squares gives c with its standard error.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_LEAST_VIEWS = 6  # twice the unknowns of equation (1), so that the residual means something
_CUT_OFF = 0.15  # of the peak. An object that is this dense at an edge sticks out of the beam
_USABLE = 0.25  # detectors: the standard error past which the middle is as good a guess
_DEVIATIONS = 4.0  # standard errors or deviations, which noise does not reach
_MARGIN = 1.5  # detectors, over which interpolation spreads the edge of a shadow
_FAINT = 0.05  # of the peak


class Axis(NamedTuple):
    """In detectors. The error is infinite if the views do not tell the axis."""

    center: float
    error: float

    @property
    def is_known(self) -> bool:
        return self.error < _USABLE

    def differs_from(self, center: float, tolerance: float) -> bool:
        distance = abs(self.center - center)
        return self.is_known and distance > max(tolerance, _DEVIATIONS * self.error)


def find_axis(sinograms: Tensor, angles: Tensor) -> Axis:
    """For the slices (S, detectors, angles) of one scan. Their sum has the least noise."""
    views = _above_air(sinograms)
    edges = views[[0, -1]].abs().quantile(0.9)
    mass = views.sum(0).mean()
    if len(angles) < _LEAST_VIEWS or not edges < _CUT_OFF * views.abs().max() or mass == 0:
        return Axis(len(views) // 2, math.inf)
    middle = (len(views) - 1) / 2  # about which a drift of the beam's strength has no moment
    centres = (torch.arange(len(views)) - middle).double() @ views / mass
    radians = angles.double().deg2rad()
    design = torch.stack([torch.ones_like(radians), radians.cos(), radians.sin()], 1)
    inverse = torch.linalg.pinv(design, rtol=1e-12)
    fit = inverse @ centres
    variance = (centres - design @ fit).square().sum() / (len(angles) - 3)
    center = middle + float(fit[0])
    if torch.linalg.matrix_rank(design) < 3 or not 0 <= center <= len(views) - 1:
        return Axis(len(views) // 2, math.inf)
    return Axis(center, float(variance.sqrt() * inverse[0].norm()))


def fits_square(sinograms: Tensor, angles: Tensor, center: float, side: int) -> bool:
    """Whether the views show nothing outside the shadow of a square about the axis."""
    views = _above_air(sinograms.abs())
    radians = angles.double().deg2rad()
    reach = side / 2 * (radians.cos().abs() + radians.sin().abs()) + _MARGIN
    outside = views[(torch.arange(len(views))[:, None] - center).abs() > reach]
    allowed = _FAINT * views.abs().max() + _DEVIATIONS * _noise_in(views).sqrt()
    return not len(outside) or bool(outside.abs().quantile(0.99) <= allowed)


def _noise_in(sinograms: Tensor) -> Tensor:
    """The variance, from the second differences between detectors, most of which lie on no edge."""
    squares = sinograms.diff(n=2, dim=-2).square().flatten(-2)
    return squares.median(-1).values / (6 * 0.455)  # 0.455 is the median of χ² with one degree


def _above_air(sinograms: Tensor) -> Tensor:
    """Their sum, less the level of air, which a flat field leaves a little off 0."""
    views = sinograms.double().sum(0)
    air = views[[0, -1]].median()
    return views - air if air.abs() < _CUT_OFF * views.abs().max() else views
