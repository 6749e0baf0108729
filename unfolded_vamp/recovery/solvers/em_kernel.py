"""EM-VAMP around the compiled layer. em_vamp.py is the definition, and explains each step."""

import math

import numpy as np

from unfolded_vamp.core.jit import Compiled, jit
from unfolded_vamp.network.backends.kernel import clipped, linear_steps, rest_of_layer
from unfolded_vamp.network.backends.kernel_types import (
    CHANNEL,
    FRESH,
    MATCHED,
    MEAN,
    NONE,
    SIGNAL,
    SUPPORT,
    TO_LINEAR,
    VARIANCE,
    Array,
    Learning,
    Mixture,
    Rules,
    Spectral,
)


@jit
def _median(values: Array) -> float:
    """The lower one, as PyTorch's, by Hoare's selection. NumPy's takes seconds to compile."""
    values = values.copy()
    middle, low, high = (len(values) - 1) // 2, 0, len(values) - 1
    while low < high:
        pivot, i, j = values[middle], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while pivot < values[j]:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        low, high = i if j < middle else low, j if middle < i else high
    return values[middle]


@jit
def _learn_noise(
    noise_var: Array, wanted: Array, freedom: Array, pace: Array, learning: Learning, rules: Rules
) -> None:
    S = len(wanted)
    if learning.shared and S > 1:
        for s in range(S):
            wanted[s] *= learning.sizes[s]
        median, typical, total, count = _median(wanted), _median(pace), 0.0, 0.0
        for s in range(S):
            bound = median * (1 + rules.outlying * math.sqrt(2 / freedom[s])) ** 2
            total += min(wanted[s], bound) * freedom[s]
            count += freedom[s]
        for s in range(S):
            wanted[s] = max(total / count / learning.sizes[s], learning.least_noise[s])
            pace[s] = typical
    for s in range(S):
        noise_var[s] *= clipped(wanted[s] / noise_var[s], (1 / rules.pace, rules.pace)) ** pace[s]


@jit
def _learn_slab(means: Array, prior: Mixture) -> None:
    """As `BernoulliGaussian.em_update`."""
    _, S, N = means.shape
    active = total = 0.0
    for s in range(S):
        for j in range(N):
            active += means[SUPPORT, s, j]
            total += (means[MEAN, s, j] ** 2 + means[VARIANCE, s, j]) / prior.squares[s, j]
    if active > 1e-3 and 0 < total < math.inf:
        rho = min(max(active, 0.1) / (S * N), 1 - 1e-9)
        prior.weights[0, 0, 0], prior.weights[0, 1, 0] = 1 - rho, rho
        prior.variances[0, 1] = total / active


@jit
def _assume_slabs(prior: Mixture, learning: Learning, noise_var: Array) -> Mixture:
    """As `PooledMixture.assume`."""
    grid = learning.grid
    used = 1
    while used < len(grid) and grid[used] > noise_var.min() / 2:
        used += 1
    weights = np.empty((len(noise_var), 1 + used, 1))
    variances = np.zeros((len(noise_var), 1 + used))
    for s in range(len(noise_var)):
        spike = 1.0
        for k in range(used):
            slab = learning.slabs[s, k] / (1 + (noise_var[s] / grid[k]) ** 2)
            spike -= slab
            weights[s, 1 + k, 0], variances[s, 1 + k] = max(slab, 1e-30), grid[k]
        weights[s, 0, 0] = max(spike, 1e-6)
    return Mixture(weights, variances, prior.squares, prior.nonnegative, prior.parts)


