"""The layers with a controller, one group after another, real or complex, compiled by Numba.

`VAMPLayer.controlled` and controlled.py are the definition, and test_kernel.py holds this file
equal to them. Means have the shape (L, N). All else that each entry has is a row of one array.
"""

import math

import numpy as np

from unfolded_vamp.core.jit import Compiled, decay, inner, jit, logarithm, squared
from unfolded_vamp.core.residual import NEAR, network_leeway
from unfolded_vamp.linalg.covariance_form import RIDGE
from unfolded_vamp.network.backends.kernel_clusters import cluster_posterior, room_for
from unfolded_vamp.network.backends.kernel_controller import control, doubt
from unfolded_vamp.network.backends.kernel_types import Around, Array, Groups, Known, Weights
from unfolded_vamp.network.controlled import (
    CLUSTERS_EVERY,
    FIRST_NOISE,
    LEAST_NOISE,
    LEAST_VARIANCE,
    MOST_HIDDEN,
    MOST_ODDS,
    MOST_STATED_ODDS,
    NOISE_STEP,
    SHARES,
    SLABS,
)
from unfolded_vamp.network.controller import OF_ENTRY, OF_GROUP, WIDTH
from unfolded_vamp.network.crowded import CROWDED
from unfolded_vamp.priors.unknown_sparsity import signal_power

# The belief for the linear step, and what that step adds; the prior; the posterior; the clusters.
VARIANCE, SHARE, PRECISION, SEEN, RHO, LOG_ODDS, SQUARES, SLAB, LAST_SLAB = range(9)
ERROR, P, POWER, ACTIVE, GAIN, ODDS, SPARE, OTHER_ERROR, OTHER_P, COVERAGE, ROWS = range(9, 20)
TO_LINEAR, Q, TO_PRIOR, MEAN, OTHER_MEAN, CHANGE = range(6)  # the means
_LEAST_RHO = math.exp(-2 * MOST_ODDS) + 1e-16

_signal_power, _network_leeway = inner(signal_power), inner(network_leeway)


@inner
def _within(value: float, least: float, most: float) -> float:
    return least if value < least else most if value > most else value


@inner
def _sigmoid(x: float) -> float:
    return 1 / (1 + decay(x))


@inner
def _tanh(x: float) -> float:
    return 2 * _sigmoid(2 * x) - 1


@inner
def _logit(p: float, least: float) -> float:
    p = _within(p, least, 1 - least)
    return logarithm(p / (1 - p))


@inner
def _feature(ratio: float) -> np.float32:
    """4 tanh(ln ratio / 16), which three roots give."""
    root = math.sqrt(math.sqrt(math.sqrt(np.float32(_within(ratio, 1e-30, 1e38)))))
    return np.float32(4) * (root - np.float32(1)) / (root + np.float32(1))


@inner
def _mean_power(means: Array, out: Array) -> None:
    for j in range(len(out)):
        out[j] = 0
    share = 1 / len(means)
    for snapshot in range(len(means)):
        for j in range(len(out)):
            out[j] += share * squared(means[snapshot, j])


@inner
def _total(values: Array) -> float:
    total = 0.0
    for j in range(len(values)):
        total += values[j]
    return total


