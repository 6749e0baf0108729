"""One Markov chain over supports, with the amplitudes integrated out. Compiled by Numba.

A has unit columns. An active entry j has the variance grid[scale] · units[j],
times σn² if the grid is relative. With its regularisation l = σn² / variance, which the code calls
its ridge, the Gram matrix G and b = Aᴴ y, the chain keeps for the support S:

    C = (G_SS + diag(l))⁻¹     the covariance of the amplitudes, over σn²
    W = C G_S·                 each column's regression on the active ones
    mean = C b_S
    left = diag(G − G_·S W)    the part of each column that the active ones do not explain
    match = b − G_·S mean      each column's correlation with the residual

Adding the column j multiplies the evidence by (l / d)ʰ exp(h |match_j|² / (d σn²)), with
d = left_j + l, and h = ½ or, for complex data, 1. Adding and dropping are rank-one updates.
"""

import math
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.random import Generator
from scipy.special import entr

from unfolded_vamp.core.jit import Compiled, decay

_IN_SPAN = 1e-11  # a column with less left of it is lost in the rounding of the Gram matrix
_NEGLIGIBLE = 60.0  # nats below the best column. No ratio of variances makes up for more
_FIRST_NOISE = 0.1  # of the power of y, for an empty start: the largest entries stand out of it
_CONCENTRATION = 1.0  # of the Dirichlet prior on the scales' weights: a few scales are in use

Array = np.ndarray


class Model(NamedTuple):
    """What a chain presumes of one signal."""

    grid: Array  # (scales,)
    weights: Array  # each scale's probability per entry; empty if they are to be inferred
    units: Array  # (hypotheses, N)
    noise_var: float  # or its floor, if it is to be sampled
    sample_noise: bool
    signs: int  # 0: x is signed; 1: non-negative; 2: either
    capacity: int  # of non-zeros
    h: float
    burn_in: int
    draws: int
    sign_odds: float  # the logarithm of those of a non-negative x, if it may be either
    size: int  # of x, which may have more entries than there are columns to draw from


_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_compiled = numba.njit(**_OPTIONS)


class Regression(NamedTuple):
    """The quantities above, in the first k places of each array that depends on the support."""

    support: Array
    C: Array
    W: Array
    mean: Array
    left: Array
    match: Array


def run(
    columns: Array, G: Array, y: Array, order: Array, model: Model, start: Array, *rest: Any
) -> tuple[Any, ...]:
    """Over the draws: the means of x, |x|² and the support, those of `_run`, and the evidence.

    Args:
        columns: Aᵀ, of the shape (N, M).
        order: the columns to draw from, in a sequence that makes their places irrelevant.
        start: the first support.
        rest: whether the burn-in presumes x ≥ 0, and the random generator.
    """
    # The chain starts from the least-squares fit on `start`, so that it keeps its weakest entries.
    amplitudes = np.linalg.lstsq(columns[start].T, y, rcond=None)[0]
    noise = np.sum(abs(y - amplitudes @ columns[start]) ** 2) / max(1, len(y) - len(start))
    first = (start, abs(amplitudes) ** 2, float(noise if len(start) else _FIRST_NOISE * noise))
    sums = np.zeros((3, len(G)), G.dtype)
    arguments = ((columns, G, y, columns.conj() @ y, order), model, first, *rest, sums)
    log_joint, *means = _cached(*arguments)
    support = sums[2].real.clip(0, 1)
    return sums[0], sums[1].real, support, *means, log_joint + np.sum(entr([support, 1 - support]))


