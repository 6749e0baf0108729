"""The main loop of `recover`: the network's layer, repeated up to a fixed point, with EM."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_vamp.core.bands import Bands
from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.tensors import energy, inner, power
from unfolded_vamp.linalg.lmmse import Fit
from unfolded_vamp.linalg.matrix import Matrix
from unfolded_vamp.network.estimators import Estimators
from unfolded_vamp.network.layer import State, Step, VAMPLayer
from unfolded_vamp.network.output import Output
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.recovery.task import Request

_LAYER = VAMPLayer(damping="none", clipping="matched")
_LEAST_D = 0.1  # below this, a signal would look settled only because it hardly moves
_SHRINK = 0.85  # of d per swing: it halves in four iterations
_GROW = 1.05  # of d otherwise: slower, so that d stays near the largest stable value
_STRAIGHT = 0.9  # the cosine between two gaps that still counts as one direction
_EM_SHARE = 2 / 3  # of the iterations. EM can creep on for ever, and signals need time to settle
_WARY = 60  # iterations with individual variances, in which the support is still being found
_STEADY = 0.05  # the change of the posterior variance in an undamped iteration at a fixed point


class Schedule(NamedTuple):
    """How to iterate."""

    d: float  # the largest damping factor
    max_iter: float = math.inf
    tol: float = 1.0  # times the user's: of the squared gap between the two estimators
    e: float = 1.0
    average: bool = True
    bands: Bands | None = None  # which each have their own average
    quorum: float = 1.0  # the share of signals that must settle
    lenience: float = 1.0  # by how much the last iterate may miss the tolerance, and still count


class Parameters(ABC):
    """The prior and the noise variance (K, S, 1), and the EM that learns what was not given."""

    prior: Prior
    noise_var: Tensor
    learning: bool

    @abstractmethod
    def em_update(self, extrinsic: Belief, posterior: Posterior, fit: Fit, d: Tensor) -> None:
        """One step of EM. It clears `learning` once the parameters are at rest."""


class FixedPoint(NamedTuple):
    """The last iteration, the belief that went into it, and which signals (K, S) had settled."""

    step: Step
    to_linear: Belief
    estimators: Estimators
    settled: Tensor
    n_iter: int


def iterate(
    A: Matrix,
    y: Tensor,
    scale: Tensor,
    parameters: Parameters,
    schedule: Schedule,
    request: Request,
    output: Output | None = None,
) -> FixedPoint:
    """EM-VAMP (Fletcher and Schniter, 2017) for y = A (scale ⊙ x) + n, of the shape (K, S, M)."""
    estimators = Estimators(
        A,
        y,
        parameters.noise_var,
        parameters.prior,
        schedule.average,
        scale,
        schedule.bands,
        output,
    )
    state = State.initial(estimators)
    damping = _Damping(torch.full_like(parameters.noise_var, schedule.d))
    e = y.real.new_tensor(schedule.e)
    max_iter = int(min(schedule.max_iter, request.max_iter))
    tol = schedule.tol * request.tol
    for n_iter in range(1, max_iter + 1):
        request.advance(0)
        # The LMMSE estimate, its extrinsic belief, the denoiser, and the denoiser's extrinsic.
        before = state
        step = _LAYER(before, estimators, damping.d, e)

        # Damping after the clipping: a clipped belief has a wild mean, but then hardly any weight.
        to_linear = step.state.to_linear.damped(damping.d, before.to_linear)
        if not schedule.average and n_iter <= _WARY:
            to_linear = _with_damped_variances(to_linear, before, step, damping.d, e)
        measured = step.state.measured
        if measured is not None and before.measured is not None:
            measured = measured.damped(damping.d, before.measured)
            if output is not None and output.likelihood.scale_free:
                factor = _to_expected_norm(step.posterior, parameters.prior)
                to_linear = to_linear.scaled(factor)
                measured = measured.scaled(factor)
        state = State(to_linear, step.state.signal, measured)

        # At a fixed point, the LMMSE estimate and the denoiser agree in mean and variance.
        gap = step.channel.mean.addcmul(step.posterior.mean, scale, value=-1)
        settled = _agree(gap, before, step, damping.d, tol)
        if not parameters.learning and settled.double().mean() >= schedule.quorum:
            break
        damping.adapt(gap)

        # EM for the prior and the noise.
        parameters.learning &= n_iter < _EM_SHARE * max_iter
        if parameters.learning:
            extrinsic = estimators.about_x(step.to_prior)
            if output is None:
                fit = estimators.linear.fit(A, y, before.to_linear, step.channel)
            else:
                fit = output.fit()
                output.learn(damping.d)
            parameters.em_update(extrinsic, step.posterior, fit, damping.d)
            estimators.prior = parameters.prior
            estimators.noise_var = parameters.noise_var
    if schedule.lenience > 1:
        settled = _agree(gap, before, step, damping.d, tol, schedule.lenience)
    settled &= not estimators.linear.stalled
    return FixedPoint(step, before.to_linear, estimators, settled, n_iter)


def log_evidence(A: Matrix, point: FixedPoint) -> Tensor | None:
    """Expectation propagation's estimate of ln p(y) per signal, if the prior knows its own.

    It is ln Z_linear + ln Z_prior − ln Z_both, where each Z is the integral of a factor times its
    extrinsic belief. Like the sampler's, it leaves out the term −h M ln(π/h), with h = ½ or 1.
    """
    step, to_linear, estimators, *_ = point
    extrinsic = estimators.about_x(step.to_prior)
    by_prior = estimators.prior.log_evidence(extrinsic)
    if by_prior is None:
        return None
    y = estimators.y
    h = 1.0 if y.is_complex() else 0.5
    noise_var = estimators.noise_var
    precision = to_linear.precision
    linear = estimators.linear(to_linear, noise_var)
    by_linear = (
        energy(y - A.forward(linear.mean)) / noise_var
        + (precision * power(linear.mean - to_linear.mean)).sum(-1, keepdim=True)
        + y.shape[-1] * noise_var.log()
        + estimators.linear.log_det(noise_var * precision)
    )
    spread = 1 / precision + 1 / step.to_prior.precision
    overlap = power(step.to_prior.mean - to_linear.mean) / spread
    overlap = overlap + (spread / estimators.squares).log()
    return (by_prior + h * overlap).sum(-1) - h * by_linear[..., 0]


class _Damping:
    """Each signal's d shrinks while its two estimates swing, and recovers while they do not."""

    def __init__(self, largest: Tensor) -> None:
        self.largest = largest
        self.d = largest
        self.gap = torch.zeros_like(largest)
        self.size = torch.full_like(largest, torch.inf)

    def adapt(self, gap: Tensor) -> None:
        size = energy(gap)
        swings = ~(size <= self.size)
        if swings.any():  # a gap that grows along its old direction is progress
            swings &= ~(inner(gap, self.gap) > _STRAIGHT * (size * self.size).sqrt())
        self.d = (self.d * torch.where(swings, _SHRINK, _GROW)).clamp_min(_LEAST_D)
        self.d = self.d.minimum(self.largest)
        self.gap = gap
        self.size = size


