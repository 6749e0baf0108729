"""The checks that decide whether an answer can be trusted, or calls for another solver."""

import math

import torch
from torch import Tensor

from unfolded_vamp.core.residual import DEVIATIONS, NEAR, chi_square_bound, explains_y
from unfolded_vamp.core.tensors import energy, inner
from unfolded_vamp.linalg.probes import signs
from unfolded_vamp.network.residual_check import leeway_of
from unfolded_vamp.operators.matrix import Dense
from unfolded_vamp.recovery.orthogonal_least_squares import extended_bic, sparse_fit
from unfolded_vamp.recovery.problem import CHUNK_ENTRIES, LEAST_NOISE, SAMPLE, Problem
from unfolded_vamp.recovery.solution import DECISIVE, Flag, Solution

_CORRELATED = 0.5  # past which two neighbours together explain most of a column
UNDETERMINED = 0.25  # of the energy of x: a larger expected error is worth a warning
_REFUTED = 2.0  # times a greedy fit's noise. Its choice among columns gains it less than that
_ALL_NOISE = 0.8  # of the energy of y. Chance alone explains much of the rest
_UNCLEAR = 0.1  # of the non-zeros that are uncertain, and of y that is noise: then effects are weak
_MOST_UNLIKE = 0.25  # of the signals. If more are unlike their shared parameters, those suit nobody
_LEAST_ROWS = 16  # below this, interference is too far from Gaussian for VAMP
_STALLED = 10.0  # times the error on a known support. An uncertain support costs about ln N
_POLYNOMIALS = 6  # which follow up to two swings within the record
_ROWS_FOR_DRIFT = 8 * _POLYNOMIALS  # on fewer, the polynomials are no slower than the columns
_SMOOTH = 0.5  # the correlation of neighbouring measurements, below which no drift matters


def diagnose(problem: Problem, solution: Solution, coherence: float | None) -> None:
    """Flag what is wrong with `solution`.

    Args:
        coherence: the most that its solver copes with, if that approximates x by Gaussians.
    """
    unsolved = solution.has(Flag.UNSOLVED)
    if problem.reading is None:
        _check_residual(problem, solution)
    _check_variance(problem, solution)
    if coherence is not None:
        _check_gaussian_beliefs(problem, solution, coherence)
    if solution.prior is not None and problem.settings.model is None and not problem.is_known:
        unlike = solution.has(Flag.FAILED | Flag.MISMATCH | Flag.STALLED | Flag.HIGH_VARIANCE)
        solution.flag(unlike.double().mean() > _MOST_UNLIKE, Flag.MISMATCH)
    if problem.settings.model is None and (weighed := solution.evidence.isfinite()).any():
        solution.flag(weighed & problem.is_collinear, Flag.COLLINEAR)
    solution.flags[unsolved] = Flag.UNSOLVED


def _check_residual(problem: Problem, solution: Solution) -> None:
    M = problem.M
    model = problem.settings.model
    residual = problem.residual(solution.mean)
    squared_residual = energy(residual)[:, 0]
    # A network's clipping bounds leave the root of the floor that an iteration reaches.
    rounding = (LEAST_NOISE if model is None else LEAST_NOISE**0.5) * problem.energies
    leeway = (NEAR if model is None else leeway_of(model.prior)) * problem.in_y(solution.variance)
    leeway += chi_square_bound(1) * rounding
    solution.flag(~explains_y(squared_residual, M, solution.noise_var, leeway), Flag.LARGE_RESIDUAL)
    if problem.noise_var is None:
        _check_noise(problem, solution, (squared_residual - leeway) / M)
        if solution.prior is not None and model is None:
            solution.flag(_has_other_noise(problem, solution, squared_residual), Flag.MISMATCH)

    if problem.settings.bands is None and not problem.settings.has_denoiser:
        _check_whiteness(problem, solution, residual / (squared_residual + leeway).sqrt()[:, None])

    failed = solution.has(Flag.FAILED)
    if failed.any():  # these have no evidence, so an information criterion ranks them
        size = solution.support_probability.sum(-1)
        cost = extended_bic(
            squared_residual + rounding, problem.energies, size, M, problem.N, problem.h
        )
        solution.evidence = torch.where(failed, -cost.nan_to_num(math.inf), solution.evidence)


