"""The detector's layers and its search, one vector after another, compiled by Numba.

layer.py, guided_search.py and tree_search.py are the definition, and a test holds this file equal
to them. All is in double precision, real or complex. Beliefs are natural parameters here. Weights
of levels have the shape (levels, entries), so that the inner loops run along the entries.
"""

import math

import numpy as np

from unfolded_vamp.core.jit import Compiled, decay, jit, squared
from unfolded_vamp.linalg.lmmse import LinearEstimator
from unfolded_vamp.mimo.guided_search import LEAST_GAIN, START_VARIANCE
from unfolded_vamp.mimo.kernel_types import Searched, Symbols
from unfolded_vamp.mimo.tree_search import LEAST_PRECISION, LEAST_SHARE, TIE_BREAK
from unfolded_vamp.network.backends.kernel_types import Array

_MARGIN = LinearEstimator.margin
_BISECTIONS = 80  # more than it takes to part any two doubles that matter. Equal ones never part


@jit
def _invert(matrix: Array, pivots: Array) -> None:
    """In place, by Gauss and Jordan, for a positive definite matrix.

    Two columns go at once, which halves the passes over the matrix.
    """
    N = len(matrix)
    for k in range(0, N, 2):
        n = min(k + 1, N - 1)  # an odd last column pairs with itself, at no weight
        a, b, c = matrix[k, k].real, matrix[k, n], matrix[n, n].real
        if n == k:
            first, across, second = 1 / a, 0 * b, 0.0
        else:
            determinant = a * c - squared(b)
            first, across, second = c / determinant, -b / determinant, a / determinant
        for j in range(N):
            pivots[0, j] = first * matrix[k, j] + across * matrix[n, j]
            pivots[1, j] = across.conjugate() * matrix[k, j] + second * matrix[n, j]
        pivots[0, n], pivots[1, n] = across, second
        pivots[0, k], pivots[1, k] = first, across.conjugate()
        for i in range(N):
            f, g = matrix[i, k], matrix[i, n]
            for j in range(N):
                matrix[i, j] -= f * pivots[0, j] + g * pivots[1, j]
            matrix[i, n] = -(f * pivots[0, n] + g * pivots[1, n])
            matrix[i, k] = -(f * pivots[0, k] + g * pivots[1, k])
        for j in range(N):
            matrix[n, j] = pivots[1, j]
        for j in range(N):
            matrix[k, j] = pivots[0, j]


@jit
def _linear_estimate(
    gram: Array, matched: Array, e: float, natural: Array, precision: Array,
    covariance: Array, mean: Array, scratch: Array,
) -> None:  # fmt: skip
    """Equation (2) of tree_search.py, under e times the noise."""
    N = len(mean)
    for i in range(N):
        for j in range(N):
            covariance[i, j] = gram[i, j] * (1 / e)
        covariance[i, i] += precision[i]
    _invert(covariance, scratch)
    for j in range(N):
        scratch[0, j] = matched[j] * (1 / e) + natural[j]
    for i in range(N):
        total = 0 * matched[0]
        for j in range(N):
            total += covariance[i, j] * scratch[0, j]
        mean[i] = total


@jit
def _weigh(
    symbols: Symbols,
    log_prior: Array,
    natural: Array,
    precision: Array,
    weights: Array,
    sums: Array,
) -> None:
    """Each entry's probability of each level, under its prior and a Gaussian belief."""
    L, N = weights.shape
    for j in range(N):
        sums[0, j], sums[1, j] = -math.inf, 0.0
    for level in range(L):
        value = 2 * symbols.h * symbols.levels[level]
        square = symbols.h * squared(symbols.levels[level])
        for j in range(N):
            logit = (
                log_prior[level, j] + (natural[j].conjugate() * value).real - precision[j] * square
            )
            weights[level, j] = logit
            sums[0, j] = logit if logit > sums[0, j] else sums[0, j]
    for level in range(L):
        for j in range(N):
            weights[level, j] = decay(sums[0, j] - weights[level, j])
            sums[1, j] += weights[level, j]
    for j in range(N):
        sums[1, j] = 1 / sums[1, j]
    for level in range(L):
        for j in range(N):
            weights[level, j] *= sums[1, j]


@jit
def _moments(levels: Array, weights: Array, j: int) -> tuple[complex, float]:
    mean = 0 * levels[0]
    for level in range(len(levels)):
        mean += weights[level, j] * levels[level]
    variance = 0.0
    for level in range(len(levels)):
        variance += weights[level, j] * squared(levels[level] - mean)
    return mean, variance


