"""The paper's prior: a spike at zero and one Gaussian."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.checks import check_number
from unfolded_vamp.core.conversion import as_tensor
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import constant, energy, half_dimension, mean_power, power
from unfolded_vamp.priors.base import Prior, changed


@dataclass(frozen=True)
class BernoulliGaussian(Prior):
    """0 with probability 1 − rho, else Gaussian (circular for complex signals) with `variance`.

    Each of the two is one number, or one for each entry of x, which is then kept as a tuple.

    With v = 1 / (1/variance + Λ), μ = λ v and h = ½ (1 if complex), an entry is non-zero with
    p = sigmoid(logit rho + h ln(v / variance) + h |μ|² / v). The posterior has the mean p μ and the
    variance p v + p (1 − p) |μ|².
    """

    rho: Any
    variance: Any = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "rho", _checked("rho", self.rho, at_most=1))
        object.__setattr__(self, "variance", _checked("variance", self.variance))

    @property
    def is_per_entry(self) -> bool:
        return isinstance(self.rho, tuple) or isinstance(self.variance, tuple)

    def check_length(self, N: int) -> None:
        """Raise unless the prior suits signals of N entries."""
        for name, values in (("rho", self.rho), ("variance", self.variance)):
            if isinstance(values, tuple) and len(values) != N:
                raise InputError(
                    f"The prior's {name} has the shape ({len(values)},), and x has the shape "
                    f"({N},): give one number, or one for each column of A."
                )

    def as_tensors(self, like: Tensor, N: int) -> tuple[Tensor, Tensor]:
        """rho and `variance`, for signals of N entries."""
        self.check_length(N)
        return like.new_tensor(self.rho), like.new_tensor(self.variance)

    def moments(self) -> tuple[float, float | Tensor]:
        if not self.is_per_entry:
            return 0.0, self.rho * self.variance
        lengths = [len(each) for each in (self.rho, self.variance) if isinstance(each, tuple)]
        return 0.0, torch.mul(*self.as_tensors(torch.empty(0, dtype=torch.float64), lengths[0]))

    def posterior(self, belief: Belief) -> Posterior:
        precision = belief.precision
        if self.is_per_entry:
            rho, variance = self.as_tensors(precision, belief.mean.shape[-1])
            return group_posterior(belief, rho.logit(), variance, 1)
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
        rho, variance = self.as_tensors(torch.empty(0, dtype=torch.float64), shape[-1])
        active = torch.rand(shape, generator=generator) < rho
        values = torch.randn(shape, generator=generator, dtype=dtype)
        return (values * variance.sqrt() * active).to(dtype)

    def with_known(self, **facts: Any) -> "BernoulliGaussian":
        return changed(self, **facts)

    def rescaled(self, factor: float) -> "BernoulliGaussian":
        if isinstance(self.variance, tuple):
            return changed(self, variance=tuple(each * factor**2 for each in self.variance))
        return changed(self, variance=self.variance * factor**2)

    def em_update(self, belief: Belief, posterior: Posterior) -> "BernoulliGaussian":
        """rho becomes the mean of p, and `variance` the expected energy per non-zero."""
        if self.is_per_entry:
            return self
        active = float(posterior.support_probability.sum())
        total = float(energy(posterior.mean).sum() + posterior.variance.sum())
        if not (active > 1e-3 and 0 < total < math.inf):  # nothing was seen to learn from
            return self
        # From rho = 0 or rho = 1, EM could never return.
        rho = min(max(active, 0.1) / posterior.mean.numel(), 1 - 1e-9)
        return changed(self, rho=rho, variance=total / active)

    def summary(self) -> str:
        rho, variance = (
            f"{min(each):.4g} to {max(each):.4g}" if isinstance(each, tuple) else f"{each:.4g}"
            for each in (self.rho, self.variance)
        )
        return f"rho {rho}, variance of the non-zeros {variance}"


class Slab(NamedTuple):
    """The share of non-zeros, and their variance."""

    rho: float
    variance: float


def is_spike_and_slab(prior: Prior) -> bool:
    """Whether the prior has the posterior of `BernoulliGaussian`, as a subclass need not."""
    return type(prior).posterior is BernoulliGaussian.posterior


def slab_of(prior: Prior) -> Slab | None:
    """The parameters of a spike and one Gaussian that all entries share; or else None."""
    if isinstance(prior, BernoulliGaussian) and is_spike_and_slab(prior) and not prior.is_per_entry:
        return Slab(prior.rho, prior.variance)
    return None


class IfActive(NamedTuple):
    """The posterior of entries if they are not zero, for groups of snapshots (..., L, N).

    Attributes:
        log_ratio: the logarithm of how much likelier the belief is then, for the whole group.
    """

    mean: Tensor
    variance: Tensor
    log_ratio: Tensor

    def posterior(self, p: Tensor) -> Posterior:
        """The posterior, if an entry is non-zero with the probability p in its whole group."""
        return Posterior(p * self.mean, p * (self.variance + (1 - p) * mean_power(self.mean)), p)


def if_active(belief: Belief, variance: Tensor) -> IfActive:
    """The posterior of non-zeros of this variance, for snapshots that share their precision."""
    snr = belief.precision * variance
    gain = snr / (1 + snr)
    freedom = belief.mean.shape[-2] * half_dimension(belief.mean)
    log_ratio = freedom * (mean_power(belief.mean) * belief.precision * gain - snr.log1p())
    return IfActive(gain * belief.mean, variance / (1 + snr), log_ratio)


def group_posterior(
    belief: Belief, log_odds: Tensor, variance: Tensor, snapshots: int
) -> Posterior:
    """The posterior of signals (..., S, N), of which `snapshots` in a row share a support."""
    if belief.mean.dim() == 1:
        rows = Belief(belief.mean[None], belief.precision)
        return Posterior(*(part[0] for part in group_posterior(rows, log_odds, variance, 1)))
    mean = belief.mean.unflatten(-2, (-1, snapshots))
    precision = belief.precision.expand(*belief.mean.shape[:-1], -1)[..., ::snapshots, None, :]
    active = if_active(Belief(mean, precision), variance)
    posterior = active.posterior((log_odds + active.log_ratio).sigmoid())
    return Posterior(*(part.expand(mean.shape).flatten(-3, -2) for part in posterior))


def _checked(name: str, value: Any, at_most: float | None = None) -> float | tuple[float, ...]:
    """One number above 0, or a tuple of numbers of which some may be 0."""
    if not isinstance(value, list | tuple) and not getattr(value, "ndim", 0):
        return check_number(name, value, above=0, at_most=at_most)
    values = as_tensor(name, value).squeeze()
    if values.dim() == 0:
        return _checked(name, values, at_most)
    if values.dim() > 1 or values.is_complex() or not len(values):
        raise InputError(
            f"{name} must be one real number, or one for each entry in the shape (N,), not an "
            f"array of the shape {tuple(values.shape)}."
        )
    check_number(f"Each {name}", values.min(), at_least=0)
    check_number(f"The largest {name}", values.max(), above=0, at_most=at_most)
    return tuple(values.tolist())
