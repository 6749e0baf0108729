"""The stated noise, weighed against one vector's own residual.

A vector's noise is f times the stated one. Mostly f is 1, but under interference it may have any
size, with the density ε per e-fold. A symbol vector that leaves the squared residual d on M
antennas then has the likelihood

    ℓ(d) = exp(−d) + ε Γ(M) / d^M.    (1)

A bit whose LLR is L under the stated noise has its best rival at d + |L|. So its LLR is
ln ℓ(d) − ln ℓ(d + |L|). No other vector of the batch has a say in that.
"""

import math
from functools import cache

from scipy.special import gammainccinv
from torch import Tensor

_EPSILON = 0.05  # block errors hardly change between this and 0.3
_CHANCE = 0.002  # that the stated noise leaves a larger residual. Below it, clean LLRs stay exact


@cache
def largest_residual(M: int) -> float:
    """Up to which the stated noise is taken at its word."""
    return float(gammainccinv(M, _CHANCE))


def with_unknown_noise(llr: Tensor, squared_residual: Tensor, M: int, is_sure: bool) -> Tensor:
    """The LLRs (B, streams, bits) under equation (1), or if `is_sure` under its second term."""

    def log_likelihood(d: Tensor) -> Tensor:
        return _log_tail(d, M) if is_sure else _log_tail(d, M).logaddexp(-d)

    best = squared_residual[:, None, None].clamp_min(M)
    return llr.sign() * (log_likelihood(best) - log_likelihood(best + llr.abs()))


def _log_tail(d: Tensor, M: int) -> Tensor:
    return math.log(_EPSILON) + math.lgamma(M) - M * d.log()