@inner
def _linear_step(
    around: Around, y: Array, noise_var: float, means: Array, rows: Array, columns: Array
) -> tuple[float, float, float]:
    """covariance_form.py, and step 3. Returns `squared_residual`, `residual` and `trace`."""
    A, (L, M), N = around.columns, y.shape, rows.shape[1]
    C, W = np.empty((M, M), y.dtype), np.empty((M, M), y.dtype)
    residual, white = np.empty((L, M), y.dtype), np.empty((L, M), y.dtype)
    for m in range(M):
        for j in range(N):
            columns[m, j] = A[m, j] * rows[VARIANCE, j]
    np.dot(columns, around.adjoint, C)
    ridge, trace = noise_var + RIDGE * _total(rows[VARIANCE]) / M, 0.0
    # Row by row, C becomes the conjugate of Cholesky's factor, and W the inverse of that factor.
    for i in range(M):
        C[i, i] += ridge
        for k in range(M):
            W[i, k] = k == i
        for j in range(i + 1):
            value = C[i, j].conjugate()
            for k in range(j):
                value -= C[i, k] * C[j, k].conjugate()
            if j < i:
                C[i, j] = value = value * C[j, j].real
                for k in range(M):
                    W[i, k] -= value.conjugate() * W[j, k]
            else:
                C[i, i] = 1 / math.sqrt(value.real)
        inverse = C[i, i].real
        for k in range(M):
            W[i, k] *= inverse
            trace += squared(W[i, k])
    np.dot(W, A, columns)

    np.dot(means[TO_LINEAR], around.transposed, residual)
    of_white = of_solved = 0.0
    for snapshot in range(L):
        for i in range(M):
            value = 0 * y[0, 0]
            for k in range(M):
                value += W[i, k] * (y[snapshot, k] - residual[snapshot, k])
            white[snapshot, i] = value.conjugate()
            of_white += squared(value)
    np.dot(white, W, residual)
    np.dot(white, columns, means[Q])
    _mean_power(columns, rows[SHARE])
    for j in range(N):
        share = _within(M * rows[SHARE, j] * rows[VARIANCE, j], SHARES[0], SHARES[1])
        rows[SHARE, j], rows[PRECISION, j] = share, share / ((1 - share) * rows[VARIANCE, j])
        rows[SPARE, j] = rows[VARIANCE, j] / share
    for snapshot in range(L):
        for i in range(M):
            of_solved += squared(residual[snapshot, i])
        for j in range(N):
            means[Q, snapshot, j] = q = means[Q, snapshot, j].conjugate()
            means[TO_PRIOR, snapshot, j] = means[TO_LINEAR, snapshot, j] + rows[SPARE, j] * q
    _mean_power(means[TO_PRIOR], rows[SEEN])
    return of_white / (L * M), of_solved / L, trace


@inner
def _if_active(rows: Array, freedom: float) -> None:
    """Fill GAIN and ODDS from the belief that the prior gets."""
    for j in range(rows.shape[1]):
        snr = rows[PRECISION, j] * rows[SLAB, j]
        gain = snr / (1 + snr)
        ratio = freedom * (rows[SEEN, j] * rows[PRECISION, j] * gain - logarithm(1 + snr))
        rows[GAIN, j], rows[ODDS, j] = gain, rows[LOG_ODDS, j] + ratio


@inner
def _obeyed(odds: float, rho: float) -> float:
    """The probability, unless the prior is certain."""
    return rho if (rho == 0) | (rho == 1) else _sigmoid(odds)


@inner
def _distance(means: Array, which: int, factors: Array, out: Array) -> None:
    """The mean power by which these means differ from `factors` times the prior's input."""
    for snapshot in range(means.shape[1]):
        for j in range(len(out)):
            plain = factors[j] * means[TO_PRIOR, snapshot, j]
            means[CHANGE, snapshot, j] = plain - means[which, snapshot, j]
    _mean_power(means[CHANGE], out)


@inner
def _features(means: Array, rows: Array, noise_var: float, inputs: Array, support: Array) -> float:
    """Those of `ControlledLayer.controls` for each entry. Returns the sum of the probabilities."""
    N = len(support)
    ratios = np.empty((9, N))
    for j in range(N):
        p = _obeyed(MOST_ODDS * _tanh(rows[ODDS, j] / MOST_ODDS), rows[RHO, j])
        support[j], rows[SPARE, j], ratios[0, j] = p, p * rows[GAIN, j], p
    count = _total(ratios[0])
    _distance(means, MEAN, rows[SPARE], ratios[5])
    _mean_power(means[Q], ratios[6])
    _mean_power(means[TO_LINEAR], ratios[7])
    seen, precision, slab, variance = rows[SEEN], rows[PRECISION], rows[SLAB], rows[VARIANCE]
    for j in range(N):
        ratios[0, j], ratios[1, j] = seen[j] * precision[j] + 1, seen[j] / slab[j] + 1e-8
        ratios[2, j], ratios[3, j] = slab[j] * precision[j], precision[j] * variance[j]
    for j in range(N):
        ratios[4, j], ratios[5, j] = precision[j] * noise_var, ratios[5, j] * precision[j] + 1
        ratios[6, j] = ratios[6, j] * variance[j] / rows[SHARE, j] + 1e-4
    for j in range(N):
        ratios[7, j], ratios[8, j] = ratios[7, j] / variance[j] + 1e-4, rows[LAST_SLAB, j] / slab[j]
    for k in range(9):
        for j in range(N):
            inputs[k, j] = _feature(ratios[k, j])
    for j in range(N):
        size = abs(rows[ODDS, j])
        inputs[9, j] = (
            math.copysign(logarithm(size + math.sqrt(size * size + 1)), rows[ODDS, j]) / 2
        )
    for j in range(N):
        inputs[10, j], inputs[11, j], inputs[12, j] = support[j], rows[P, j], rows[SHARE, j]
    for j in range(N):
        inputs[13, j] = _within(rows[LOG_ODDS, j], -12.0, 12.0) / 4
        inputs[14, j] = inputs[15, j] = inputs[16, j] = inputs[17, j] = 0
    _distance(means, OTHER_MEAN, rows[SPARE], ratios[0])
    for j in range(N):
        coverage = rows[COVERAGE, j]
        if coverage > 0:
            inputs[17, j] = weight = math.sqrt(coverage / (coverage + 0.01))
            inputs[14, j] = weight * _logit(rows[OTHER_P, j], 1e-6) / 5
            inputs[15, j] = weight * rows[OTHER_P, j]
            inputs[16, j] = weight * _feature(ratios[0, j] * precision[j] + 1)
    return count


