"""Whether one Gaussian slab suits some signals, by likelihood ratios against richer priors."""

import math

import torch

from unfolded_vamp.core.belief import Belief
from unfolded_vamp.core.tensors import half_dimension, power
from unfolded_vamp.priors.adaptive import GRID_RATIO
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.scale_mixture import fitted_weights

_ENTRIES = 2**13  # that are enough for the tests
_BY_CHANCE = 2.0  # nats that a mixture gains on a Bernoulli-Gaussian signal once in thirty tries
_WORTHWHILE = 0.06  # nats per non-zero. Laplace amplitudes gain less, and no accuracy
_PRECISE = 0.05  # of the energy of x. Under a smaller error, its signs would gain next to nothing


def slab_suits(prior: Prior, belief: Belief) -> bool:
    """For a Bernoulli-Gaussian `prior` that was fitted to `belief`, of the shape (K, S, N)."""
    assert prior.slab is not None
    rho, variance = prior.slab
    stride = math.ceil(belief.mean.numel() / _ENTRIES)
    mean, precision = (part.expand_as(belief.mean) for part in (belief.mean, belief.precision))
    belief = Belief(
        mean.flatten(0, 1)[::stride].flatten(), precision.flatten(0, 1)[::stride].flatten()
    )
    estimate, errors, support = prior.posterior(belief)
    bar = _BY_CHANCE + _WORTHWHILE * support.sum()
    standardized = belief.mean * belief.precision.sqrt()

    # Against the same slab, folded onto x ≥ 0.
    if not mean.is_complex() and errors.sum() > _PRECISE * power(estimate).sum():
        positive = torch.special.ndtr(standardized / (1 + 1 / (variance * belief.precision)).sqrt())
        if (1 + support * (2 * positive - 1)).log().sum() > bar:
            return False

    # Against the slab together with Gaussians of all sizes above the noise.
    squares = power(standardized)
    steps = torch.arange(math.ceil(math.log(2 + float(squares.max()), GRID_RATIO))).to(squares)
    grid = (2 * GRID_RATIO**steps)[:, None].expand(-1, len(squares))
    totals = 1 + torch.cat([0 * grid[:1], variance * belief.precision[None], grid])
    logits = -half_dimension(mean) * (totals.log() + squares / totals)
    likelihoods = logits.softmax(0)
    start = squares.new_tensor([1 - rho, rho, *[rho / len(steps)] * len(steps)])
    ratios = fitted_weights(likelihoods, start) @ likelihoods / (start[:2] @ likelihoods[:2])
    return bool(ratios.log().sum() <= bar)