def _to_expected_norm(posterior: Posterior, prior: Prior) -> Tensor:
    """Where y shows only the direction of x, nothing else keeps its norm from drifting."""
    mean_square = (power(posterior.mean) + posterior.variance).mean(-1, keepdim=True)
    return (prior.energy / mean_square).sqrt().clamp(0.8, 1.25) ** 0.5


def _with_damped_variances(
    damped: Belief, before: State, step: Step, d: Tensor, e: Tensor
) -> Belief:
    """The same estimate of x, but with the variances averaged in place of the precisions.

    One iteration that finds an entry near zero then does not pin it there (Braunstein, Muntoni,
    Pagnani and Pieropan, arXiv 1904.05777).
    """
    old = before.to_linear.precision.reciprocal()
    precision = old.lerp(step.state.to_linear.precision.reciprocal(), d).reciprocal()
    known = step.to_prior / e
    estimate = damped.damped(0.5 * torch.ones_like(d), known).mean
    return (Belief(estimate, precision + known.precision) - known).clipped()


def _agree(
    gap: Tensor, before: State, step: Step, d: Tensor, tol: float, lenience: float = 1
) -> Tensor:
    precision = step.channel.precision
    if precision.shape[-1] == 1:
        distance = energy(gap) * precision / gap.shape[-1]
        drift = before.signal.precision / step.state.signal.precision
    else:  # in sums, since single entries near zero never quite come to rest
        distance = energy(gap) / precision.reciprocal().sum(-1, keepdim=True)
        old, new = (part.signal.precision.reciprocal() for part in (before, step.state))
        drift = new.sum(-1, keepdim=True) / old.sum(-1, keepdim=True)
    return ((distance < lenience * tol) & ((drift - 1).abs() < lenience**0.5 * _STEADY * d))[..., 0]
