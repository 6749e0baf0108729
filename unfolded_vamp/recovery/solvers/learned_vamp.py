"""Learned VAMP (Borgerding, Schniter and Rangan, 2017): a network's layers, exactly as trained."""

from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.misfit import allowed_misfit
from unfolded_vamp.core.tensors import energy
from unfolded_vamp.network.backends.choice import run
from unfolded_vamp.network.basis import in_basis
from unfolded_vamp.network.calibration import Calibration, gain_of
from unfolded_vamp.network.routing import is_controlled
from unfolded_vamp.network.soundness import amended
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.operators.matrix import Matrix
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.units import factor_by_power, factor_by_risk
from unfolded_vamp.recovery.diagnostics import UNDETERMINED
from unfolded_vamp.recovery.problem import Problem
from unfolded_vamp.recovery.solution import Flag, Solution
from unfolded_vamp.recovery.solvers.adaptive_vamp import batch_of, by_controller
from unfolded_vamp.recovery.solvers.base import Solver
from unfolded_vamp.recovery.solvers.em_bg_vamp import fit_shared

_OTHER_NOISE = 10.0  # times the training's. A network copes with a few times its noise
_NEGLIGIBLE = 1e-4  # of the power of y: a noise that no network feels


def assumed_noise(model: UnfoldedVAMP, prior: Prior | None, A: Matrix) -> float | None:
    """The training's noise, in the units of A, for a model where no blind fit could find it."""
    if model.likelihood is None and (prior is not None or model.prior.whitening is None):
        return None
    if model.calibration is None:
        raise InputError(
            "This model estimates no noise, and knows none from a training: give noise_var."
        )
    units = 1.0 if model.likelihood is not None else gain_of(A) / model.calibration.gain
    return model.calibration.noise_var * units**2


class LearnedVamp(Solver):
    """A given prior or a learned one keeps its units. Any other takes those of the data."""

    name = "model"
    takes_matrices = True

    def solve(self, problem: Problem, earlier: Solution) -> Iterator[Solution]:
        given = problem.settings.prior
        assert problem.settings.model is not None
        model = problem.settings.model.on(problem.y)
        own = given or model.prior
        A = in_basis(problem.A, model.basis)[0]
        told = model.with_prior(own)
        if is_controlled(told, A, problem.snapshots):
            yield by_controller(told, problem)
            return
        if own.finds_sparsity or model.basis is not None:
            noise_var = problem.noise_var
            if noise_var is None:
                noise_var = fit_shared(replace(problem, A=A), None).noise_var
            found = _run(model, problem, noise_var, own)
            found.prior = None if own.finds_sparsity else own
            yield found
            return
        rescales = given is None and not own.has_own_unit and model.likelihood is None
        factor = factor_by_power(own, problem.x_power) if rescales else 1.0
        solution = None
        if problem.noise_var is not None and not (own.needs_fitting and model.likelihood is None):
            solution = _run(model, problem, problem.noise_var, _rescaled(own, factor))
        if solution is None or (rescales and _mostly_misfits(problem, solution)):
            # A fit that ignores the model keeps the noise right where the data is unlike its prior.
            fit = fit_shared(problem, None)
            if rescales and problem.x_power:
                factor = factor_by_risk(own, factor, fit.point.extrinsic, fit.prior)
            prior = _rescaled(own, factor)
            error = fit.solution.variance.sum()
            if prior.needs_fitting or error > UNDETERMINED * (
                error + energy(fit.solution.mean).sum()
            ):
                fit = fit_shared(problem, prior)
                prior = fit.prior
            solution = _run(model, problem, fit.noise_var, prior)
        calibration = problem.settings.model.calibration
        if calibration is not None and given is None and model.likelihood is None:
            _calibrate(calibration, problem, solution, factor)
        yield solution


def _rescaled(prior: Prior, factor: float) -> Prior:
    return prior if factor == 1 else prior.rescaled(factor)


def _run(model: UnfoldedVAMP, problem: Problem, noise_var: Tensor, prior: Prior) -> Solution:
    batch, network = batch_of(problem), model.with_prior(prior)
    levels = noise_var.reshape(batch.shape)
    estimate = run(network, batch, levels, problem.reading is not None)
    estimate, doubts = amended(network, batch, estimate, levels)
    means = estimate.layer_means
    solution = Solution.of(problem, estimate.posterior, noise_var, len(model.layers))
    if estimate.llr is not None:
        solution.llr = estimate.llr.reshape(solution.llr.shape).to(solution.llr)
    solution.flag(bool(doubts), Flag.AVERAGED)
    solution.flag(batch.stalled, Flag.NO_FIXED_POINT)
    if means is not None:  # a likelihood has no misfit, so the last layers must agree
        moved = energy(means[-1] - means[-2:][0]).flatten()
        solution.flag(~(moved <= solution.variance.sum(-1)), Flag.NO_FIXED_POINT)
    solution.prior = prior
    return solution


def _mostly_misfits(problem: Problem, solution: Solution) -> bool:
    """Whether over a tenth of the estimates leave y unexplained, as they do in the wrong units."""
    allowed = allowed_misfit(problem.M) * solution.noise_var + _NEGLIGIBLE * problem.energies
    return bool((energy(problem.residual(solution.mean))[:, 0] <= allowed).double().mean() <= 0.9)


def _calibrate(calibration: Calibration, problem: Problem, solution: Solution, unit: float) -> None:
    """Hold the data against what the training saw. `unit` is that of x, over the training's."""
    if len(calibration.variances.factors) != problem.N or calibration.is_other_matrix(problem.A):
        solution.flag(True, Flag.OTHER_MATRIX)
        return
    solution.variance = calibration.variances(solution.variance / unit**2) * unit**2
    y_unit = unit * gain_of(problem.A) / calibration.gain
    unlike = calibration.y_range.unlike(problem.y.flatten(0, 1) / y_unit)
    floor = _NEGLIGIBLE * problem.energies.mean() / problem.M
    unlike |= solution.noise_var > _OTHER_NOISE * calibration.noise_var * y_unit**2 + floor
    solution.flag(unlike & (problem.energies > 0), Flag.UNFAMILIAR)
