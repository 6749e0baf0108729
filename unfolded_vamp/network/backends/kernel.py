"""`VAMPLayer` with average variances, and a stack of them, compiled by Numba.

layer.py is the definition, and test_kernel.py holds this file equal to it. Means are in the
dtype of the signals, and precisions always in double. Constant arguments are cast, as by `np.intp`,
since Numba would compile a function anew for each literal.

A complex problem runs in its real form, where the two parts of each entry take turns. Its
precisions and variances stay those of whole entries, so only the denoiser and some sums know of it.
"""

import math

import numpy as np

from unfolded_vamp.core.belief import (
    DENOISER_GAIN,
    DENOISER_PRECISION_BOUNDS,
    INPUT_PRECISION_BOUNDS,
    PRECISION_BOUNDS,
)
from unfolded_vamp.core.jit import Compiled, jit
from unfolded_vamp.core.residual import network_leeway
from unfolded_vamp.core.tensors import ROUNDING
from unfolded_vamp.linalg.lmmse import LinearEstimator
from unfolded_vamp.network.backends.kernel_priors import (
    bernoulli_gaussian,
    complex_bernoulli_gaussian,
    scale_mixture,
)
from unfolded_vamp.network.backends.kernel_types import (
    BLAS_FROM,
    CHANNEL,
    CNLE,
    GUARDED,
    MATCHED,
    MEAN,
    OLE,
    ONLE,
    SIGNAL,
    SUPPORT,
    TO_LINEAR,
    TO_PRIOR,
    VARIANCE,
    Array,
    Check,
    Finding,
    Mixture,
    Spectral,
)
from unfolded_vamp.network.layer import GUARD_MARGIN, GUARD_SHARES
from unfolded_vamp.priors.unknown_sparsity import is_implausible, signal_power

_MARGIN = LinearEstimator.margin
_network_leeway = jit(network_leeway)
_is_implausible = jit(is_implausible)
_signal_power = jit(signal_power)


@jit
def clipped(value: float, bounds: tuple[float, float]) -> float:
    """Unlike min and max, it keeps a NaN."""
    return bounds[0] if value < bounds[0] else bounds[1] if value > bounds[1] else value


@jit
def _product(rows: Array, matrix: Array, out: Array, transposed: bool) -> None:
    """rows @ matrix, or @ matrix.T. For a few rows, plain loops beat BLAS, which copies first."""
    if len(rows) >= BLAS_FROM[0] or matrix.size >= BLAS_FROM[1]:
        if transposed:
            np.dot(rows, matrix.T, out)
        else:
            np.dot(rows, matrix, out)
        return
    last, zero = len(matrix) - 1, out.dtype.type(0)
    for s in range(len(rows)):
        for j in range(out.shape[1]):
            out[s, j] = 0
        for i in range(0, len(matrix), 3):  # three rows at once. Past the end, the last repeats
            k, n = min(i + 1, last), min(i + 2, last)
            if transposed:
                a = b = c = zero
                for j in range(matrix.shape[1]):
                    a += rows[s, j] * matrix[i, j]
                    b += rows[s, j] * matrix[k, j]
                    c += rows[s, j] * matrix[n, j]
                out[s, i], out[s, k], out[s, n] = a, b, c
            else:
                a, b, c = rows[s, i], rows[s, k] if k > i else zero, rows[s, n] if n > k else zero
                for j in range(matrix.shape[1]):
                    out[s, j] += a * matrix[i, j] + b * matrix[k, j] + c * matrix[n, j]


@jit
def _in_one_pass(
    A: Spectral, z: Array, ridge: float, x: Array, out: Array, residual: Array
) -> float:
    """Both products for one signal. Returns the sum of the gains.

    Reading A takes longer than the arithmetic. So four rows at a time serve the second product
    while the first has left them in the nearest cache. Past the end, the last row repeats.
    """
    B, real = A.B, out.dtype.type
    last, total = len(B) - 1, real(0)
    for m in range(len(B)):
        residual[m] = real(1) / (A.w[m] + ridge)
        total += residual[m]
    for j in range(len(out)):
        out[j] = 0
    for i in range(0, len(B), 4):
        k, m, n = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        a = b = c = d = real(0)
        for j in range(len(x)):
            a += x[j] * B[i, j]
            b += x[j] * B[k, j]
            c += x[j] * B[m, j]
            d += x[j] * B[n, j]
        a = residual[i] * (z[i] - a)
        b = residual[k] * (z[k] - b) if k > i else real(0)
        c = residual[m] * (z[m] - c) if m > k else real(0)
        d = residual[n] * (z[n] - d) if n > m else real(0)
        residual[n], residual[m], residual[k], residual[i] = d, c, b, a
        for j in range(len(x)):
            out[j] += a * B[i, j] + b * B[k, j] + c * B[m, j] + d * B[n, j]
    return total


