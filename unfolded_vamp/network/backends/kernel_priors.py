"""The posteriors of `BernoulliGaussian` and `ScaleMixture` for one signal, in Numba."""

import math
from typing import Any

import numba

from unfolded_vamp.core.jit import decay, jit
from unfolded_vamp.core.truncated import FAR_TAIL
from unfolded_vamp.network.backends.kernel_types import Array

_MOST_ODDS = 1e30  # of the spike, which stay finite in single precision times any likelihood ratio


@jit
def bernoulli_gaussian(
    r: Array, precision: float, odds: float, variance: float, squares: Array, out: Any
) -> None:
    """`odds` are those of the spike. `squares` scales the variance, entry by entry or for all."""
    real = r.dtype.type
    mean, error, support = out
    noise, half = real(1 / precision), real(precision / 2)
    snr, odds = real(precision * variance), real(min(odds, _MOST_ODDS))
    if len(squares) == 1:  # in a loop of its own, the root and a division are taken once
        for j in range(len(r)):
            mean[j], error[j], support[j] = _entry(
                r[j], snr * squares[0], odds, noise, half, real(1)
            )
    else:
        for j in range(len(r)):
            mean[j], error[j], support[j] = _entry(
                r[j], snr * squares[j], odds, noise, half, real(1)
            )


@jit
def complex_bernoulli_gaussian(
    r: Array, precision: float, odds: float, variance: float, squares: Array, out: Any
) -> None:
    """Real and imaginary parts take turns. Both get their entry's variance and probability."""
    real = r.dtype.type
    mean, error, support = out
    one, noise, sharpness = real(1), real(1 / precision), real(precision)
    snr, odds = real(precision * variance), real(min(odds, _MOST_ODDS))
    _fill(error, squares)
    for j in range(len(r) // 2):
        a, b, own = r[2 * j], r[2 * j + 1], snr * error[2 * j]
        gain = own / (one + own)
        explained = gain * (a * a + b * b)
        against = odds * (one + own) * decay(sharpness * explained)
        p = one / (one + against)
        mean[2 * j], mean[2 * j + 1] = p * gain * a, p * gain * b
        error[2 * j] = error[2 * j + 1] = p * gain * (noise + against * p * explained)
        support[2 * j] = support[2 * j + 1] = p


@numba.njit(inline="always")
def _entry(r: Any, snr: Any, odds: Any, noise: Any, half: Any, one: Any) -> tuple[Any, Any, Any]:
    gain = snr / (one + snr)
    mu = gain * r
    against = odds * math.sqrt(one + snr) * decay(half * mu * r)
    p = one / (one + against)
    return p * mu, p * (gain * noise + against * p * mu * mu), p


@jit
def _folded(z: float) -> tuple[float, float, float]:
    """For N(z, 1) on x ≥ 0: 2 Φ(z), times exp(z² / 2) if z < 0; the mean; and the variance."""
    if z < FAR_TAIL:
        return -math.sqrt(2 / math.pi) / z * (1 - 1 / z**2 + 3 / z**4), -1 / z, 1 / z**2
    mass = math.erfc(-z / math.sqrt(2))
    density = math.exp(-z * z / 2)
    hazard = math.sqrt(2 / math.pi) * density / mass
    return mass / density if z < 0 else mass, z + hazard, 1 - hazard * (hazard + z)


@jit
def scale_mixture(
    r: Array, precision: float, weights: Array, variances: Array, nonnegative: bool,
    squares: Array, out: Any, parts: Array,
) -> None:  # fmt: skip
    """`parts` gets each component's probability, mean and variance (3, components, N)."""
    real = r.dtype.type
    mean, error, support = out
    one, noise, half = real(1), real(1 / precision), real(precision / 2)
    widest = real(precision * variances.max())
    for j in range(len(r)):
        mean[j] = error[j] = support[j] = 0
    for k in range(len(variances)):
        shares, means, spreads = parts[0, k], parts[1, k], parts[2, k]
        snr = real(precision * variances[k])
        _fill(shares, weights[k])
        _fill(spreads, squares)
        for j in range(len(r)):
            square = spreads[j]
            left = one / (one + snr * square)
            # Relative to the widest component, so that no exponential can overflow.
            excess = (widest - snr) * square * left / (one + widest * square)
            # For x ≥ 0 and r < 0 the spike fits best, and `_folded` is relative to that.
            distance = real(0) if nonnegative and r[j] < 0 else half * r[j] * r[j] * excess
            shares[j] *= math.sqrt(left) * decay(distance)
            means[j] = snr * square * left * r[j]
            spreads[j] = snr * square * left * noise
        for j in range(len(r) if nonnegative else 0):
            deviation = math.sqrt(spreads[j])
            mass, shift, spread = _folded(means[j] / deviation if deviation > 0 else 0.0)
            shares[j] *= mass
            means[j] = shift * deviation
            spreads[j] *= spread
        for j in range(len(r)):
            error[j] += shares[j]
    for k in range(len(variances)):
        shares, means = parts[0, k], parts[1, k]
        for j in range(len(r)):
            shares[j] /= error[j]
            mean[j] += shares[j] * means[j]
    for j in range(len(r)):
        error[j] = 0
    for k in range(len(variances)):
        shares, means, spreads = parts[0, k], parts[1, k], parts[2, k]
        for j in range(len(r)):
            error[j] += shares[j] * (spreads[j] + (means[j] - mean[j]) * (means[j] - mean[j]))
            total = support[j] + shares[j] * real(k > 0)
            support[j] = one if total > one else total


@jit
def _fill(out: Array, values: Array) -> None:
    """From one value for all entries, or one for each."""
    if len(values) == 1:
        for j in range(len(out)):
            out[j] = values[0]
    else:
        for j in range(len(out)):
            out[j] = values[j]