@inner
def _denoise_and_damp(
    means: Array, rows: Array, outputs: Array, freedom: float, has_prior: bool
) -> None:
    """Steps 4 to 6, under the controller's outputs."""
    L, N = means.shape[1:]
    least, kept, d = np.empty(N), np.empty(N), np.empty(N)
    for j in range(N):
        least[j] = rows[GAIN, j] / rows[PRECISION, j]
    for j in range(0 if has_prior else N):
        own = (rows[GAIN, j] * rows[GAIN, j] * rows[SEEN, j] + least[j]) / rows[SLAB, j]
        rows[SLAB, j] *= decay(-_sigmoid(3.0 * outputs[5, j] - 2) * logarithm(own))
    for j in range(N):
        rows[PRECISION, j] *= decay(-2 * _tanh(1.0 * outputs[1, j]))
    _if_active(rows, freedom)
    for j in range(N):
        odds = MOST_ODDS * _tanh(rows[ODDS, j] / MOST_ODDS) + 8.0 * outputs[2, j]
        rows[P, j] = _obeyed(odds, rows[RHO, j])
    for j in range(N):
        p, gain = rows[P, j], rows[GAIN, j]
        variance, power = gain / rows[PRECISION, j], gain * gain * rows[SEEN, j]
        rows[ERROR, j], rows[ACTIVE, j] = p * (variance + (1 - p) * power), power + variance
        kept[j] = p * gain
    for snapshot in range(L):
        for j in range(N):
            means[MEAN, snapshot, j] = kept[j] * means[TO_PRIOR, snapshot, j]
    for j in range(N):
        coverage = rows[COVERAGE, j]
        if coverage > 0:
            share = coverage / (coverage + decay(_within(3.0 * outputs[6, j] + 2, -30.0, 30.0)))
            rows[ERROR, j] += share * (rows[OTHER_ERROR, j] - rows[ERROR, j])
            rows[P, j] += share * (rows[OTHER_P, j] - rows[P, j])
            for snapshot in range(L):
                step = means[OTHER_MEAN, snapshot, j] - means[MEAN, snapshot, j]
                means[MEAN, snapshot, j] += share * step
                rows[ERROR, j] += share * (1 - share) * squared(step) / L
    _mean_power(means[MEAN], rows[POWER])

    for j in range(N):
        d[j], kept[j] = _sigmoid(3.0 * outputs[0, j]), _sigmoid(3.0 * outputs[3, j])
    for j in range(N):
        variance = rows[ERROR, j] + (1 - kept[j]) * rows[POWER, j]
        variance *= decay(-3 * _tanh(1.0 * outputs[4, j]))
        least[j] = (variance + LEAST_VARIANCE * least[j]) / rows[VARIANCE, j]
    for j in range(N):
        rows[VARIANCE, j] *= decay(-d[j] * logarithm(least[j]))
    for snapshot in range(L):
        for j in range(N):
            before = means[TO_LINEAR, snapshot, j]
            means[TO_LINEAR, snapshot, j] += d[j] * (kept[j] * means[MEAN, snapshot, j] - before)


