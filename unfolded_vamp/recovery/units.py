"""Find the units of the data, for a model whose prior was set in other units."""

import math

import numpy as np

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.tensors import inner, power
from unfolded_vamp.priors.base import Prior

# Around the factor that y's power suggests. That one is too small if x is sparser than expected.
_GRID = np.geomspace(1 / 4, 32, 20)
_EM_STEPS = 5  # from within one step of the grid, these reach the scale to a fraction of the noise


def factor_by_power(prior: Prior, x_power: float) -> float:
    """The factor that gives x this mean square, or 1 if that is within half a decade."""
    decades = math.log10(x_power / prior.energy or 1) / 2
    if abs(decades) < 0.5:
        return 1.0
    # Near a power of ten, take that: a change of prefix then leaves the digits as they were.
    return 10.0 ** (round(decades) if abs(decades - round(decades)) < 0.3 else decades)


def factor_by_risk(prior: Prior, guess: float, extrinsic: Belief, fitted: Prior) -> float:
    """The plainest factor with which `prior` denoises `extrinsic` about as well as with any.

    Power alone misleads where x is sparser than the prior expects, and an alphabet needs its
    scale exactly. `fitted` is a prior that was fitted to the same data.
    """
    first = 1.0 if prior.needs_fitting else guess
    if not _clearly_worse(
        _denoised(prior, first, extrinsic), fitted.posterior(extrinsic), extrinsic
    ):
        return first
    signal_power = float((power(extrinsic.mean) - 1 / extrinsic.precision).mean())
    middle = math.sqrt(max(signal_power, fitted.energy) / prior.energy)
    factors = [_refined(prior, middle * step, extrinsic) for step in _GRID.tolist()]
    best = min(factors, key=lambda factor: _risk(_denoised(prior, factor, extrinsic), extrinsic))
    reference = _denoised(prior, best, extrinsic)
    for factor in (first, 1.0, 10.0 ** round(math.log10(best))):
        if not _clearly_worse(_denoised(prior, factor, extrinsic), reference, extrinsic):
            return factor
    return best


def _denoised(prior: Prior, factor: float, belief: Belief) -> Posterior:
    scaled = prior.rescaled(factor)
    for _ in range(_EM_STEPS * prior.needs_fitting):
        scaled = scaled.em_update(belief, scaled.posterior(belief))
    return scaled.posterior(belief)


def _refined(prior: Prior, factor: float, belief: Belief) -> float:
    """EM for the factor: the regression of the extrinsic mean on x."""
    for _ in range(_EM_STEPS):
        mean, variance, _ = _denoised(prior, factor, belief)
        along = float(inner(mean * belief.precision, belief.mean).sum())
        total = float(((power(mean) + variance) * belief.precision).sum())
        if along > 0 and total > 0:
            factor *= along / total
    return factor


def _risk(posterior: Posterior, belief: Belief) -> float:
    """Stein's unbiased estimate of the squared error, in units of the belief's variance."""
    terms = power(posterior.mean - belief.mean) + 2 * posterior.variance
    return float((terms * belief.precision - 1).sum())


def _clearly_worse(one: Posterior, other: Posterior, belief: Belief) -> bool:
    """Whether the error more than doubles, beyond three standard errors of the two risks."""
    scatter = 2 * float((power(one.mean - other.mean) * belief.precision).sum()) ** 0.5
    error = float((other.variance * belief.precision).sum())
    return not _risk(one, belief) - _risk(other, belief) <= error + 3 * scatter