@_compiled
def _run(
    data: Any, model: Model, first: Any, nonnegative: bool, random: Generator, sums: Array
) -> tuple[float, float, float, float, float]:
    """Add the mean, the mean square and the support probability to the three rows of `sums`.

    Returns the means of ln p(y, support), of σn² (geometric), of whether x was non-negative, of
    the index of the units, and of whether the support was at its capacity.
    """
    columns, G, y, b, order = data
    start, start_squares, noise = first
    h, burn_in, sweeps = model.h, model.burn_in, model.draws
    N, M = columns.shape
    L = model.capacity
    C = np.zeros((L, L), G.dtype)
    W = np.zeros((L, N), G.dtype)
    mean = np.zeros(L, G.dtype)
    match = np.zeros(N, G.dtype)
    left = np.zeros(N)
    support = np.zeros(L, np.int64)
    fit = Regression(support, C, W, mean, left, match)
    scales = np.zeros(L, np.int64)
    ridges = np.zeros(L)
    squares = np.zeros(L)
    relative = len(model.weights) == 0
    noise = max(model.noise_var, noise) if model.sample_noise else model.noise_var
    energy = _squared_residual(columns, y, support, mean, 0)
    support_priors = np.zeros(L + 1)
    for size in range(L + 1):
        support_priors[size] = _log_support_prior(model, size)
    hypothesis = 0
    k = min(len(start), L)
    for i in range(k):
        support[i] = start[i]
        squares[i] = start_squares[i]
    log_joint = 0.0
    log_noise = 0.0
    signs = 0.0
    hypotheses = 0.0
    full = 0.0

    for sweep in range(burn_in + sweeps):
        # The scales and the units, given amplitudes that the last sweep drew.
        reference = noise if relative else 1.0
        hypothesis, log_prior = _draw_scales(model, support, squares[:k], reference, random, scales)
        units = model.units[hypothesis]
        per_ridge = noise / reference

        # Factorise afresh, which also ends any drift of the rank-one updates.
        for j in range(N):
            left[j] = G[j, j].real
            match[j] = b[j]
        wanted = k
        k = 0
        log_det = 0.0
        for i in range(wanted):
            j = support[i]
            ridge = per_ridge / (model.grid[scales[i]] * units[j])
            if left[j] + ridge > _IN_SPAN:
                log_det += math.log1p(left[j] / ridge)
                support[k] = j
                scales[k] = scales[i]
                ridges[k] = ridge
                _add(G, fit, k, ridge)
                k += 1

        # The noise.
        squared_residual = _squared_residual(columns, y, support, mean, k)
        penalty = 0.0
        resolved = 0.0
        for i in range(k):
            penalty += ridges[i] * _square(mean[i])
            resolved += 1 - ridges[i] * C[i, i].real
        if sweep >= burn_in:
            log_prior += support_priors[k] + k * math.log(2) * nonnegative
            log_prior += model.sign_odds * (nonnegative and model.signs == 2)
            log_joint += log_prior - h * (
                (squared_residual + penalty) / noise + M * math.log(noise) + log_det
            )
            log_noise += math.log(noise) / sweeps
            signs += nonnegative
            hypotheses += hypothesis
            full += k == L
            for i in range(k):
                sums[0, support[i]] += mean[i] / sweeps
                # Two equal columns can cancel at any size, which would leave the mean unbounded.
                variance = min(noise * C[i, i].real, max(energy, _square(mean[i])))
                sums[1, support[i]] += (_square(mean[i]) + variance) / sweeps
                sums[2, support[i]] += 1 / sweeps
        sampled = noise
        if model.sample_noise:
            total = squared_residual + (penalty if relative else noise * resolved)
            sampled = max(model.noise_var, h * total / random.standard_gamma(h * M))
            noise = sampled if relative else noise  # absolute ridges hold until the next sweep

        # The sign: a non-negative prior is twice as dense at each positive amplitude.
        if model.signs == 2 and sweep >= burn_in // 2:
            positive = True
            for i in range(k):
                positive &= mean[i].real > 0
            nonnegative = positive and random.random() < 1 / (
                1 + math.exp(-model.sign_odds) / 2.0**k
            )

        # The support. Each move frees one entry or none, and then puts one back or none.
        for _ in range(8 + 2 * min(k, L)):
            freed = -1
            if random.random() < 0.5:
                if k == 0:
                    continue
                freed = int(random.random() * k)
                scale = scales[freed]
            elif k < L:
                scale = _draw_new_scale(model, scales, k, random)
            else:
                continue
            others = k - (freed >= 0)
            odds = support_priors[others + 1] - support_priors[others]
            odds += math.log(2) * nonnegative - math.log(others + 1)
            ridge = per_ridge / model.grid[scale]
            j = _draw_column(
                fit, k, freed, ridge, units, noise, odds, nonnegative, h, order, random
            )
            if freed >= 0:
                if j == support[freed]:
                    continue
                _drop(fit, k, freed)
                k -= 1
                support[freed] = support[k]
                scales[freed] = scales[k]
            if j >= 0:
                support[k] = j
                scales[k] = scale
                _add(G, fit, k, ridge / units[j])
                k += 1

        for i in range(k):
            deviation = math.sqrt(noise * max(C[i, i].real, 0.0) / (2 * h))
            along = abs(mean[i]) + deviation * random.standard_normal()
            across = deviation * random.standard_normal() * (2 * h - 1)
            squares[i] = along**2 + across**2
        noise = sampled
    return (
        log_joint / sweeps,
        math.exp(log_noise),
        signs / sweeps,
        hypotheses / sweeps,
        full / sweeps,
    )


