"""The solver that runs a network's layers exactly as they were trained.

That is learned VAMP (Borgerding, Schniter and Rangan, 2017). Around the layers, it estimates the
noise and the units of x where the user has not given them.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.residual import explains_y
from unfolded_vamp.core.tensors import energy, inner, power
from unfolded_vamp.likelihoods.base import partially_pooled_noise
from unfolded_vamp.network.calibration import Calibration, gain_of
from unfolded_vamp.network.controller import can_control, is_controlled
from unfolded_vamp.network.inputs import Inputs, in_basis
from unfolded_vamp.network.residual_check import repaired
from unfolded_vamp.network.run import run, run_controlled
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.operators.matrix import Matrix
from unfolded_vamp.priors.base import Prior, unscaled
from unfolded_vamp.priors.bernoulli_gaussian import is_spike_and_slab
from unfolded_vamp.priors.network_prior import NetworkPrior, whitening_of
from unfolded_vamp.priors.unknown_sparsity import UnknownSparsity
from unfolded_vamp.recovery.diagnostics import UNDETERMINED
from unfolded_vamp.recovery.extension import ModelExtension
from unfolded_vamp.recovery.mixtures import LEAST_POOLED
from unfolded_vamp.recovery.problem import Problem
from unfolded_vamp.recovery.solution import Flag, Solution
from unfolded_vamp.recovery.solvers.base import Solver
from unfolded_vamp.recovery.solvers.em_bg_vamp import fit_shared
from unfolded_vamp.storage.checkpoint import load_pretrained

_OTHER_NOISE = 10.0  # times the training's. A network copes with a few times its noise
_NEGLIGIBLE = 1e-4  # of the power of y: a noise that no network feels
# Around the factor that y's power suggests. That one is too small if x is sparser than expected.
_GRID = np.geomspace(1 / 4, 32, 20)
_LEAST_ROWS = 16  # with fewer, the sampler is quick, and its posterior is exact
_EM_STEPS = 5  # from within one step of the grid, these reach the scale to a fraction of the noise


def assumed_noise(model: UnfoldedVAMP, prior: Prior | None, A: Matrix) -> float | None:
    """The training's noise, in the units of A, for a model where no blind fit could find it."""
    if model.likelihood is None and (prior is not None or whitening_of(model.prior) is None):
        return None
    if model.calibration is None:
        raise InputError(
            "This model estimates no noise, and knows none from a training: give noise_var."
        )
    units = 1.0 if model.likelihood is not None else gain_of(A) / model.calibration.gain
    return model.calibration.noise_var * units**2


class Network(Solver):
    """A given prior or a learned one keeps its units. Any other takes those of the data."""

    name = "model"
    takes_matrices = True

    def chunk_size(self, problem: Problem) -> int:
        if (own := problem.settings.model_extension) is not None:
            return own.signals_at_once(problem.M, problem.N)
        return super().chunk_size(problem)

    def solve(self, problem: Problem, earlier: Solution) -> Iterator[Solution]:
        given = problem.settings.prior
        assert problem.settings.model is not None
        model = problem.settings.model.on(problem.y)
        if isinstance(model.prior, ModelExtension):
            yield replace(model.prior.recovered(model, problem), prior=problem.settings.model.prior)
            return
        own = given or model.prior
        A = in_basis(problem.A, model.basis)[0]
        known = model.with_prior(own)
        if is_controlled(known, A, problem.snapshots):
            yield by_controller(known, problem)
            return
        if isinstance(own, UnknownSparsity) or model.basis is not None:
            noise_var = problem.noise_var
            if noise_var is None:
                noise_var = fit_shared(replace(problem, A=A), None).noise_var
            found = _run(model, problem, noise_var, own)
            found.prior = None if isinstance(own, UnknownSparsity) else own
            yield found
            return
        rescales = (
            given is None
            and not isinstance(unscaled(own), NetworkPrior)
            and model.likelihood is None
        )
        factor = factor_by_power(own, problem.x_power) if rescales else 1.0
        solution = None
        if problem.noise_var is not None and not (own.needs_fitting and model.likelihood is None):
            solution = _run(model, problem, problem.noise_var, _rescaled(own, factor))
        if solution is None or (rescales and _mostly_miss_y(problem, solution)):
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
    inputs, network = inputs_of(problem), model.with_prior(prior)
    levels = noise_var.reshape(inputs.shape)
    estimate = run(network, inputs, levels, problem.reading is not None)
    estimate, doubts = repaired(network, inputs, estimate, levels)
    means = estimate.layer_means
    solution = Solution.of(problem, estimate.posterior, noise_var, len(model.layers))
    if estimate.llr is not None:
        solution.llr = estimate.llr.reshape(*solution.mean.shape, -1).to(solution.llr)
    solution.flag(bool(doubts), Flag.AVERAGED)
    solution.flag(inputs.stalled, Flag.NO_FIXED_POINT)
    if means is not None:  # a likelihood has no residual, so the last layers must agree
        moved = energy(means[-1] - means[-2:][0]).flatten()
        solution.flag(~(moved <= solution.variance.sum(-1)), Flag.NO_FIXED_POINT)
    solution.prior = prior
    return solution