@jit
def _write_llrs(labels: Array, weights: Array, llrs: Array, column: int) -> None:
    for j in range(weights.shape[1]):
        for bit in range(labels.shape[1]):
            ones = zeros = LEAST_SHARE
            for level in range(len(labels)):
                ones += labels[level, bit] * weights[level, j]
                zeros += (1 - labels[level, bit]) * weights[level, j]
            llrs[j, bit, column] = ones / zeros  # whose logarithm the caller takes, vectorised


@jit
def _threshold(children: Array, count: int, keep: int, lowest: float, highest: float) -> float:
    """A weight that just `keep` of the first `count` children reach, or a few more if they tie."""
    for _ in range(_BISECTIONS if count > keep else 0):
        middle = lowest + 0.75 * (highest - lowest)  # the weights have a long tail downwards
        reached = 0
        for child in range(count):
            reached += children[child] >= middle
        if reached == keep:
            return middle
        if reached > keep:
            lowest = middle
        else:
            highest = middle
    return lowest


@jit
def _next_entry(
    covariance: Array, precision: Array, place: Array, gains: Array, step: int
) -> tuple[int, float]:
    """Choose an entry, and condition the covariance on it. Returns it, and its variance before."""
    N = len(place)
    entry, most = 0, -1.0
    for j in range(N):
        if place[j] < 0:
            known = max(1 / covariance[j, j].real - precision[j], LEAST_PRECISION)
            known *= 1 + TIE_BREAK * (N - j)
            if known > most:
                entry, most = j, known
    variance = covariance[entry, entry].real
    for j in range(N):
        gains[1, j] = covariance[entry, j]
        gains[0, j] = (place[j] < 0) * covariance[entry, j].conjugate() * (1 / variance)
    place[entry] = step
    for i in range(N):
        if place[i] < 0:
            gain = gains[0, i]
            for j in range(N):
                covariance[i, j] -= gain * gains[1, j]
    return entry, variance


@jit
def _search(
    symbols: Symbols, paths: int, log_prior: Array, natural: Array, precision: Array,
    covariance: Array, means: Array, scratch: Array, work: Array, marginals: Array, place: Array,
) -> tuple[int, int, float]:  # fmt: skip
    """Equation (3) of tree_search.py, from the mean in means[0, 0].

    Returns:
        Which half of `means` holds the paths, how many they are, and the logarithm of the weight
        that survived. Their log weights are in work[0].
    """
    levels, h = symbols.levels, symbols.h
    L, N = marginals.shape
    weights, children, shares = work[0], work[1], work[2]
    weights[0], alive, side, survived = 0.0, 1, 0, 0.0
    for step in range(N):
        entry, variance = _next_entry(covariance, precision, place, scratch, step)
        highest, lowest, scale = -math.inf, math.inf, h / variance
        for level in range(L):
            value = levels[level]
            belief = 2 * (natural[entry].conjugate() * value).real - precision[entry] * squared(
                value
            )
            swap = log_prior[level, entry] - h * belief
            for path in range(alive):
                child = weights[path] + swap - scale * squared(value - means[side, path, entry])
                children[level * alive + path] = child
                highest = child if child > highest else highest
                lowest = child if child < lowest else lowest
        count = L * alive
        total = 0.0
        for child in range(count):
            shares[child] = decay(highest - children[child])
            total += shares[child]
        for level in range(L):
            share = 0.0
            for path in range(alive):
                share += shares[level * alive + path]
            marginals[level, entry] = share / total

        threshold = _threshold(children, count, paths, lowest, highest)
        kept, kept_share = 0, 0.0
        for level in range(L):
            for path in range(alive):
                child = level * alive + path
                if children[child] >= threshold and (kept < paths):
                    move = levels[level] - means[side, path, entry]
                    for j in range(N):
                        means[1 - side, kept, j] = means[side, path, j] + move * scratch[0, j]
                    weights[kept] = children[child] - highest
                    kept_share += shares[child]
                    kept += 1
        survived += math.log(kept_share / total)
        alive, side = kept, 1 - side
    return side, alive, survived