@_compiled
def _square(value: Any) -> float:
    return value.real * value.real + value.imag * value.imag


@_compiled
def _squared_residual(columns: Array, y: Array, support: Array, mean: Array, k: int) -> float:
    """From the residual itself: ‖y‖² − bᴴ mean would cancel at a high SNR."""
    total = 0.0
    for m in range(len(y)):
        residual = y[m]
        for i in range(k):
            residual -= mean[i] * columns[support[i], m]
        total += _square(residual)
    return total


@_compiled
def _log_support_prior(model: Model, k: int) -> float:
    """Of one support of size k. Unless rho is given, P(k) falls as 1 / (k + 1): no typical size."""
    N = model.size
    if len(model.weights):
        rho = 0.0
        for weight in model.weights:
            rho += weight
        return k * math.log(rho) + (N - k) * math.log(max(1 - rho, 1e-12))
    return math.lgamma(k + 1) + math.lgamma(N - k + 1) - math.lgamma(N + 1) - math.log(k + 1)


@numba.njit(**_OPTIONS | {"fastmath": {"reassoc"}})  # which lets the sum be vectorised
def _pick(chances: Array, count: int, uniform: float) -> int:
    """An index below `count` in proportion to `chances`."""
    total = 0.0
    for i in range(count):
        total += chances[i]
    total *= uniform
    for i in range(count):
        total -= chances[i]
        if total < 0:
            return i
    return count - 1


@_compiled
def _draw_new_scale(model: Model, scales: Array, k: int, random: Generator) -> int:
    """From the given weights, or else like one of the active entries, or anywhere on the grid."""
    if len(model.weights):
        return _pick(model.weights, len(model.weights), random.random())
    place = random.random() * (k + _CONCENTRATION)
    return scales[int(place)] if place < k else int(random.random() * len(model.grid))


@_compiled
def _draw_scales(
    model: Model, support: Array, squares: Array, reference: float, random: Generator, scales: Array
) -> tuple[int, float]:
    """Fill `scales` entry by entry, under each hypothesis on the units, and keep one of them.

    Returns that hypothesis, and the log prior of its scales plus the entropy of their draw.
    """
    h, k, count = model.h, len(squares), len(model.grid)
    drawn = np.zeros(k, np.int64)
    chances = np.zeros(count)
    logits = np.zeros(count)
    best = -math.inf
    chosen = 0
    chosen_prior = 0.0
    for hypothesis in range(len(model.units)):
        weights = np.zeros(count)
        whole = 0.0
        for c in range(count):
            weights[c] = model.weights[c] if len(model.weights) else _CONCENTRATION / count
            whole += weights[c]
        log_evidence = 0.0
        log_prior = 0.0
        for i in range(k):
            top = -math.inf
            for c in range(count):
                variance = reference * model.grid[c] * model.units[hypothesis, support[i]]
                logits[c] = -h * (math.log(variance) + squares[i] / variance)
                top = max(top, logits[c])
            total = 0.0
            for c in range(count):
                chances[c] = weights[c] / whole * math.exp(logits[c] - top)
                total += chances[c]
            drawn[i] = _pick(chances, count, random.random())
            log_evidence += top + math.log(total)
            log_prior += top + math.log(total) - logits[drawn[i]]
            if not len(model.weights):
                weights[drawn[i]] += 1
                whole += 1
        score = log_evidence - math.log(-math.log(random.random()))  # Gumbel's way to draw
        if score > best:
            best = score
            chosen = hypothesis
            chosen_prior = log_prior
            for i in range(k):
                scales[i] = drawn[i]
    return chosen, chosen_prior


