"""A spike at zero and Gaussians of many scales: the prior for signals as they occur."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.checks import check_choice
from unfolded_vamp.core.conversion import as_tensor
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import half_dimension, power
from unfolded_vamp.core.truncated import positive_moments
from unfolded_vamp.priors.base import Prior, module_copy
from unfolded_vamp.priors.bernoulli_gaussian import BernoulliGaussian, group_posterior, slab_of

_EM_STEPS = 10  # which reach the best likelihood to a fraction of a nat


class Mixed(NamedTuple):
    """A posterior, with each component's probability along a new first axis, the spike first."""

    posterior: Posterior
    responsibilities: Tensor
    log_evidence: Tensor  # per entry, as in Prior.log_evidence


class ScaleMixture(Prior, nn.Module):
    """0 with probability 1 − Σ weights, else Gaussian with one of `variances`.

    With scales that lie far apart, it covers compressible signals and wide ranges of amplitude.
    Given a belief (r, Λ), component k has a posterior weight in proportion to
    weights_k · N(r; 0, variances_k + 1/Λ), and shrinks r by the factor variances_k Λ / (1 +
    variances_k Λ). Weights and variances are parameters, which training adjusts.

    Args:
        variances: the K components' mean squares.
        weights: of the shape (K,), or (N, K) for each entry's own. By default 10% in all.
        nonnegative: whether each Gaussian is folded onto x ≥ 0. Then x must be real.
        scale: of the shape (N,), for entries in different units: x / scale has this prior.
    """

    def __init__(
        self,
        variances: Any = (0.01, 0.1, 1.0, 10.0),
        weights: Any = None,
        nonnegative: bool = False,
        scale: Any = None,
    ) -> None:
        super().__init__()
        check_choice("nonnegative", nonnegative, (False, True))
        variances = _positive("variances", variances, 1)
        weights = torch.full_like(variances, 0.1 / len(variances)) if weights is None else weights
        weights = _positive("weights", weights, 2)
        spike = 1 - weights.sum(-1, keepdim=True)
        if weights.shape[-1] != len(variances) or spike.min() < -1e-6:
            raise InputError("Give one of weights per variance, with a sum of at most 1.")
        self.nonnegative = nonnegative
        self.log_variances = nn.Parameter(variances.log())
        self.logits = nn.Parameter(torch.cat([spike.clamp_min(1e-12), weights], -1).log())
        self.scale: Tensor | None
        self.register_buffer("scale", None if scale is None else _positive("scale", scale, 1))

    @property
    def variances(self) -> Tensor:
        """The variance of each Gaussian."""
        return self.log_variances.exp()

    @property
    def weights(self) -> Tensor:
        """The probability of each Gaussian. The rest is the spike's."""
        return self.logits.softmax(-1)[..., 1:]

    @property
    def rho(self) -> float:
        """The share of non-zeros."""
        return float(self.weights.detach().sum(-1).mean())

    @property
    def variance(self) -> float:
        """The mean square of the non-zeros."""
        return self.energy / self.rho

    def moments(self) -> tuple[Tensor, Tensor]:
        scale = 1 if self.scale is None else self.scale
        square = self.weights @ self.variances * scale**2
        mean = self.weights @ (self.variances * (2 / math.pi)).sqrt() * scale * self.nonnegative
        return mean, square - mean**2

    def posterior(self, belief: Belief) -> Posterior:
        return self._mixed(belief).posterior

    def log_evidence(self, belief: Belief) -> Tensor:
        return self._mixed(belief).log_evidence

    def sample(
        self, shape: Sequence[int], generator: torch.Generator, dtype: torch.dtype
    ) -> Tensor:
        steps = self.weights.detach().cpu().cumsum(-1)
        picks = (torch.rand(*shape, 1, generator=generator) > steps).sum(-1)
        deviations = torch.cat([self.variances.detach().cpu().sqrt(), torch.zeros(1)])[picks]
        deviations = deviations if self.scale is None else deviations * self.scale.cpu()
        values = torch.randn(shape, generator=generator, dtype=dtype)
        return ((values.abs() if self.nonnegative else values) * deviations).to(dtype)

    def rescaled(self, factor: float) -> "ScaleMixture":
        other = module_copy(self, self.logits.dtype, self.logits.device)
        other.log_variances.data += 2 * math.log(factor)
        return other

    def em_update(self, belief: Belief, posterior: Posterior) -> "ScaleMixture":
        """Each weight becomes its component's mean responsibility. The variances stay."""
        shares = self._mixed(belief).responsibilities.detach().movedim(0, -1)
        shares = shares.reshape(-1, *self.logits.shape).mean(0)
        other = module_copy(self, self.logits.dtype, self.logits.device)
        other.logits.data.copy_(shares.clamp_min(1e-12).log())
        return other

    def summary(self) -> str:
        kind = "a non-negative scale mixture" if self.nonnegative else "a scale mixture"
        return f"rho {self.rho:.4g}, variance of the non-zeros {self.variance:.4g}, {kind}"

    def extra_repr(self) -> str:
        return f"rho={self.rho:.4g}, variance={self.variance:.4g}, nonnegative={self.nonnegative}"

    def _mixed(self, belief: Belief) -> Mixed:
        mean = belief.mean
        for sized in (self.scale, self.logits[..., 0] if self.logits.dim() > 1 else None):
            if sized is not None and len(sized) != mean.shape[-1]:
                raise InputError(
                    f"The prior is for {len(sized)} entries, and x has {mean.shape[-1]}: use a "
                    "prior that was made for this matrix."
                )
        axes = [1] * (mean.dim() - 1)
        log_weights = self.logits.log_softmax(-1).movedim(-1, 0)
        log_weights = log_weights.reshape(len(log_weights), *axes, -1)
        variances = nn.functional.pad(self.variances, (1, 0)).view(-1, *axes, 1)
        variances = variances if self.scale is None else variances * self.scale**2
        return mix(belief, log_weights.to(mean.real), variances.to(mean.real), self.nonnegative)