@jit
def _detect(
    gram: Array, matched: Array, energy: Array, prior_llr: Array, symbols: Symbols,
    layers: Array, paths: int, is_soft: bool, found: Searched,
) -> None:  # fmt: skip
    """Fill `found` for each vector. `layers` has a row for each, of d, e and its least variance."""
    B, N = matched.shape
    levels, labels = symbols.levels, symbols.labels
    L, width = len(levels), max(paths, 1)
    least_gain = 0.0
    for level in range(L):
        least_gain += squared(levels[level])
    least_gain = LEAST_GAIN * L / least_gain
    covariance, means = np.empty((N, N), gram.dtype), np.empty((2, width, N), gram.dtype)
    scratch, work = np.empty((2, N), gram.dtype), np.empty((3, L * width))
    natural, known = np.empty(N, gram.dtype), np.empty(N, gram.dtype)
    precision, of_known, sums = np.empty(N), np.empty(N), np.empty((2, N))
    log_prior, weights, listed = np.empty((L, N)), np.empty((L, N)), np.empty((L, N))
    mean = means[0, 0]

    for b in range(B):
        for j in range(N):
            natural[j], precision[j], found.place[b, j] = 0, 0, -1
            for level in range(L):
                logit = 0.0
                for bit in range(labels.shape[1]):
                    logit += labels[level, bit] * prior_llr[b, j, bit]
                log_prior[level, j] = logit
        _weigh(symbols, log_prior, natural, precision, weights, sums)
        for j in range(N):
            first, variance = _moments(levels, weights, j)
            precision[j] = 1 / (variance + START_VARIANCE)
            natural[j] = first * precision[j]

        # The layers, with oNLE damping and matched clipping. One more linear estimate follows them.
        for k in range(len(layers) + 1):
            e = layers[k, 1] if k < len(layers) else 1.0
            _linear_estimate(gram[b], matched[b], e, natural, precision, covariance, mean, scratch)
            for j in range(N):
                of_channel = 1 / covariance[j, j].real
                known[j] = e * (mean[j] * of_channel - natural[j])
                of_known[j] = max(e * (of_channel - precision[j]), LEAST_PRECISION)
            _weigh(symbols, log_prior, known, of_known, weights, sums)
            for j in range(N if k < len(layers) else 0):
                d, of_channel = layers[k, 0], 1 / covariance[j, j].real
                first, variance = _moments(levels, weights, j)
                of_new = max(1 / (variance + layers[k, 2]), of_known[j] + least_gain)
                of_signal = d * of_new + (1 - d) * of_channel
                signal = (d * of_new * first + (1 - d) * of_channel * mean[j]) * (1 / of_signal)
                sharp = max(of_signal, _MARGIN * of_known[j] / e)
                natural[j] = sharp * signal - known[j] * (1 / e)
                precision[j] = max(sharp - of_known[j] / e, LEAST_PRECISION)
        for j in range(N):
            found.precision[b, j] = of_known[j]
        if is_soft:
            _write_llrs(labels, weights, found.odds[b], np.intp(2))

        if paths:
            side, alive, survived = _search(
                symbols, paths, log_prior, natural, precision, covariance, means, scratch, work,
                weights, found.place[b],
            )  # fmt: skip
        else:
            side, alive, survived, work[0, 0] = 0, 1, 0.0, 0.0
            for j in range(N):
                _next_entry(covariance, precision, found.place[b], scratch, j)
                likeliest = 0
                for level in range(L):
                    likeliest = level if weights[level, j] > weights[likeliest, j] else likeliest
                mean[j] = levels[likeliest]
        best, total = 0, 0.0
        for path in range(alive):
            best = path if work[0, path] > work[0, best] else best
        for j in range(N):
            found.best[b, j] = means[side, best, j]
        if not is_soft:
            continue
        _write_llrs(labels, weights, found.odds[b], np.intp(1))

        # Each path's conditional distribution of each entry.
        for path in range(alive):
            work[1, path] = decay(work[0, best] - work[0, path])
            total += work[1, path]
        for j in range(N):
            of_known[j] = gram[b, j, j].real
            for level in range(L):
                listed[level, j] = 0.0
        squared_residual = 0.0
        for path in range(alive):
            share, explained = work[1, path] / total, 0.0
            for i in range(N):
                slope = matched[b, i]
                for j in range(N):
                    slope -= gram[b, i, j] * means[side, path, j]
                explained += (means[side, path, i].conjugate() * (matched[b, i] + slope)).real
                known[i] = slope + of_known[i] * means[side, path, i]
            squared_residual += share * (energy[b] - explained)
            _weigh(symbols, log_prior, known, of_known, weights, sums)
            for level in range(L):
                for j in range(N):
                    listed[level, j] += share * weights[level, j]
        _write_llrs(labels, listed, found.odds[b], np.intp(0))
        found.summary[b, 0], found.summary[b, 1] = survived, symbols.h * squared_residual
        found.summary[b, 2] = 1 / total


detect = Compiled(_detect)