@jit
def _em_vamp(
    A: Spectral, z: Array, outside: Array, noise_var: Array, prior: Mixture, means: Array,
    precisions: Array, learning: Learning, rules: Rules, converged: Array, distance: Array,
) -> int:  # fmt: skip
    """`em_vamp.iterate`, in place. Returns the number of iterations.

    Args:
        outside: the energy of each y beyond the range of A.
    """
    _, S, N = means.shape
    M = len(A.U)
    learns_mixture, learns_noise = len(learning.grid) > 0, len(learning.least_noise) > 0
    is_learning = learns_mixture or learns_noise or learning.fits_slab
    parts = np.empty((3, max(prior.variances.shape[1], 1 + len(learning.grid)), N), z.dtype)
    residual, counts = np.empty_like(z), np.zeros_like(learning.slabs)
    d, gap, last_gap = np.full(S, rules.d), np.full(S, math.inf), np.empty(S)
    error, change, ridges = np.zeros(S), np.empty(S), np.empty(S)
    wanted, freedom, pace = np.empty(S), np.empty(S), np.empty(S)
    quiet = False
    for n_iter in range(1, rules.max_iter + 1):
        prior = _assume_slabs(prior, learning, noise_var) if learns_mixture else prior
        for s in range(S):
            ridges[s] = noise_var[s] * rules.e * precisions[TO_LINEAR, s]
        left = linear_steps(A, z, ridges, means, residual, np.bool_(False))
        for s in range(S):
            which = min(s, len(prior.weights) - 1)
            rest_of_layer(
                means, precisions, s, left[s], d[s], rules.e, np.intp(NONE), np.intp(MATCHED),
                prior, which, parts, s, np.intp(FRESH),
            )  # fmt: skip
            last_gap[s], last_error, total = gap[s], error[s], z.dtype.type(0)
            for j in range(N):
                apart = means[CHANNEL, s, j] - means[MEAN, s, j]
                total += apart * apart
            gap[s], error[s] = total, 1 / precisions[SIGNAL, s]
            change[s] = abs(math.log(error[s] / last_error)) / d[s]
            for k in range(counts.shape[1]):
                counts[s, k] = parts[0, 1 + k].sum() if 1 + k < prior.variances.shape[1] else 0

        if is_learning:
            was_quiet = quiet
            quiet = (_median(change) if learning.shared else change.max()) < rules.at_rest
            is_learning = not (quiet and was_quiet) and n_iter < rules.em_share * rules.max_iter
        if is_learning:
            for s in range(S if learns_noise else 0):
                total = z.dtype.type(0)
                for m in range(len(A.w)):
                    total += residual[s, m] * residual[s, m]
                resolved = N * (1 - precisions[TO_LINEAR, s] / precisions[CHANNEL, s])
                freedom[s], pace[s] = max(M - resolved, 1e-9 * M), d[s] * rules.overrelaxation
                squared_residual = ridges[s] ** 2 * total + outside[s]
                wanted[s] = clipped(
                    squared_residual / freedom[s], (learning.least_noise[s], math.inf)
                )
            if learns_noise:
                _learn_noise(noise_var, wanted, freedom, pace, learning, rules)
            if learning.fits_slab:
                _learn_slab(means, prior)
            for s in range(S):
                for k in range(counts.shape[1]):
                    learning.slabs[s, k] = (counts[s, k] + rules.seed) / N
        else:
            count = 0
            for s in range(S):
                distance[s] = gap[s] * precisions[CHANNEL, s] / N
                is_still = distance[s] * d[s] ** 2 < rules.tol and change[s] < rules.steady
                converged[s] = is_still or d[s] == 0
                count += converged[s]
            if count / S >= rules.quorum or n_iter == rules.max_iter:
                break

        for s in range(S):
            new, old = d[s] * precisions[FRESH, s], (1 - d[s]) * precisions[TO_LINEAR, s]
            precisions[TO_LINEAR, s], share = new + old, z.dtype.type(new / (new + old))
            for j in range(N):
                means[TO_LINEAR, s, j] += share * (means[FRESH, s, j] - means[TO_LINEAR, s, j])
            factor = (rules.grow if is_learning else 1.0) if gap[s] <= last_gap[s] else rules.shrink
            waits = converged[s] and not is_learning
            d[s] = 0.0 if waits else clipped(d[s] * factor, (rules.least_d, rules.d))
    return n_iter


em_vamp = Compiled(_em_vamp)