def _mostly_miss_y(problem: Problem, solution: Solution) -> bool:
    """Whether over a tenth of the estimates leave y unexplained, as they do in the wrong units."""
    residual, leeway = energy(problem.residual(solution.mean))[:, 0], _NEGLIGIBLE * problem.energies
    return bool(explains_y(residual, problem.M, solution.noise_var, leeway).double().mean() <= 0.9)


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
    solution.flag(unlike & (problem.energies > 0), Flag.OUT_OF_DISTRIBUTION)


class ShippedNetwork(Network):
    """The shipped weights, for signals that share a support, and for those with a known prior.

    Told the prior and the noise, they do as well as the sampler, in a quarter of its time.
    """

    name = "network"

    def can_solve(self, problem: Problem) -> bool:
        settings = problem.settings
        is_told = problem.is_known and problem.M >= _LEAST_ROWS
        if problem.snapshots == 1 and not (is_told and problem.is_coherent):
            return False
        if settings.bands is not None or settings.nonnegative:
            return False
        if problem.reading is not None or settings.max_iter < len(_shipped().layers):
            return False
        if settings.prior is not None and not is_spike_and_slab(settings.prior):
            return False
        if problem.noise_var is not None:
            of_groups = problem.noise_var.view(-1, problem.snapshots)
            if (of_groups != of_groups[:, :1]).any():
                return False
        return can_control(_shipped(), problem.A)

    def solve(self, problem: Problem, earlier: Solution) -> Iterator[Solution]:
        prior = problem.settings.prior
        network = _shipped() if prior is None else _shipped().with_prior(prior)
        yield by_controller(network.on(problem.y), problem)


def by_controller(network: UnfoldedVAMP, problem: Problem) -> Solution:
    """Without the noise, a first pass estimates it for each group. Alike ones then pool theirs."""
    inputs, noise_var = inputs_of(problem), problem.noise_var
    posterior = None
    if noise_var is None:
        posterior, noise_var = _blind(network, inputs)
        if problem.snapshots == 1 and problem.count >= LEAST_POOLED:
            # With a basis, there are no probabilities to count. A quarter of M is typical.
            used = posterior.support_probability.sum(-1, keepdim=True)
            used = used if network.basis is None else torch.full_like(used, problem.M / 4)
            freedom = (problem.M - used).clamp_min(1)
            noise_var = partially_pooled_noise(noise_var, freedom, torch.ones_like(noise_var))
            posterior = None
    if posterior is None or not isinstance(network.prior, UnknownSparsity):
        posterior = run_controlled(network, inputs, noise_var.reshape(inputs.shape))[0].posterior
    return Solution.of(problem, posterior, noise_var, len(network.layers))


