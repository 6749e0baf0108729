"""Gaussian beliefs and the arithmetic of their natural parameters."""

from typing import NamedTuple

import torch
from torch import Tensor

PRECISION_BOUNDS = (1e-12, 1e12)
DENOISER_PRECISION_BOUNDS = (1e-8, 1e8)
# Step 6 subtracts the denoiser's input from its output. So the output's bound must never fall
# below the input, and a tenfold margin keeps the difference clear of rounding.
DENOISER_GAIN = 10.0
INPUT_PRECISION_BOUNDS = (1e-12, 1e10)  # which leaves that margin within PRECISION_BOUNDS
_NUDGE = {dtype: torch.finfo(dtype).eps / 16 for dtype in (torch.float32, torch.float64)}


class Belief:
    """A Gaussian θ = (λ, Λ) = (mean / variance, 1 / variance) over every entry of a signal.

    The operators act on θ, as in the paper. What is stored is the mean and Λ, because then a
    difference is one pass over the signal, and scaling and clipping do not touch it at all.

    Attributes:
        mean: shape (..., N), real or complex.
        precision: Λ, real, of shape (..., N), or (..., 1) if all entries share it.
    """

    __slots__ = ("mean", "precision")

    def __init__(self, mean: Tensor, precision: Tensor) -> None:
        self.mean = mean
        self.precision = precision

    @property
    def natural(self) -> Tensor:
        """λ, the mean times the precision."""
        return self.mean * self.precision

    # `torch.compile` cannot follow an operator between an object and a tensor: hence the names.

    def times(self, factor: Tensor) -> "Belief":
        """factor · θ."""
        return Belief(self.mean, self.precision * factor)

    def over(self, factor: Tensor) -> "Belief":
        """θ / factor."""
        return Belief(self.mean, self.precision / factor)

    __mul__ = times
    __truediv__ = over

    def __sub__(self, other: "Belief") -> "Belief":
        # A nudge below the rounding error keeps equal precisions from cancelling to exactly 0.
        nudge = _NUDGE[self.precision.dtype]
        precision = (self.precision - other.precision).add_(other.precision, alpha=nudge)
        return Belief(_interpolate(other.mean, self.mean, self.precision / precision), precision)

    def damped(self, d: Tensor, other: "Belief") -> "Belief":
        """d θ + (1 − d) θ_other."""
        precision = torch.lerp(other.precision, self.precision, d)
        share = d * self.precision / precision
        return Belief(_interpolate(other.mean, self.mean, share), precision)

    def scaled(self, factor: Tensor | float) -> "Belief":
        """The same belief, about factor · x."""
        return Belief(self.mean * factor, self.precision / factor**2)

    def clipped(self, bounds: tuple[float, float] = PRECISION_BOUNDS) -> "Belief":
        """Hold the precision within bounds, and keep the mean."""
        return Belief(self.mean, self.precision.clamp(*bounds))

    def clipped_as_output(self, known: "Belief") -> "Belief":
        """The bounds on a denoiser's output, where its input was `known`."""
        least, most = DENOISER_PRECISION_BOUNDS
        bound = (DENOISER_GAIN * known.precision.detach()).clamp_min_(most)
        return Belief(self.mean, self.precision.clamp_min(least).clamp_max(bound))

    def sharper_than(self, other: "Belief", margin: float = 1.001) -> "Belief":
        """Raise the precision just past that of `other` where it is not, and keep the mean."""
        return Belief(self.mean, self.precision.maximum(other.precision * margin))


class Posterior(NamedTuple):
    """What is known of each entry: its mean, variance and probability of not being zero."""

    mean: Tensor
    variance: Tensor
    support_probability: Tensor

    def scaled(self, factor: Tensor | float) -> "Posterior":
        """The same posterior, about factor · x."""
        return Posterior(self.mean * factor, self.variance * factor**2, self.support_probability)


def _interpolate(start: Tensor, end: Tensor, weight: Tensor) -> Tensor:
    return torch.lerp(start, end, weight.to(end.dtype) if end.is_complex() else weight)