@jit
def linear_steps(
    A: Spectral, z: Array, ridges: Array, means: Array, residual: Array, alike: bool
) -> Array:
    """CHANNEL gets what the LMMSE estimate adds to TO_LINEAR. Returns the variance's share left.

    Args:
        z: Uᵀ y.
        alike: whether all signals have the same TO_LINEAR, as at the start.
    """
    real = means.dtype.type
    rank, N = A.B.shape
    left = np.empty(len(z))
    if len(z) < BLAS_FROM[0] and A.B.size < BLAS_FROM[1]:
        for s in range(len(z)):
            rows = (means[TO_LINEAR, s], means[CHANNEL, s], residual[s])
            total = _in_one_pass(A, z[s], real(ridges[s]), *rows)
            left[s] = 1 - rank / N + ridges[s] * total / N
        return left
    count = 1 if alike else len(z)
    _product(means[TO_LINEAR, :count], A.B, residual[:count], True)
    for s in range(count, len(z)):
        for m in range(rank):
            residual[s, m] = residual[0, m]
    for s in range(len(z)):
        ridge, total = real(ridges[s]), real(0)
        for m in range(rank):
            gain = real(1) / (A.w[m] + ridge)
            residual[s, m] = gain * (z[s, m] - residual[s, m])
            total += gain
        left[s] = 1 - rank / N + ridges[s] * total / N
    _product(residual, A.B, means[CHANNEL], False)
    return left


@jit
def rest_of_layer(
    means: Array, precisions: Array, s: int, left: float, d: float, e: float, damping: int,
    clipping: int, prior: Mixture, which: int, parts: Array, row: int, target: int,
) -> None:  # fmt: skip
    """For the signal s, after `linear_steps`. The next belief for that step goes to `target`.

    What no later layer needs goes to `row`, so that all signals can share one that is in cache.
    """
    real, N = means.dtype.type, means.shape[2]
    nudge = np.finfo(means.dtype).eps / 16  # as in `Belief.__sub__`
    of_before, of_signal = precisions[TO_LINEAR, s], precisions[SIGNAL, s]

    of_channel = clipped(of_before / left, PRECISION_BOUNDS)
    old = (1 - d) * of_signal if damping == OLE else 0.0
    of_channel = d * of_channel + old if damping == OLE else of_channel
    difference = of_channel - of_before if of_channel != of_before else nudge * of_before
    fresh, stale, reach = (
        real(1 - old / of_channel),
        real(old / of_channel),
        real(of_channel / difference),
    )
    for j in range(N):
        before = means[TO_LINEAR, s, j]
        step = fresh * means[CHANNEL, s, j] + stale * (means[SIGNAL, s, j] - before)
        means[CHANNEL, s, j] = before + step
        means[TO_PRIOR, row, j] = before + reach * step
    of_input = clipped(difference * e, INPUT_PRECISION_BOUNDS)
    known = of_input / e

    r, squares = means[TO_PRIOR, row], prior.squares[min(s, len(prior.squares) - 1)]
    out = (means[MEAN, row], means[VARIANCE, row], means[SUPPORT, row])
    if prior.weights.shape[1:] == (2, 1) and not prior.nonnegative:
        odds = prior.weights[which, 0, 0] / prior.weights[which, 1, 0]
        if prior.parts == 2:
            complex_bernoulli_gaussian(r, of_input, odds, prior.variances[which, 1], squares, out)
        else:
            bernoulli_gaussian(r, of_input, odds, prior.variances[which, 1], squares, out)
    else:
        weights, variances = prior.weights[which], prior.variances[which]
        scale_mixture(r, of_input, weights, variances, prior.nonnegative, squares, out, parts)
    total = real(0)
    for j in range(N):
        total += means[VARIANCE, row, j]
    least, most = DENOISER_PRECISION_BOUNDS
    of_mean = clipped(N / total, (least, max(most, DENOISER_GAIN * known)))

    new = d * of_mean if damping in (ONLE, CNLE) else of_mean
    linear = (1 - d) * of_channel if damping == ONLE else 0.0
    old = (1 - d) * of_signal if damping == CNLE else 0.0
    of_signal = new + linear + old
    low, high = GUARD_SHARES
    if clipping == GUARDED and known > low * of_signal:
        weight = min(1.0, (known / of_signal - low) / (high - low))
        pace = d if damping in (ONLE, CNLE) else 1.0
        new += weight * (pace * max(of_mean / e, GUARD_MARGIN * known) - new)
        linear += weight * ((1 - pace) * of_channel - linear)
        old -= weight * old
        of_signal = new + linear + old
    sharp = _MARGIN * known if clipping == MATCHED and of_signal < _MARGIN * known else of_signal
    difference = sharp - known if sharp != known else nudge * known
    shares = (real(new / of_signal), real(linear / of_signal), real(old / of_signal))
    onsager = real(known / difference)
    for j in range(N):
        signal = shares[0] * means[MEAN, row, j] + shares[1] * means[CHANNEL, s, j]
        signal += shares[2] * means[SIGNAL, s, j]
        means[SIGNAL, s, j] = signal
        means[target, s, j] = signal + onsager * (signal - means[TO_PRIOR, row, j])
    precisions[target, s] = clipped(difference, PRECISION_BOUNDS)
    precisions[SIGNAL, s] = of_signal
    precisions[CHANNEL, s] = of_channel
    precisions[TO_PRIOR, s] = of_input