def inputs_of(problem: Problem) -> Inputs:
    y = problem.y if problem.reading is None else problem.reading.y
    return Inputs(problem.A, y if len(problem.A.shape) == 3 else y[0]).in_groups(problem.snapshots)


def _blind(network: UnfoldedVAMP, inputs: Inputs) -> tuple[Posterior, Tensor]:
    """The posterior (K, S, N) and the noise (K, S, 1), from y alone."""
    blind = network.with_prior(UnknownSparsity(estimates_noise=True))
    estimate, noises = run_controlled(blind, inputs, 0.0)
    posterior = Posterior(*(part.view(*inputs.y.shape[:2], -1) for part in estimate.posterior))
    return posterior, noises.repeat_interleave(inputs.snapshots, 1)[..., None].to(inputs.y.real)


@cache
def _shipped() -> UnfoldedVAMP:
    with torch.inference_mode(False):
        return load_pretrained()


def factor_by_power(prior: Prior, x_power: float) -> float:
    """The factor that gives x this mean square, or 1 if that is within half a decade."""
    decades = math.log10(x_power / prior.energy or 1) / 2
    if abs(decades) < 0.5:
        return 1.0
    # Near a power of ten, take that: a change of prefix then leaves the digits as they were.
    return 10.0 ** (round(decades) if abs(decades - round(decades)) < 0.3 else decades)


def factor_by_risk(prior: Prior, guess: float, extrinsic: Belief, fitted: Prior) -> float:
    """The plainest factor with which `prior` denoises `extrinsic` about as well as with any.

    Power alone misleads where x is sparser than the prior expects, and an alphabet needs its
    scale exactly. `fitted` is a prior that was fitted to the same data.
    """
    first = 1.0 if prior.needs_fitting else guess
    if not _clearly_worse(
        _denoised(prior, first, extrinsic), fitted.posterior(extrinsic), extrinsic
    ):
        return first
    signal_power = float((power(extrinsic.mean) - 1 / extrinsic.precision).mean())
    middle = math.sqrt(max(signal_power, fitted.energy) / prior.energy)
    factors = [_refined(prior, middle * step, extrinsic) for step in _GRID.tolist()]
    best = min(factors, key=lambda factor: _risk(_denoised(prior, factor, extrinsic), extrinsic))
    reference = _denoised(prior, best, extrinsic)
    for factor in (first, 1.0, 10.0 ** round(math.log10(best))):
        if not _clearly_worse(_denoised(prior, factor, extrinsic), reference, extrinsic):
            return factor
    return best


def _denoised(prior: Prior, factor: float, belief: Belief) -> Posterior:
    scaled = prior.rescaled(factor)
    for _ in range(_EM_STEPS * prior.needs_fitting):
        scaled = scaled.em_update(belief, scaled.posterior(belief))
    return scaled.posterior(belief)


def _refined(prior: Prior, factor: float, belief: Belief) -> float:
    """EM for the factor: the regression of the extrinsic mean on x."""
    for _ in range(_EM_STEPS):
        mean, variance, _ = _denoised(prior, factor, belief)
        along = float(inner(mean * belief.precision, belief.mean).sum())
        total = float(((power(mean) + variance) * belief.precision).sum())
        if along > 0 and total > 0:
            factor *= along / total
    return factor


def _risk(posterior: Posterior, belief: Belief) -> float:
    """Stein's unbiased estimate of the squared error, in units of the belief's variance."""
    terms = power(posterior.mean - belief.mean) + 2 * posterior.variance
    return float((terms * belief.precision - 1).sum())


def _clearly_worse(one: Posterior, other: Posterior, belief: Belief) -> bool:
    """Whether the error more than doubles, beyond three standard errors of the two risks."""
    scatter = 2 * float((power(one.mean - other.mean) * belief.precision).sum()) ** 0.5
    error = float((other.variance * belief.precision).sum())
    return not _risk(one, belief) - _risk(other, belief) <= error + 3 * scatter
