"""What the user gets: the result, a prior that describes it, and warnings with cause and remedy."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.bands import Bands
from unfolded_vamp.core.tensors import half_dimension, power
from unfolded_vamp.operators.matrix import Matrix
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.bernoulli_gaussian import BernoulliGaussian
from unfolded_vamp.priors.scale_mixture import ScaleMixture, fitted_weights
from unfolded_vamp.recovery.diagnostics import UNDETERMINED
from unfolded_vamp.recovery.mixtures import GRID_RATIO, SCALES
from unfolded_vamp.recovery.settings import Settings
from unfolded_vamp.recovery.solution import Flag, Solution
from unfolded_vamp.recovery.solvers.gibbs import BURN_IN

_MOST_ENTRIES = 2**16  # give each weight of a prior to a few percent
NOT_CONVERGED = Flag.FAILED | Flag.APPROXIMATE | Flag.UNKNOWN_NOISE | Flag.UNFINISHED
_MORE_ROWS = "Take more measurements."
_NOISE = (
    "If you can, give noise_var, which is 0 for exact data: without it, noise and signal cannot "
    "be told apart."
)
_OF_ITERATIONS = Flag.APPROXIMATE | Flag.UNFINISHED | Flag.NO_FIXED_POINT | Flag.LARGE_RESIDUAL
_CAUSES = {
    Flag.UNKNOWN_NOISE: "Nearly all of y was taken for noise, or x uses up the measurements. x may "
    "be too dense or too weak for this matrix, or A may not belong to y.",
    Flag.COHERENT: "Columns of A are so coherent that several supports may fit, and the variances "
    "may be too small. Sampling, which could help, was skipped: it needs a dense A, few non-zeros "
    "and a prior made of Gaussians.",
    Flag.AVERAGED: "Columns of A nearly repeat each other, and the model's average variances "
    "cannot tell them apart.",
    Flag.FEW_ROWS: "There are too few measurements for VAMP's variances to hold.",
    Flag.UNMIXED: "The sampler's chains disagree, or x has too many non-zeros for them.",
    Flag.MISMATCH: "They fit neither the batch's parameters nor their own.",
    Flag.UNFINISHED: "The iteration came near a fixed point, but missed tol.",
    Flag.NO_FIXED_POINT: "The iteration reached no fixed point.",
    Flag.LARGE_RESIDUAL: "They leave more of y unexplained than the noise can.",
    Flag.REFUTED: "A plain fit leaves far less noise than they do, or is far sparser.",
    Flag.OUT_OF_DISTRIBUTION: "y is unlike what the model was trained on.",
    Flag.OTHER_MATRIX: "A is another matrix than the model was trained on.",
}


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


@dataclass(frozen=True)
class Given:
    """What the user has chosen."""

    settings: Settings
    has_noise_var: bool

    @property
    def assumptions(self) -> list[str]:
        """The arguments that `recover` would otherwise have left to the data."""
        settings = self.settings
        chosen = {
            "noise_var": self.has_noise_var,
            "prior": settings.prior is not None,
            "model": settings.model is not None,
            "nonnegative": settings.nonnegative,
            "joint": settings.joint,
        }
        return [name for name, is_given in chosen.items() if is_given]

    @property
    def more_knowledge(self) -> str:
        """What would narrow a posterior that is sound, but wide."""
        unknown = [] if self.has_noise_var else ["noise_var"]
        unknown += ["a prior"] if self.settings.prior is None and not self.settings.model else []
        return f"Give {' or '.join(unknown)}, if you know it." if unknown else _MORE_ROWS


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


def advice(solution: Solution, failed_signals: Tensor, given: Given) -> str:
    """The causes that the flags name, and then each of their remedies once."""
    failed = solution[failed_signals]
    extension = given.settings.extension
    is_cut = int(failed.n_iter.max()) >= given.settings.max_iter
    is_batch = len(failed_signals) > 1 and not given.settings.joint
    own = {} if extension is None else extension.advice
    found = [words for flag, words in own.items() if failed.has(flag).any()]
    found += [
        (cause, _remedy(flag, given, is_cut, is_batch))
        for flag, cause in _CAUSES.items()
        if flag not in own and failed.has(flag).any()
    ]
    causes, remedies = zip(*found, strict=True) if found else ((), ())
    return " ".join([*causes, *dict.fromkeys(remedies)])


def _remedy(flag: Flag, given: Given, is_cut: bool, is_batch: bool) -> str:
    """More iterations help only where they ran out, or were too few for the sampler to start."""
    settings = given.settings
    if flag & _OF_ITERATIONS and settings.model is None:
        default = Settings.max_iter
        if settings.max_iter < default and (is_cut or settings.max_iter < BURN_IN):
            return f"Raise max_iter to its default of {default}."
        if is_cut and flag == Flag.UNFINISHED:
            return f"Raise max_iter above {settings.max_iter}."
    match flag:
        case Flag.UNKNOWN_NOISE if not given.has_noise_var:
            return _NOISE
        case Flag.COHERENT:
            return "Try a coarser grid of columns."
        case Flag.AVERAGED if settings.model is not None and settings.model.controller is None:
            return "Use model=load_pretrained(), which can, or leave the model out."
        case Flag.AVERAGED:
            return "Leave the model out."
        case Flag.UNFINISHED:
            return f"Raise tol above {settings.tol:g}, if a rougher fixed point will do."
        case Flag.MISMATCH if is_batch:
            return "Recover these signals one by one."
        case Flag.NO_FIXED_POINT | Flag.LARGE_RESIDUAL | Flag.MISMATCH | Flag.REFUTED if (
            given.assumptions
        ):
            return f"What you gave may not fit: try without {' or '.join(given.assumptions)}."
        case Flag.REFUTED if settings.basis is None:
            return _NOISE
        case Flag.LARGE_RESIDUAL:
            return "Check that A belongs to y."
        case Flag.OUT_OF_DISTRIBUTION:
            return "Check its units and its noise, train on such signals, or leave the model out."
        case Flag.OTHER_MATRIX:
            return "Train on this one, or leave the model out."
    if settings.basis is None and flag != Flag.FEW_ROWS:
        return "Take more measurements, or a basis in which x is sparser."
    return _MORE_ROWS
