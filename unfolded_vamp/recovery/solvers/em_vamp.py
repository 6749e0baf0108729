"""EM-VAMP (Fletcher and Schniter, 2017): the network's layer, repeated up to a fixed point.

Every solver that is VAMP runs this loop, with its own prior and its own kind of variances.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_vamp.core import backend
from unfolded_vamp.core.bands import Bands
from unfolded_vamp.core.belief import Belief
from unfolded_vamp.core.residual import NEAR
from unfolded_vamp.core.tensors import energy, half_dimension, power
from unfolded_vamp.likelihoods.base import OUTLYING, partially_pooled_noise, pooled_noise
from unfolded_vamp.network.backends.kernel_types import Rules
from unfolded_vamp.network.estimators import Estimators
from unfolded_vamp.network.layer import VAMPLayer
from unfolded_vamp.network.output import Output
from unfolded_vamp.network.state import State, Step
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.recovery.mixtures import LEAST_POOLED, SEED, GridMixture
from unfolded_vamp.recovery.problem import Problem, Scaled
from unfolded_vamp.recovery.solution import Flag, Solution
from unfolded_vamp.recovery.solvers.em_compiled import Ending, covered_prior, iterate_compiled

_KERNEL = "unfolded_vamp.recovery.solvers.em_kernel:em_vamp"
_LAYER = VAMPLayer(damping="none", clipping="matched")
_LEAST_D = 0.1  # below this, a signal would seem converged only because it hardly moves
_SHRINK = 0.85  # of d per swing: it halves in four iterations
_GROW = 1.05  # of d otherwise: slower, so that d stays near the largest stable value
_EM_SHARE = 2 / 3  # of the iterations. EM can creep on for ever, and signals need time to converge
_STEADY = 0.05  # the change of the posterior variance in an undamped iteration at a fixed point
_AT_REST = 0.03  # the same, where EM stops. The estimated noise has an error of over 10% anyway
_SMALL_BATCH = 16  # signals, which all come to rest together within some thirty iterations
_RESTLESS = 0.3  # of a larger batch keep moving by a few percent, for as long as EM goes on
_PACE = 3.0  # the most that the noise changes in an iteration, so that the estimates can follow


class Schedule(NamedTuple):
    """How to iterate."""

    d: float  # the largest damping factor
    max_iter: float = math.inf
    average: bool = True
    e: float = 1.0
    bands: Bands | None = None  # which each have their own average
    quorum: float = 1.0  # the share of signals that must converge
    overrelaxation: float = 1.0  # the exponent on each EM step of the noise


@dataclass
class Parameters:
    """The prior and the noise variance (K, S, 1), and the EM that learns what was not given.

    Attributes:
        mixture: the prior, if it learns in place.
        fits_prior: whether any other prior is to be learned.
        shared: whether all signals have one noise.
        least_mean_noise: what is known of the signals' mean noise, in the problem's units.
    """

    scaled: Scaled
    prior: Prior
    mixture: GridMixture | None = None
    fits_prior: bool = False
    shared: bool = False
    least_mean_noise: float = 0.0

    def __post_init__(self) -> None:
        self.noise_var = self.scaled.noise_var
        if self.shared and self.scaled.least_noise is not None:
            squares = self.scaled.size**2
            self.noise_var = (self.noise_var * squares).mean() / squares

    @property
    def are_open(self) -> bool:
        return self.fits_prior or self.mixture is not None or self.scaled.least_noise is not None

    def em_update(self, before: Belief, step: Step, estimators: Estimators, pace: Tensor) -> None:
        """After a layer has turned `before` into `step`. The estimators get the new values."""
        scaled = self.scaled
        if scaled.least_noise is not None:
            if estimators.output is None:
                fit = estimators.linear.fit(scaled.A, scaled.y, before, step.channel)
            else:
                fit = estimators.output.fit()
            # MacKay's form of the update has the fixed points of EM, and reaches them sooner.
            wanted = (energy(fit.residual) / fit.freedom).maximum(scaled.least_noise)
            if self.shared and wanted.numel() > 1:
                wanted = pooled_noise(wanted * scaled.size**2, fit.freedom) / scaled.size**2
                pace = pace.median()
            elif wanted.numel() >= LEAST_POOLED:
                wanted = partially_pooled_noise(wanted, fit.freedom, scaled.size**2)
            if self.least_mean_noise:
                mean = (wanted * scaled.size**2).mean()
                wanted = wanted * (self.least_mean_noise / mean).clamp_min(1)
            factor = (wanted.maximum(scaled.least_noise) / self.noise_var).clamp_(1 / _PACE, _PACE)
            self.noise_var = estimators.noise_var = self.noise_var * factor**pace
        if self.mixture is not None:
            self.mixture.learn(self.noise_var)
        elif self.fits_prior:
            updated = self.prior.em_update(estimators.about_x(step.to_prior), step.posterior)
            self.prior = estimators.prior = updated


class FixedPoint(NamedTuple):
    """The last iteration, the belief that went into it, and its estimators."""

    step: Step
    to_linear: Belief
    estimators: Estimators

    @property
    def extrinsic(self) -> Belief:
        """x plus Gaussian noise, as the denoiser saw it."""
        return self.estimators.about_x(self.step.to_prior)


def iterate(
    problem: Problem,
    parameters: Parameters,
    schedule: Schedule,
    by_column: bool = False,
    output: Output | None = None,
) -> tuple[Solution, FixedPoint]:
    """Iterate until a step moves the estimate by less than `tol` of its variance."""
    scaled = parameters.scaled
    scale, to_problem = scaled.scales(by_column)
    estimators = Estimators(
        scaled.A, scaled.y, parameters.noise_var, parameters.prior,
        schedule.average, scale, schedule.bands, output,
    )  # fmt: skip
    step, to_linear, n_iter, converged, distance = _fastest(
        problem, parameters, schedule, estimators
    )
    posterior = step.posterior if scaled.in_own_units else step.posterior.scaled(to_problem)
    noise_var = parameters.noise_var * scaled.size**2
    solution = Solution.of(problem, posterior, noise_var, n_iter)
    near = converged | (distance < NEAR)
    solution.flag((near & ~converged).flatten(), Flag.UNFINISHED)
    solution.flag(~near.flatten() | estimators.linear.stalled, Flag.NO_FIXED_POINT)
    solution.by_column += by_column
    return solution, FixedPoint(step, to_linear, estimators)


def _fastest(
    problem: Problem, parameters: Parameters, schedule: Schedule, estimators: Estimators
) -> Ending:
    """The loop below, or the compiled kernel in its place."""
    prior = None if backend.chosen() == "torch" else covered_prior(estimators, parameters)
    if prior is None:
        return _loop(problem, parameters, schedule, estimators)
    rules = Rules(
        float(schedule.d), float(schedule.e), float(schedule.overrelaxation),
        float(schedule.quorum), _max_iter(problem, schedule), problem.settings.tol,
        _LEAST_D, _SHRINK, _GROW, _EM_SHARE, _STEADY, _AT_REST, _PACE, OUTLYING, SEED,
    )  # fmt: skip
    problem.settings.advance()
    backend.note_backend("numba")
    return iterate_compiled(backend.kernel(_KERNEL), estimators, parameters, prior, rules)


def _loop(
    problem: Problem, parameters: Parameters, schedule: Schedule, estimators: Estimators
) -> Ending:
    state = State.initial(estimators)
    d = torch.full_like(parameters.noise_var, schedule.d)
    gap = torch.full_like(d, torch.inf)
    e = estimators.y.real.new_tensor(schedule.e)
    max_iter = _max_iter(problem, schedule)
    output, scale = estimators.output, estimators.scale
    assert scale is not None
    learning = parameters.are_open or output is not None
    error = torch.zeros_like(parameters.noise_var)
    quiet = False
    for n_iter in range(1, max_iter + 1):
        problem.settings.advance()
        before = state
        step = _LAYER(before, estimators, d, e)
        state = _damped(step, before, d, estimators)

        # At a fixed point, the LMMSE estimate and the denoiser agree, and the variance is steady.
        last_gap, last_error = gap, error
        gap = energy(step.channel.mean.addcmul(step.posterior.mean, scale, value=-1))
        error = _mean_variance(step.state.signal)
        change = (error / last_error).log_().abs_().div_(d)
        if learning:
            was_quiet = quiet  # one quiet step may be a turning point
            quiet = (
                float(change.median() if parameters.shared else _typical_largest(change)) < _AT_REST
            )
            learning = not (quiet and was_quiet) and n_iter < _EM_SHARE * max_iter
        if learning:
            parameters.em_update(before.to_linear, step, estimators, d * schedule.overrelaxation)
            if output is not None:
                output.learn(d)
        else:
            distance = gap / (problem.N * _mean_variance(step.channel))
            converged = (distance * d**2 < problem.settings.tol) & (change < _STEADY) | (d == 0)
            if converged.double().mean() >= schedule.quorum:
                break

        # d shrinks while the gap grows. Once EM has stopped, it no longer recovers, so that a
        # cycle dies down; and a signal that has converged waits for the others.
        factor = torch.where(gap <= last_gap, _GROW if learning else 1.0, _SHRINK)
        d = (d * factor).clamp_(_LEAST_D, schedule.d)
        d = d if learning else d * ~converged

    return Ending(step, before.to_linear, n_iter, converged, distance)


def _typical_largest(change: Tensor) -> Tensor:
    """The largest change, or in a large batch the largest among most of the signals.

    Pooling passes each signal's change on to the others, so that some of many are always moving.
    """
    moving = int(_RESTLESS * change.numel()) if change.numel() > _SMALL_BATCH else 0
    return change.flatten().kthvalue(change.numel() - moving).values


def _max_iter(problem: Problem, schedule: Schedule) -> int:
    return int(min(schedule.max_iter, problem.settings.max_iter))


def log_evidence(point: FixedPoint) -> Tensor | None:
    """Expectation propagation's estimate of ln p(y) per signal, if the prior knows its own.

    It is ln Z_linear + ln Z_prior − ln Z_both, where each Z is the integral of a factor times its
    extrinsic belief. Like the sampler's, it leaves out the term −h M ln(π/h), with h = ½ or 1.
    """
    step, to_linear, estimators = point
    by_prior = estimators.prior.log_evidence(point.extrinsic)
    if by_prior is None:
        return None
    y = estimators.y
    h = half_dimension(y)
    noise_var = estimators.noise_var
    precision = to_linear.precision
    linear = estimators.linear(to_linear, noise_var)
    by_linear = (
        energy(y - estimators.A.forward(linear.mean)) / noise_var
        + (precision * power(linear.mean - to_linear.mean)).sum(-1, keepdim=True)
        + y.shape[-1] * noise_var.log()
        + estimators.linear.log_det(noise_var * precision)
    )
    spread = 1 / precision + 1 / step.to_prior.precision
    overlap = power(step.to_prior.mean - to_linear.mean) / spread
    overlap = overlap + (spread / estimators.squares).log()
    return ((by_prior + h * overlap).sum(-1) - h * by_linear[..., 0]).flatten()


def _mean_variance(belief: Belief) -> Tensor:
    variance = belief.precision.reciprocal()
    return variance if variance.shape[-1] == 1 else variance.mean(-1, keepdim=True)


def _damped(step: Step, before: State, d: Tensor, estimators: Estimators) -> State:
    """Damping after the clipping: a clipped belief has a wild mean, but then hardly any weight."""
    to_linear = step.state.to_linear.damped(d, before.to_linear)
    measured = step.state.measured
    if measured is not None and before.measured is not None:
        measured = measured.damped(d, before.measured)
        if estimators.output is not None and estimators.output.likelihood.scale_free:
            # y shows only the direction of x, so nothing else keeps its norm from drifting.
            mean, variance, _ = step.posterior
            mean_square = (power(mean) + variance).mean(-1, keepdim=True)
            factor = (estimators.prior.energy / mean_square).clamp(1 / _PACE, _PACE) ** (d / 2)
            to_linear = to_linear.scaled(factor)
            measured = measured.scaled(factor)
    return State(to_linear, step.state.signal, measured)