@inner
def _vouched(
    weights: Weights, rows: Array, noise_var: float, inputs: Array, work: Array, outputs: Array
) -> None:
    """`ControlledEstimators.posterior_of`, on the rows ERROR and P."""
    N = rows.shape[1]
    for j in range(N):
        rows[ODDS, j] = _logit(rows[P, j], math.exp(-MOST_ODDS))
        inputs[0, j], inputs[1, j] = rows[ODDS, j] / 5, _feature(rows[ERROR, j] / rows[ACTIVE, j])
    doubt(weights, inputs, work, outputs)
    hidden = MOST_HIDDEN * (noise_var + _total(rows[ERROR]) / N)
    most = MOST_STATED_ODDS
    for j in range(N):
        odds = rows[ODDS, j] * decay(-_tanh(1.0 * outputs[3, j])) + 4.0 * outputs[4, j]
        rows[P, j] = p = _obeyed(most * _tanh(odds / most), rows[RHO, j])
        off = rows[ACTIVE, j] * decay(1 - 3 * _tanh(1.0 * outputs[1, j]))
        off += rows[SLAB, j] * decay(6 - 6 * _tanh(1.0 * outputs[2, j]))
        rows[ERROR, j] *= decay(-4 * _tanh(1.0 * outputs[0, j]))
        rows[ERROR, j] += p * (1 - p) * min(off, hidden)


