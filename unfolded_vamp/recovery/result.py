"""What the user gets: the result, one prior that describes it, and the warnings."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.bands import Bands
from unfolded_vamp.core.tensors import half_dimension, power
from unfolded_vamp.operators.matrix import Matrix
from unfolded_vamp.priors.adaptive import GRID_RATIO, SCALES
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.bernoulli_gaussian import BernoulliGaussian
from unfolded_vamp.priors.scale_mixture import ScaleMixture, fitted_weights
from unfolded_vamp.recovery.advice import Given, advice
from unfolded_vamp.recovery.diagnostics import UNDETERMINED
from unfolded_vamp.recovery.solution import Flag, Solution

_MOST_ENTRIES = 2**16  # give each weight of a prior to a few percent
NOT_CONVERGED = Flag.FAILED | Flag.APPROXIMATE | Flag.UNKNOWN_NOISE | Flag.UNFINISHED


@dataclass(frozen=True)
class Recovery:
    """The result of `recover`: NumPy arrays, or tensors if A or y was one.

    Attributes:
        x: the estimate, in the batch shape of y.
        variance: the expected squared error of each entry.
        support_probability: the probability that each entry is not zero.
        noise_var: the mean of what was given, or else of the signals' estimates.
        prior: as given, or else a BernoulliGaussian or ScaleMixture that describes the batch.
        converged: for each signal, whether its solver met `tol` or its own criterion, and the
            answer passed the diagnostics. Where not, x is the best estimate that was found, and
            a warning has given the cause.
        n_iter: the most iterations, or burn-in sweeps, that led to any signal's answer.
        method: the methods that gave the answers, such as "average" or "mixture, sampled".
        coefficients: with a basis, their estimate. `support_probability` and `prior` are then
            about them, while `x` and `variance` are about the flattened image.
        intercept: each signal's offset, with `intercept=True`.
        outlier_probability: for each entry of y, with `likelihood=Outliers()`.
        names: of the entries of x, if A was a DataFrame.
        llr: with a MIMO model, ln P(1) / P(0) for each bit of each entry, along a last axis.
    """

    x: Any
    variance: Any
    support_probability: Any
    noise_var: float
    prior: Prior
    converged: Any
    n_iter: int = 0
    method: str = "average"
    coefficients: Any = None
    intercept: Any = None
    outlier_probability: Any = None
    names: list[str] | None = None
    llr: Any = None


def messages(solution: Solution, given: Given) -> list[str]:
    """The warnings that the diagnostics call for."""
    found = []
    failed = solution.has(NOT_CONVERGED)
    if failed.any():
        causes = advice(solution, failed, given)
        found.append(f"{_listed(failed)} did not converge, and may be wrong. {causes}")
    # A weak signal among stronger ones is undetermined for the noise alone, which is no news.
    weak = solution.has(Flag.LOW_SNR)
    uncertain = (solution.has(Flag.HIGH_VARIANCE) | weak) & ~failed & solution.mean.any(-1)
    if (uncertain & ~weak).any() or 2 * uncertain.sum() > len(uncertain):
        found.append(
            f"For {_listed(uncertain)}, the measurements leave over {UNDETERMINED:.0%} of the "
            "energy of x undetermined: x is too dense or too weak for this matrix, or its columns "
            f"are too coherent. See the variance. {given.more_knowledge}"
        )
    if (drifts := solution.has(Flag.DRIFT)).any():
        found.append(
            f"For {_listed(drifts)}, a baseline that drifts explains y with far fewer entries, so "
            "many small entries of x may be false. Subtract the drift, or add columns for it."
        )
    if (coloured := solution.has(Flag.COLOURED_NOISE) & ~failed & ~drifts).any():
        found.append(
            f"For {_listed(coloured)}, neighbouring residuals are correlated, so the noise is not "
            "white, and the variances are too small. Whiten A and y, or add columns for the drift."
        )
    return found


def summary_prior(solution: Solution, A: Matrix, bands: Bands | None) -> Prior:
    """The scale mixture that EM fits to the posteriors' non-zeros."""
    squares = power(solution.mean) + solution.variance
    scale = None
    if bands is not None and squares.any():
        scale = (bands.pooled(squares.mean(0)) / squares.mean()).clamp_min(1e-30).sqrt()
    elif solution.by_column.mean() > 0.5:
        energies = power(next(A.parts(1)).norms).flatten()
        scale = torch.where(energies > 0, energies.mean() / energies, 1).sqrt()
    squares = squares if scale is None else squares / scale**2
    seen = (solution.support_probability > 1e-6) & (squares > 0)
    if not seen.any():  # y = 0 says nothing
        return BernoulliGaussian(1 / (1 + squares.numel()))
    stride = 1 + int(seen.sum()) // _MOST_ENTRIES
    chances = solution.support_probability[seen][::stride]
    squares = squares[seen][::stride] / chances  # given that the entry is not zero

    grid = squares.max() * GRID_RATIO ** -torch.arange(SCALES).to(squares)
    logits = -half_dimension(solution.mean) * (grid.log()[:, None] + squares / grid[:, None])
    weights = fitted_weights(logits.softmax(0), torch.ones_like(grid), chances)
    used = weights * len(solution.mean) > 1e-3  # of one signal's non-zeros
    used[0] = True
    weights = (weights[used] * solution.support_probability.mean()).clamp_min(1e-12)
    nonnegative = bool((solution.nonnegative > 0.5)[solution.mean.any(-1)].all())
    nonnegative &= not solution.mean.is_complex()
    return ScaleMixture(grid[used], weights, nonnegative, scale).requires_grad_(False)


def _listed(flags: Tensor) -> str:
    places = flags.nonzero()[:, 0].tolist()
    shown = ", ".join(map(str, places[:5])) + (", …" if len(places) > 5 else "")
    return f"{len(places)} of {len(flags)} signals (index {shown})"