@_compiled
def _draw_column(
    fit: Regression, k: int, freed: int, ridge: float, units: Array, noise: float, odds: float,
    nonnegative: bool, h: float, order: Array, random: Generator,
) -> int:  # fmt: skip
    """The column to put beside the support without `freed`, or −1 for none. Changes no state."""
    support, C, W, mean, left, match = fit
    N = len(left)
    row = max(freed, 0)
    inverse = 1 / C[row, row].real if freed >= 0 else 0.0
    gains = np.empty(N)
    ratios = np.empty(N)
    amplitudes = np.empty(N, W.dtype)
    # Each loop over the columns is free of branches, so that it is vectorised.
    for j in range(N):
        own = ridge / units[j]
        d = max(left[j] + _square(W[row, j]) * inverse, 0.0) + own
        q = match[j] + W[row, j].conjugate() * (mean[row] * inverse)
        reciprocal = 1 / d
        gain = _square(q) * reciprocal * (h / noise) + odds
        gains[j] = gain if d > _IN_SPAN else -math.inf
        ratios[j] = own * reciprocal
        amplitudes[j] = q * reciprocal
    empty = 0.0
    if nonnegative:
        for j in range(N):
            gains[j] = gains[j] if amplitudes[j].real > 0 else -math.inf
    for i in range(k):
        if i == freed:
            continue
        gains[support[i]] = -math.inf
        if nonnegative:
            share = C[i, row] * inverse
            without = (mean[i] - share * mean[row]).real
            if without <= 0:
                empty = -700.0  # chosen only if nothing is feasible
            for j in range(N):
                taken = ((W[i, j] - share * W[row, j]) * amplitudes[j]).real
                gains[j] = gains[j] if without > taken else -math.inf
    top = empty
    for j in range(N):
        top = gains[j] if gains[j] > top else top
    if h != 1:
        for j in range(N):
            ratios[j] = math.sqrt(ratios[j])
    for j in range(N):
        gains[j] = decay(top - gains[j]) * ratios[j] if gains[j] > top - _NEGLIGIBLE else 0.0
    count = len(order)
    chances = np.empty(count + 1)
    for place in range(count):
        chances[place] = gains[order[place]]
    chances[count] = math.exp(empty - top)
    place = _pick(chances, count + 1, random.random())
    return order[place] if place < count else -1


@_compiled
def _add(G: Array, fit: Regression, k: int, ridge: float) -> None:
    """Take in the column support[k]."""
    support, C, W, mean, left, match = fit
    j = support[k]
    N = len(left)
    d = max(left[j], 0.0) + ridge
    new = W[k]
    for n in range(N):
        new[n] = G[j, n]
    for i in range(k):
        overlap = G[j, support[i]]
        for n in range(N):
            new[n] -= overlap * W[i, n]
    mean[k] = match[j] * (1 / d)
    for n in range(N):
        left[n] -= _square(new[n]) * (1 / d)
        match[n] -= new[n].conjugate() * mean[k]
        new[n] *= 1 / d
    for i in range(k):
        C[i, k] = -W[i, j] * (1 / d)
        C[k, i] = C[i, k].conjugate()
    C[k, k] = 1 / d
    for i in range(k):
        regression = W[i, j]
        mean[i] -= regression * mean[k]
        for other in range(k):
            C[i, other] -= regression * C[k, other]
        for n in range(N):
            W[i, n] -= regression * new[n]


@_compiled
def _drop(fit: Regression, k: int, freed: int) -> None:
    """Take out the entry at the place `freed`, and move the last one there."""
    _, C, W, mean, left, match = fit
    N = len(left)
    inverse = 1 / C[freed, freed].real
    old = W[freed]
    for n in range(N):
        left[n] += _square(old[n]) * inverse
        match[n] += old[n].conjugate() * mean[freed] * inverse
    for i in range(k):
        if i != freed:
            share = C[i, freed] * inverse
            mean[i] -= share * mean[freed]
            for other in range(k):
                C[i, other] -= share * C[freed, other]
            for n in range(N):
                W[i, n] -= share * old[n]
    last = k - 1
    mean[freed] = mean[last]
    for n in range(N):
        old[n] = W[last, n]
    for i in range(k):
        C[freed, i] = C[last, i]
    for i in range(k):
        C[i, freed] = C[i, last]


_cached = Compiled(_run)