@jit
def _groups(
    around: Around, weights: Weights, known: Known, given: Array, given_noise: Array, out: Groups
) -> None:
    """The network on the groups (G, L, rows of A), each with one variance of the noise."""
    (G, L, rows_of_y), (M, N), kind = given.shape, around.columns.shape, given.dtype
    h = 1.0 if given.itemsize == 16 else 0.5
    rows, means = np.empty((ROWS, N)), np.empty((6, L, N), kind)
    y, fitted, columns = np.empty((L, M), kind), np.empty((L, M), kind), np.empty((M, N), kind)
    single = np.empty((OF_ENTRY + 7 * WIDTH + 8, N), np.float32)
    inputs, work = single[: OF_ENTRY + WIDTH], single[OF_ENTRY + WIDTH : OF_ENTRY + 6 * WIDTH]
    of_columns, outputs, support = single[OF_ENTRY + 6 * WIDTH : -8], single[-8:-1], single[-1]
    of_group, variances, energies = np.empty(OF_GROUP, np.float32), np.empty(N), np.empty((2, L))
    np.dot(weights.of_column, around.crowding, of_columns)
    tree = room_for(around, L)
    for j in range(N):
        rows[SQUARES, j] = around.norms[j] * around.norms[j]
    typical = _total(rows[SQUARES]) / N
    for j in range(N):
        rows[SQUARES, j] /= typical

    for g in range(G):
        for snapshot in range(L):
            energies[0, snapshot] = 0
            for m in range(rows_of_y):
                energies[0, snapshot] += squared(given[g, snapshot, m])
        y_power = _total(energies[0]) / (L * rows_of_y)
        noise_var = FIRST_NOISE * y_power if known.estimates_noise else given_noise[g]
        total = y_power + noise_var if y_power + noise_var > 0 else 1.0
        noise_var, factor, unit = max(noise_var / total, LEAST_NOISE), 1.0, math.sqrt(total)
        for snapshot in range(L):
            energies[1, snapshot] = 0  # outside the columns of a tall matrix
            for m in range(M):
                y[snapshot, m] = 0 if len(around.onto) else given[g, snapshot, m] / unit
                for i in range(len(around.onto)):
                    y[snapshot, m] += given[g, snapshot, i] * around.onto[i, m] / unit
            for i in range(len(around.onto)):
                rest = given[g, snapshot, i] / unit
                for m in range(M):
                    rest -= y[snapshot, m] * around.onto[i, m].conjugate()
                energies[1, snapshot] += squared(rest)
        seen = _signal_power(y_power / total, noise_var, rows_of_y * L * h) * rows_of_y / N
        for j in range(N):
            rows[RHO, j] = rho = known.rho[j]
            variances[j] = (
                known.variance[j] * (rho > 0) * typical / total if known.has_prior else seen / rho
            )
            rows[SLAB, j] = _within(variances[j] * rows[SQUARES, j], SLABS[0], SLABS[1])
            rows[VARIANCE, j], rows[P, j], rows[POWER, j] = max(rho, 1e-6) * rows[SLAB, j], rho, 0
            for snapshot in range(L):
                means[TO_LINEAR, snapshot, j] = means[MEAN, snapshot, j] = 0
                means[OTHER_MEAN, snapshot, j] = 0
            for i in range(WIDTH):
                inputs[OF_ENTRY + i, j] = 0

        for layer in range(known.layers):
            for j in range(N):
                rows[LAST_SLAB, j], rows[COVERAGE, j] = rows[SLAB, j], 0
                rows[SLAB, j] = _within(variances[j] * rows[SQUARES, j], SLABS[0], SLABS[1])
            for j in range(0 if layer and known.has_prior else N):
                rows[LOG_ODDS, j] = _logit(rows[RHO, j], _LEAST_RHO)
            used = max(noise_var * factor, LEAST_NOISE)
            whitened, residual, trace = _linear_step(around, y, used, means, rows, columns)
            noise_seen = used * used * residual + _total(energies[1]) / L
            noise_seen /= used * trace + (rows_of_y - M)
            if layer and (known.layers - 1 - layer) % CLUSTERS_EVERY == 0:
                for j in range(N):
                    size = rows[POWER, j] + rows[VARIANCE, j]
                    rows[SPARE, j] = size / (size + 9 * used) * (0.1 + rows[P, j])
                    rows[GAIN, j] = max(rows[LAST_SLAB, j], rows[SLAB, j])
                cluster_posterior(
                    around, tree, columns, means[Q], means[TO_LINEAR], rows[VARIANCE],
                    rows[LOG_ODDS], rows[GAIN], rows[SPARE], h, means[OTHER_MEAN],
                    rows[OTHER_ERROR:],
                )  # fmt: skip
            _if_active(rows, L * h)
            count = _features(means, rows, used, inputs, support) + 0.5
            of_group[0], of_group[1] = _feature(whitened + 1e-4), _feature(noise_seen / used + 1e-4)
            of_group[2] = _feature(count / (_total(rows[RHO]) + 0.5))
            of_group[3], of_group[4] = _feature(count / M), _feature(used)
            of_group[5], of_group[6] = math.log(L * h) / 2, layer / max(1, known.layers - 1)
            of_group[7], of_group[8], of_group[9] = known.has_prior, known.estimates_noise, h == 1
            chosen = control(weights, around, of_columns, inputs, of_group, support, work, outputs)
            _denoise_and_damp(means, rows, outputs, L * h, known.has_prior)

            factor = math.exp(3 * math.tanh(chosen[0]))
            if not known.has_prior:
                count, energy = _total(rows[P]) + 0.5, 0.5 * variances[0]
                for j in range(N):
                    energy += (rows[POWER, j] + rows[ERROR, j]) / rows[SQUARES, j]
                rho = math.sqrt(rows[RHO, 0] * count / N) * math.exp(math.tanh(chosen[1]))
                size = math.sqrt(variances[0] * energy / count) * math.exp(math.tanh(chosen[2]))
                for j in range(N):
                    rows[RHO, j], variances[j] = (
                        _within(rho, 0.1 / N, 0.95),
                        _within(size, 1e-12, SLABS[1]),
                    )
            if known.estimates_noise:
                noise_var *= (_within(noise_seen, LEAST_NOISE, 1.0) / noise_var) ** NOISE_STEP

        _vouched(weights, rows, noise_var, inputs, work, outputs)
        np.dot(means[MEAN], around.transposed, fitted)
        missed = 0.0
        for snapshot in range(L):
            residual = x_energy = error = 0.0
            for m in range(M):
                residual += squared(y[snapshot, m] - fitted[snapshot, m])
            for j in range(N):
                to_x = unit / around.norms[j] * (known.rho[j] > 0)
                out.mean[g, snapshot, j] = mean = means[MEAN, snapshot, j] * to_x
                out.variance[g, snapshot, j] = variance = rows[ERROR, j] * to_x * to_x
                out.support[g, snapshot, j] = rows[P, j]
                x_energy, error = x_energy + squared(mean), error + variance
            leeway = _network_leeway(
                energies[0, snapshot], NEAR * error / (x_energy + error + 1e-300)
            )
            allowed = known.chi_square_bound * given_noise[g] + leeway
            out.sound[g, snapshot] = (residual + energies[1, snapshot]) * total <= allowed
            missed += residual / (L * M)
        out.noise_var[g] = noise_var * total
        out.is_crowded[g] = _total(rows[P]) > CROWDED * M or missed > 2 * noise_var


groups = Compiled(_groups)
