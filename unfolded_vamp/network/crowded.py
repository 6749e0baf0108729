"""A second answer for groups with many snapshots and about as many non-zeros as rows.

The odds of an entry grow with the number of snapshots, so there a layer switches entries on and off
all at once, and weak ones get lost beside strong ones. But many snapshots show the covariance of y,
and sparse Bayesian learning fits that in many small steps. Its support replaces the layers' where
it has clearly the better evidence.

The G groups of one matrix lie along the second axis, in the shapes and units of controlled.py.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Posterior
from unfolded_vamp.core.tensors import half_dimension, mean_power
from unfolded_vamp.linalg.covariance_form import Whitened, whitened

CROWDED = 2 / 3  # non-zeros per row. With fewer, the layers miss none that this would find
_SEARCH_STEPS = 100  # after which the variances of the zeros are well below the others
_REFIT_STEPS = 8  # on a support, where few variances are left to settle
_ROUNDS = 10  # of choosing a support. Weak entries show once the false ones beside them are gone
_DECISIVE = 6.0  # nats, past which the other support has under 2% of the weight


class _Fit(NamedTuple):
    """A Gaussian prior with a variance for each entry, and the linear step under it."""

    variance: Tensor
    noise_var: Tensor
    linear: Whitened


def is_crowded(A: Tensor, y: Tensor, posterior: Posterior, noise_var: Tensor) -> Tensor:
    """For each group (K, G): whether its support fills most of the rows, or misses y."""
    residual = mean_power(y - posterior.mean @ A.mT[:, None]).mean(-1, keepdim=True)
    count = posterior.support_probability.sum(-1, keepdim=True)
    return ((count > CROWDED * A.shape[1]) | (residual > 2 * noise_var))[..., 0, 0]


def second_answer(
    A: Tensor,
    y: Tensor,
    first: Posterior,
    noise_var: Tensor,
    least_noise: float | None,
    allowed: Tensor,
) -> tuple[Posterior, Tensor, Tensor]:
    """The posterior, its noise, and for each group whether they are better than the first answer.

    Args:
        least_noise: None if the noise is known.
        allowed: False for the entries that the prior rules out.
    """
    M, N = A.shape[1:]
    freedom = y.shape[2] * half_dimension(y)

    def fitted(variance: Tensor, noise: Tensor, steps: int) -> _Fit:
        for _ in range(steps):
            linear = whitened(A, y, torch.zeros_like(first.mean), variance, noise)
            variance = variance * (mean_power(linear.q) / linear.s.clamp_min(1e-300)).sqrt()
            if least_noise is not None:
                noise = (noise * (linear.residual / linear.trace).sqrt()).clamp_min(least_noise)
        return _Fit(variance, noise, whitened(A, y, torch.zeros_like(first.mean), variance, noise))

    # What an entry must gain in likelihood: its place among the others, and its own variance.
    price = math.log(N / M + 1) + math.log(freedom) / 2

    def evidence(fit: _Fit) -> Tensor:
        count = (fit.variance > 0).sum(-1, keepdim=True)
        return -freedom * (fit.linear.log_det + M * fit.linear.squared_residual) - price * count

    def judged(fit: _Fit) -> tuple[Tensor, Tensor]:
        """Each entry's log odds, and its best variance, while the others keep theirs."""
        s = fit.linear.s.clamp_min(1e-100)
        left = (1 - fit.variance * s).clamp_min(1e-12)
        # Without its own variance, an entry would see this multiple of the power that it expects.
        excess = (mean_power(fit.linear.q) / (s * left)).clamp_min(1)
        odds = freedom * (excess - 1 - excess.log()) - price
        return odds.masked_fill(~allowed, -math.inf), (excess - 1) * left / s

    ours = fitted(allowed * torch.full_like(first.variance, M / N), noise_var, _SEARCH_STEPS)
    for _ in range(_ROUNDS):
        odds, best = judged(ours)
        # One unexplained direction makes many entries likely, so only the likeliest one joins.
        outside = odds.masked_fill(ours.variance > 0, -math.inf)
        chosen = (odds > 0) & ((ours.variance > 0) | (outside == outside.amax(-1, keepdim=True)))
        if chosen.equal(ours.variance > 0):
            break
        ours = fitted(best * chosen, ours.noise_var, _REFIT_STEPS)
    moments = mean_power(first.mean) + first.variance
    theirs = fitted(moments * (first.support_probability > 0.5), noise_var, _REFIT_STEPS)
    is_better = evidence(ours) > evidence(theirs) + _DECISIVE

    odds, best = judged(ours)
    p = odds.sigmoid()
    prior, _, linear = fitted(
        torch.where(ours.variance > 0, ours.variance, p * best), ours.noise_var, 0
    )
    variance = (prior - prior.square() * linear.s).clamp_min(0) + p * (1 - p) * best
    # The search has seen one support of many that may fit. Of its entries, about one in three
    # times the degrees of freedom is false.
    p = p * (1 - 1 / (3 * freedom))
    return Posterior(prior * linear.q, variance, p), ours.noise_var, is_better[..., 0, 0]