class Components(NamedTuple):
    """A spike and zero-mean Gaussians, which may be folded onto x ≥ 0, for x / scale."""

    weights: list[float]
    variances: list[float]
    nonnegative: bool = False
    scale: Tensor | None = None


def components_of(prior: Prior) -> Components | None:
    """The Gaussians of a prior that consists of such, with the same weights for all entries."""
    if (slab := slab_of(prior)) is not None:
        return Components([slab.rho], [slab.variance])
    if not isinstance(prior, ScaleMixture) or type(prior).posterior is not ScaleMixture.posterior:
        return None
    if prior.logits.dim() > 1:
        return None
    weights = prior.weights.tolist()
    return Components(weights, prior.variances.tolist(), prior.nonnegative, prior.scale)


def mix(
    belief: Belief, log_weights: Tensor, variances: Tensor, nonnegative: bool, joint: bool = False
) -> Mixed:
    """The posterior under components that lie along the first axis. The first has variance 0.

    With `joint`, an entry takes the same component in all signals, along the last axis but one.
    """
    r = belief.mean
    h = half_dimension(r)
    noise = belief.precision.reciprocal()
    total = variances + noise
    gain = variances / total
    squares = power(r)
    logits = torch.addcdiv(log_weights.sub(total.log(), alpha=h), squares, total, value=-h)
    if nonnegative:
        if r.is_complex():
            raise InputError("A non-negative prior needs real A and y: use nonnegative=True.")
        deviation = (gain * noise).clamp_min(torch.finfo(r.dtype).tiny).sqrt()
        z = r * gain / deviation
        logits = logits + torch.special.log_ndtr(z) + math.log(2)
    if joint:
        logits = log_weights + (logits - log_weights).sum(-2, keepdim=True)
        logits = logits.expand(-1, *r.shape)
    top = logits.detach().amax(0)
    shares = (logits - top).clamp_min_(-80).exp_()  # below that, exp is slow and rounds to nothing
    whole = shares.sum(0)
    shares = shares / whole
    if nonnegative:
        means, spreads = positive_moments(z)
        means = means * deviation
        mean = (shares * means).sum(0)
        variance = (shares * (spreads * deviation.square() + (means - mean).square())).sum(0)
    else:
        average = (shares * gain).sum(0)
        mean = average * r
        variance = average * noise + squares * (shares * (gain - average).square()).sum(0)
    posterior = Posterior(mean, variance, shares[1:].sum(0).clamp_max(1))
    return Mixed(posterior, shares, top + whole.log())


def fitted_weights(likelihoods: Tensor, start: Tensor, counts: Tensor | float = 1.0) -> Tensor:
    """EM for the weights of fixed components, given each one's likelihood (K, n) of n samples."""
    weights = start
    for _ in range(_EM_STEPS):
        weights = weights * (likelihoods @ (counts / (weights @ likelihoods)))
        weights = weights / weights.sum()
    return weights


def _positive(name: str, values: Any, most_axes: int) -> Tensor:
    values = as_tensor(name, values).detach()
    fits = 1 <= values.dim() <= most_axes and values.numel() and not values.is_complex()
    if not (fits and bool(((values > 0) & values.isfinite()).all())):
        raise InputError(f"{name} must be a list of finite numbers above 0.")
    return values.double().clone()


class JointPrior(Prior):
    """A given mixture, of which an entry takes the same component in all signals of a group.

    Args:
        snapshots: how many signals in a row form a group. None is all of them.
    """

    def __init__(self, prior: Prior, snapshots: int | None = None) -> None:
        if components_of(prior) is None and type(prior) is not BernoulliGaussian:
            raise InputError(
                "joint=True needs a prior that is a spike and Gaussians: use BernoulliGaussian or "
                "ScaleMixture, or leave the prior out."
            )
        self.prior = prior
        self.given = components_of(prior)
        self.snapshots = snapshots

    def moments(self) -> tuple[complex | Tensor, float | Tensor]:
        return self.prior.moments()

    def posterior(self, belief: Belief) -> Posterior:
        like, shape = belief.precision, belief.mean.shape
        L = self.snapshots or shape[-2]
        if type(self.prior) is BernoulliGaussian:
            rho, variance = self.prior.as_tensors(like, shape[-1])
            return group_posterior(belief, rho.logit(), variance, L)
        assert self.given is not None
        weights, variances, nonnegative, scale = self.given
        log_weights = like.new_tensor([1 - sum(weights), *weights]).clamp_min(1e-30).log()
        squares = like.new_tensor([0, *variances]).view(-1, 1, 1, 1)
        squares = squares if scale is None else squares * scale**2
        precision = like.expand(*shape[:-1], -1).reshape(-1, L, like.shape[-1])
        groups = Belief(belief.mean.reshape(-1, L, shape[-1]), precision)
        mixed = mix(groups, log_weights.view(-1, 1, 1, 1), squares, nonnegative, True).posterior
        return Posterior(*(part.expand(groups.mean.shape).reshape(shape) for part in mixed))
