"""Measurements of which some are grossly wrong."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief
from unfolded_vamp.core.checks import check_number
from unfolded_vamp.core.tensors import power
from unfolded_vamp.likelihoods.base import Likelihood

_SHARES = (1e-3, 0.45)  # EM's range: from 0 it could not return, and past half, y would be refuted
_PLAUSIBLE = 5.0  # median deviations, which is 3.4 standard deviations of a Gaussian


@dataclass(frozen=True)
class Outliers(Likelihood):
    """y = z, except for a `share` of the entries, which say nothing of z.

    Those have the Cauchy density q(y) with the centre and the width of y itself, so that any size
    is plausible. Given a belief (p, 1/τ), an entry is an outlier with the odds
    share q(y) : (1 − share) N(y; p, τ). With that probability π, z has the mean π p + (1 − π) y and
    the variance π τ + π (1 − π) |y − p|².

    Args:
        share: where `recover`'s estimate of it starts. A network takes it as it is.
    """

    share: float = 0.05

    def __post_init__(self) -> None:
        object.__setattr__(self, "share", check_number("share", self.share, above=0, below=1))

    def outlier_probability(self, y: Tensor, belief: Belief) -> Tensor:
        centre, width = _bulk(y)
        distance = power((y - centre) / width).log1p()
        surprise = power(y - belief.mean) * belief.precision
        ratio = (width**2 * belief.precision).log()
        if y.is_complex():
            log_ratio = surprise - ratio - 2 * distance
        else:
            log_ratio = (surprise - ratio + math.log(2 / math.pi)) / 2 - distance
        return (log_ratio + math.log(self.share / (1 - self.share))).sigmoid()

    def posterior(self, y: Tensor, belief: Belief) -> tuple[Tensor, Tensor]:
        wrong = self.outlier_probability(y, belief)
        step = (1 - wrong) * (y - belief.mean)
        apart = torch.where(wrong < 1, y - belief.mean, 0)  # or its square might overflow
        return belief.mean + step, wrong * (1 / belief.precision + (1 - wrong) * power(apart))

    def em_update(self, y: Tensor, belief: Belief, observed: Tensor) -> "Outliers":
        share = self.outlier_probability(y, belief)[observed].mean()
        return replace(self, share=float(share.clamp(*_SHARES)))

    def sample(self, z: Tensor, generator: torch.Generator) -> Tensor:
        centre, width = _bulk(z)
        wrong = torch.rand(z.shape, generator=generator) < self.share
        spread = torch.randn(z.shape, generator=generator, dtype=z.dtype)
        return torch.where(
            wrong, centre + width * spread / torch.randn(z.shape, generator=generator).abs(), z
        )

    def guess(self, y: Tensor) -> Tensor:
        centre, width = _bulk(y)
        return torch.where((y - centre).abs() > _PLAUSIBLE * width, centre, y)


def _bulk(y: Tensor) -> tuple[Tensor, Tensor]:
    """Each signal's median, and the median distance from it."""
    centre = y.real.median(-1, keepdim=True).values
    if y.is_complex():
        centre = torch.complex(centre, y.imag.median(-1, keepdim=True).values)
    distances = (y - centre).abs()
    width = distances.median(-1, keepdim=True).values
    width = torch.where(width > 0, width, distances.mean(-1, keepdim=True))  # most are equal
    return centre, torch.where(width > 0, width, 1)