def _check_whiteness(problem: Problem, solution: Solution, residual: Tensor) -> None:
    """Durbin and Watson's test, for a residual of unit norm, in the order of the rows."""
    correlation = inner(residual[:, 1:], residual[:, :-1])[:, 0]
    share = solution.support_probability.sum(-1) / problem.M
    bar = math.sqrt(2 * math.log(1000 * problem.count) / problem.M)  # errs in one call of 10,000
    if (correlation + share > bar).any():
        # Smooth columns absorb the slow part of any noise. A random sum of those in use shows how
        # much of the correlation they have taken.
        weights = solution.support_probability.view(*problem.y.shape[:2], -1).sqrt()
        weights = weights * (problem.column_energies.rsqrt().nan_to_num(posinf=0))
        mixed = problem.A.forward(weights * signs(1, problem.N, problem.y.dtype, weights.device))
        taken = (inner(mixed[..., 1:], mixed[..., :-1]) / energy(mixed)).flatten().nan_to_num()
        correlation = correlation + share * taken
    solution.flag(correlation > bar, Flag.COLOURED_NOISE)


def _check_noise(problem: Problem, solution: Solution, unexplained: Tensor) -> None:
    """EM has fixed points that take most of y for noise, and a batch agrees on them.

    So the noise is checked by a greedy fit. A noise that many signals share needs only a sample.
    """
    # With few rows, it takes a larger factor to make a clear lead in likelihood.
    factor = max(_REFUTED, math.exp(2 * DECISIVE / (problem.h * problem.M)))
    K = len(problem.y)
    every = torch.arange(problem.count, device=problem.y.device)
    sample = every % (math.ceil(problem.count / SAMPLE) * min(K, SAMPLE // 2)) == 0
    shared = problem.count > SAMPLE and solution.prior is not None
    for wanted in [sample, ~sample] if shared else [every >= 0]:
        for places, part in problem.split(wanted, CHUNK_ENTRIES // problem.N):
            if part.greedy is not None:
                refuted = unexplained[places] > factor * part.greedy.noise_var
                solution.flags[places] |= refuted * int(Flag.REFUTED)
        if not solution.has(Flag.REFUTED).any():
            return


def _has_other_noise(problem: Problem, solution: Solution, squared_residual: Tensor) -> Tensor:
    """Than the one that all signals share, by a χ² test on either side."""
    spread = DEVIATIONS / math.sqrt(9 * problem.h * problem.M)  # of the near-Gaussian cube root
    expected = problem.M * solution.noise_var
    rounding = problem.M * LEAST_NOISE * problem.energies
    too_small = (
        squared_residual + problem.in_y(solution.variance) + rounding < (1 - spread) ** 3 * expected
    )
    return too_small | (squared_residual > (1 + spread) ** 3 * expected + rounding)


def _check_variance(problem: Problem, solution: Solution) -> None:
    """Whether much of x is undetermined, and why."""
    settings = problem.settings
    p = solution.support_probability
    noise_share = problem.M * solution.noise_var / problem.energies
    # A batch shows its noise and its prior. One signal does not.
    batch = problem.count >= SAMPLE
    knows_noise = problem.noise_var is not None or (batch and noise_share.median() < _ALL_NOISE)
    knows_prior = batch or settings.prior is not None or settings.model is not None

    if not knows_noise and settings.model is None:
        used_up = problem.M - p.sum(-1) < 1.5  # under two spare rows
        # Elsewhere the variance tells.
        used_up &= problem.N <= problem.M or problem.M < _LEAST_ROWS or problem.snapshots > 1
        used_up &= not settings.has_denoiser  # which has no support to count
        solution.flag((noise_share > _ALL_NOISE) | used_up, Flag.UNKNOWN_NOISE)

    error = solution.variance.sum(-1)
    undetermined = error > UNDETERMINED * (error + energy(solution.mean)[:, 0])
    by_noise = ~_is_stalled(problem, solution) & bool(knows_noise and knows_prior)
    solution.flag(undetermined & by_noise, Flag.LOW_SNR)
    solution.flag(undetermined & ~by_noise, Flag.HIGH_VARIANCE)

    # Faint entries hide in an unclear support, unless a prior that is known rules them out.
    if not (knows_prior and (solution.prior or settings.prior)):
        unclear = (p * (1 - p)).sum(-1) > _UNCLEAR * p.sum(-1)
        solution.flag(unclear & solution.evidence.isfinite(), Flag.AMBIGUOUS)
        solution.flag(
            unclear & (noise_share > _UNCLEAR) & (problem.M > problem.N), Flag.WEAK_EFFECTS
        )


def _is_stalled(problem: Problem, solution: Solution) -> Tensor:
    """On a known support, each entry would have about the noise's variance."""
    oracle = solution.noise_var * solution.support_probability.sum(-1)
    return problem.in_y(solution.variance) > _STALLED * oracle


def _check_gaussian_beliefs(problem: Problem, solution: Solution, limit: float) -> None:
    """Such a belief cannot say "this column or its neighbour", so it is too sure of one."""
    plain = problem.reading is None and not problem.is_grouped  # or there is nothing better to try
    solution.flag(plain and problem.M < _LEAST_ROWS, Flag.FEW_ROWS)
    solution.flag(_is_stalled(problem, solution), Flag.STALLED)
    support = solution.support_probability.view(*problem.y.shape[:2], -1)
    used = (support.amax((0, 1)) > 0.01).nonzero()[:, 0]  # the others cannot add up to an entry
    coherence = problem.A.equalized.matrix.coherence(used)[..., None]

    def uses_columns_above(level: float) -> Tensor:
        return (support[..., used] @ (coherence > level).to(support)).flatten() > 0.5

    sure = ~solution.has(Flag.WEAK_EFFECTS)
    solution.flag(uses_columns_above(limit) & sure, Flag.COHERENT)
    by_chance = math.sqrt((math.log(problem.N) + 2) / (problem.h * problem.M))  # in a random A
    correlated = uses_columns_above(max(_CORRELATED, by_chance)) & ~solution.has(Flag.COHERENT)
    # Sampling a batch takes long, so there a greedy fit must first find another support as good.
    for places, part in problem.split(
        correlated & (problem.count >= SAMPLE), CHUNK_ENTRIES // problem.N
    ):
        if part.greedy is not None:
            p = solution.support_probability[places]
            other = (p - part.greedy.support.double()).abs().amax(-1) > 0.9
            squared_residual = energy(part.residual(solution.mean[places]))[:, 0]
            cost = extended_bic(squared_residual, part.energies, p.sum(-1), part.M, part.N, part.h)
            correlated[places] = other & (part.greedy.cost < cost + DECISIVE)
    solution.flag(correlated, Flag.CORRELATED)


# A baseline that drifts, and that the estimate has taken for entries of x.
#
# Smooth columns can follow a drift with many small entries. The residual is then white, and no test
# of it can tell. But a few polynomials beside the columns explain y with far fewer entries.


def flag_drift(problem: Problem, solution: Solution) -> None:
    if problem.M < _ROWS_FOR_DRIFT or problem.reading is not None:
        return
    y = problem.y.flatten(0, 1)
    is_smooth = (inner(y[:, 1:], y[:, :-1]) > _SMOOTH * energy(y))[:, 0]
    for places, part in problem.split(is_smooth, CHUNK_ENTRIES // problem.N):
        A = part.A.equalized.matrix.dense
        if A is None or part.greedy is None:
            continue
        times = torch.linspace(-1, 1, part.M, dtype=y.real.dtype, device=y.device)
        polynomials = torch.linalg.qr(torch.linalg.vander(times, N=_POLYNOMIALS)).Q
        wider = torch.cat([A.stack[0], (polynomials * A.norms.max()).to(A.dtype)], 1)
        fit = sparse_fit(Dense(wider), part.y[0])
        drifts = fit.support[:, part.N :].any(-1) & (fit.cost < part.greedy.cost - DECISIVE)
        drifts &= fit.support.sum(-1) < solution.support_probability[places].sum(-1)
        solution.flags[places] |= drifts * int(Flag.DRIFT)
