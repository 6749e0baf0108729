"""The paper's prior: a spike at zero and one Gaussian."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.checks import check_number
from unfolded_vamp.core.tensors import constant, energy, half_dimension, power
from unfolded_vamp.priors.base import Prior, Slab, changed


@dataclass(frozen=True)
class BernoulliGaussian(Prior):
    """0 with probability 1 − rho, else Gaussian (circular for complex signals) with `variance`.

    With v = 1 / (1/variance + Λ), μ = λ v and h = ½ (1 if complex), an entry is non-zero with
    p = sigmoid(logit rho + h ln(v / variance) + h |μ|² / v). The posterior has the mean p μ and the
    variance p v + p (1 − p) |μ|².
    """

    rho: float
    variance: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "rho", check_number("rho", self.rho, above=0, at_most=1))
        object.__setattr__(self, "variance", check_number("variance", self.variance, above=0))

    def moments(self) -> tuple[float, float]:
        return 0.0, self.rho * self.variance

    def posterior(self, belief: Belief) -> Posterior:
        precision = belief.precision
        h = half_dimension(belief.mean)
        odds = math.log(self.rho / (1 - self.rho)) if self.rho < 1 else math.inf

        ratio = precision * constant(self.variance, precision)  # variance / v − 1
        v = (precision + constant(1 / self.variance, precision)).reciprocal_()
        natural = belief.natural
        mu = natural * v
        offset = torch.sub(constant(odds, precision), ratio.log1p(), alpha=h)
        if mu.is_complex():
            p = (offset + power(natural) * v).sigmoid_()
            return Posterior(p * mu, p * (v + (1 - p) * power(mu)), p)
        p = torch.addcmul(offset, natural, mu, value=h).sigmoid_()
        mean = p * mu
        return Posterior(mean, torch.addcmul(p * v, mean, mu - mean), p)

    def sample(
        self, shape: Sequence[int], generator: torch.Generator, dtype: torch.dtype
    ) -> Tensor:
        active = torch.rand(shape, generator=generator) < self.rho
        return torch.randn(shape, generator=generator, dtype=dtype) * self.variance**0.5 * active

    def told(self, **facts: Any) -> "BernoulliGaussian":
        return changed(self, **facts)

    def rescaled(self, factor: float) -> "BernoulliGaussian":
        return changed(self, variance=self.variance * factor**2)

    def em_update(self, belief: Belief, posterior: Posterior) -> "BernoulliGaussian":
        """rho becomes the mean of p, and `variance` the expected energy per non-zero."""
        active = float(posterior.support_probability.sum())
        total = float(energy(posterior.mean).sum() + posterior.variance.sum())
        if not (active > 1e-3 and 0 < total < math.inf):  # nothing was seen to learn from
            return self
        # From rho = 0 or rho = 1, EM could never return.
        rho = min(max(active, 0.1) / posterior.mean.numel(), 1 - 1e-9)
        return changed(self, rho=rho, variance=total / active)

    @property
    def slab(self) -> Slab | None:
        same_posterior = type(self).posterior is BernoulliGaussian.posterior
        return Slab(self.rho, self.variance) if same_posterior else None

    def summary(self) -> str:
        return f"rho {self.rho:.4g}, variance of the non-zeros {self.variance:.4g}"