@jit
def _initial_belief(prior: Mixture, N: int) -> tuple[Array, float]:
    """The Gaussian with the mean and the average variance of the first layer's prior."""
    mean, variance = np.zeros(N), 0.0
    for j in range(N):
        for k in range(prior.variances.shape[1]):
            weight = prior.weights[0, k, min(j, prior.weights.shape[2] - 1)]
            square = prior.variances[0, k] * prior.squares[0, min(j, prior.squares.shape[1] - 1)]
            mean[j] += weight * math.sqrt(2 / math.pi * square) if prior.nonnegative else 0.0
            variance += weight * square
        variance -= mean[j] ** 2
    return mean, clipped(N / variance, PRECISION_BOUNDS)


@jit
def _own_unit(finding: Finding, y_power: float, noise_var: float, M: int) -> float:
    """As in `OwnUnits`: the unit of a signal that finds its own prior, or else 0."""
    if not finding.expected > 0:
        return 0.0
    if finding.has_guess and not _is_implausible(y_power, noise_var, M / 2, finding.expected):
        return 0.0
    square = _signal_power(y_power, noise_var, M / 2) / finding.expected
    return math.sqrt(square) if square < math.inf else 0.0


@jit
def _learn(own: Mixture, s: int, means: Array) -> None:
    """The step of EM in `UnknownSparsity.layer_step`, after the signal s has passed a layer."""
    N, squares = means.shape[2], own.squares[0]
    count = total = means.dtype.type(0)
    share = means.dtype.type(1 / own.parts)
    for j in range(N):
        count += share * means[SUPPORT, 0, j]
        second_moment = means[MEAN, 0, j] * means[MEAN, 0, j] + share * means[VARIANCE, 0, j]
        total += second_moment / squares[j if len(squares) > 1 else 0]
    own.weights[s, 1, 0] = (count + 0.5) / (N // own.parts + 1)
    own.weights[s, 0, 0] = 1 - own.weights[s, 1, 0]
    own.variances[s, 1] = (total + 0.5 * own.variances[s, 1]) / (count + 0.5)


@jit
def _layers(
    A: Spectral, y: Array, noise_var: Array, layers: Array, prior: Mixture, size: float,
    to_x: Array, finding: Finding, check: Check, posterior: Array, layer_means: Array,
    sound: Array, first: int,
) -> None:  # fmt: skip
    """The network on the signals y, which begin at the row `first` of the results.

    Args:
        layers: a row for each, of d, e, the damping, and the clipping.
        size: the unit of y. `to_x` holds those of x.
        layer_means: it has no layers if they are not wanted.
        sound: gets `explains_y`.
    """
    S, N = len(y), len(to_x)
    start, start_precision = _initial_belief(prior, N)
    means = np.empty((8, S, N), y.dtype)
    precisions = np.empty((8, S))
    parts = np.empty((3, prior.variances.shape[1], N), y.dtype)
    z, residual = np.empty((S, len(A.w)), y.dtype), np.empty((S, len(A.w)), y.dtype)
    ridges, noise, units, learns = np.empty(S), np.empty(S), np.ones(S), np.zeros(S, np.bool_)
    own = Mixture(
        np.empty((S, 2, 1)), np.empty((S, 2)), prior.squares, prior.nonnegative, prior.parts
    )
    _product(y, A.U, z, False)
    eps = float(np.finfo(y.dtype).eps)
    for s in range(S):
        y_power = 0.0
        for m in range(y.shape[1]):
            y_power += float(y[s, m]) ** 2
        y_power /= y.shape[1] // prior.parts
        found = _own_unit(finding, y_power, noise_var[s], y.shape[1])
        if found > 0:
            units[s], learns[s] = found, True
            for part in range(2):
                own.weights[s, part, 0] = prior.weights[0, part, 0]
                own.variances[s, part] = prior.variances[0, part]
        of_y = size * units[s]
        rounding = (ROUNDING * eps) ** 2 * y_power / of_y / of_y
        noise[s] = max(noise_var[s] / of_y / of_y, rounding + eps**4)
        for m in range(len(A.w)):
            z[s, m] *= 1 / of_y
        for j in range(N):
            means[TO_LINEAR, s, j] = means[SIGNAL, s, j] = start[j]
        precisions[TO_LINEAR, s] = precisions[SIGNAL, s] = start_precision

    for k in range(len(layers)):
        d, e, damping, clipping = layers[k, 0], layers[k, 1], int(layers[k, 2]), int(layers[k, 3])
        which = min(k, len(prior.weights) - 1)
        for s in range(S):
            ridges[s] = noise[s] * e * precisions[TO_LINEAR, s]
        left = linear_steps(A, z, ridges, means, residual, k == 0)
        for s in range(S):
            rest_of_layer(
                means, precisions, s, left[s], d, e, damping, clipping,
                own if learns[s] else prior, s if learns[s] else which, parts,
                np.intp(0), np.intp(TO_LINEAR),
            )  # fmt: skip
            if learns[s]:
                _learn(own, s, means)
            unit = y.dtype.type(units[s])
            for j in range(N if len(layer_means) else 0):
                layer_means[k, first + s, j] = means[MEAN, 0, j] * (unit * to_x[j])
            for j in range(N if k == len(layers) - 1 else 0):
                factor = unit * to_x[j]
                posterior[0, first + s, j] = means[MEAN, 0, j] * factor
                posterior[1, first + s, j] = means[VARIANCE, 0, j] * factor * factor
                posterior[2, first + s, j] = means[SUPPORT, 0, j]
    rows = slice(first, first + S)
    _explains_y(
        check, y, noise_var, posterior[0, rows], posterior[1, rows], prior.parts, sound[rows]
    )


@jit
def _explains_y(
    check: Check, y: Array, noise_var: Array, mean: Array, variance: Array, parts: int, sound: Array
) -> None:
    """As the check in residual_check.py. A result that is not finite fails the comparison."""
    fitted = np.empty_like(y)
    _product(mean, check.A, fitted, True)
    for s in range(len(y)):
        residual = y_energy = x_energy = error = y.dtype.type(0)
        for m in range(y.shape[1]):
            residual += (y[s, m] - fitted[s, m]) ** 2
            y_energy += y[s, m] * y[s, m]
        for j in range(mean.shape[1]):
            x_energy += mean[s, j] * mean[s, j]
            error += variance[s, j]
        error /= parts
        doubt = check.leeway * error / (x_energy + error + np.finfo(y.dtype).tiny)
        noise = check.chi_square_bound * noise_var[s]
        sound[s] = residual <= noise + _network_leeway(y_energy, doubt)


layers = Compiled(_layers)
