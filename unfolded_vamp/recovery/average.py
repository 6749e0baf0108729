"""The method "average": average variances, with one prior and one noise for the whole batch.

It is far the cheapest, and at the Bayes limit where its assumptions hold.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.tensors import energy, narrowed, widened
from unfolded_vamp.linalg.matrix import Matrix
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.bernoulli_gaussian import BernoulliGaussian
from unfolded_vamp.recovery import doubts
from unfolded_vamp.recovery.answers import Answers
from unfolded_vamp.recovery.iteration import FixedPoint, Schedule, iterate
from unfolded_vamp.recovery.pooled import Pooled
from unfolded_vamp.recovery.task import LEAST_NOISE, WORKING_POWER, Request, Task, column_energies

_SAMPLE_SIGNALS = 64  # that EM learns from, at least
_LEAST_ENTRIES = 2**15  # in the sample, which give each parameter to about 3%
_MOST_ENTRIES = 2**21  # past which fewer signals do
_CHUNK_BYTES = 2**18  # of x, so that a chunk stays in cache
_FIRST_LOAD = 0.1  # non-zeros per measurement at the start of EM: safely within VAMP's reach
_FIRST_NOISE = 0.1  # of the power of y. From above, the noise falls as the estimates improve
_LOUD = 1e-5  # of the power of y: under such a noise, the rounding of single precision is lost
_LEARNING = Schedule(d=0.85, max_iter=120, quorum=0.9)  # past these, a mixture is the better bet
_UNDAMPED = Schedule(d=1.0, max_iter=12, quorum=0.9)  # easy signals settle in about six
_DAMPED = Schedule(d=0.8, max_iter=60)  # for the rest


class PooledFit(NamedTuple):
    """Parameters in the user's units, and EM's last iteration on the signals `sample`."""

    prior: Prior
    noise_var: float
    unit: float
    sample: Tensor | None = None
    point: FixedPoint | None = None
    at_rest: bool = True
    vouches: bool = False  # for the noise of each signal

    @property
    def extrinsic(self) -> Belief:
        assert self.point is not None
        return self.point.estimators.about_x(self.point.step.to_prior)

    @property
    def posterior(self) -> Posterior:
        assert self.point is not None
        return self.point.step.posterior

    @property
    def vague(self) -> bool:
        error = self.posterior.variance.sum()
        return not error <= doubts.VAGUE * (error + energy(self.posterior.mean).sum())


def fit_pooled(A: Matrix, y: Tensor, request: Request) -> PooledFit:
    """Estimate what was not given, for y (B, S, M), from a sample that spans its energies."""
    M, N = A.shape[-2:]
    count = max(1, _LEAST_ENTRIES // N, min(_SAMPLE_SIGNALS, _MOST_ENTRIES // N))
    energies = energy(y)[0, :, 0]
    order = energies.argsort(stable=True)
    if energies.any():
        order = order[energies[order] > 0]  # y = 0 says nothing of the noise
    size = min(len(order), max(1, count // len(y)))
    sample = order[((torch.arange(size) + 0.5) * (len(order) / size)).long()]
    A = next(A.parts(1 if size == count else None))
    y = y[: math.prod(A.shape[:-2]), sample]

    y_power = float(energy(y).mean()) / M or 1.0
    x_power = y_power * M / N / float(column_energies(A).mean())
    rho = min(0.5, _FIRST_LOAD * M / N)
    prior = request.prior or BernoulliGaussian(rho, x_power / rho)
    unit = math.sqrt(max(x_power, prior.energy) / WORKING_POWER)
    least_noise = LEAST_NOISE * y_power
    known = request.noise_var is not None
    noise = _FIRST_NOISE * y_power if request.noise_var is None else request.noise_var
    noise = max(noise, least_noise)
    learn_prior = request.prior is None or prior.needs_fitting
    if known and not learn_prior:
        return PooledFit(prior, noise, unit)

    columns, scale, gain = A.equalized
    pooled = Pooled(prior, noise, y, gain * unit, learn_prior, None if known else least_noise)
    point = iterate(columns, y / (gain * unit), scale / unit, pooled, _LEARNING, request)
    energies = energy(y).flatten()
    vouches = bool(doubts.vouched_for(torch.full_like(energies, pooled.noise), energies, M).all())
    return PooledFit(
        pooled.prior, pooled.noise, unit, sample, point, pooled.quiet_steps > 0, vouches
    )


def solve_pooled(task: Task, fit: PooledFit, alone: bool) -> Answers:
    """Iterate all signals with the fitted parameters. `alone`: whether it is the only matrix."""
    answers = Answers.untried(task)
    settled = torch.zeros_like(answers.doubt, dtype=torch.bool)

    def keep(signals: Tensor, point: FixedPoint) -> None:
        posterior = Posterior(*(widened(part[0]) for part in point.step.posterior))
        noise_var = task.y.real.new_full((len(signals),), fit.noise_var)
        answers[signals] = Answers.of(posterior, noise_var, "average", point.n_iter)
        settled[signals] = point.settled[0]

    if alone and fit.sample is not None and fit.point is not None:
        keep(fit.sample, fit.point)
        task.request.advance(int(settled.sum()))
    # Where single precision is too coarse, a signal does not settle, and is left to the next pass.
    loud = task.M * fit.noise_var > _LOUD * float(task.energies.max())
    for single, schedule in ((task.request.single or loud, _UNDAMPED), (False, _DAMPED)):
        size = max(1, _CHUNK_BYTES * (1 + single) // (task.y.element_size() * task.N))
        left = (~settled).nonzero()[:, 0]
        for signals in left.split(size) if len(left) else ():
            keep(signals, _iterate(task.of(signals), fit, schedule, single))
            task.request.advance(int(settled[signals].sum()))

    task.request.advance(int((~settled).sum()))
    misfit = doubts.check_fixed_point(task, answers, settled, fit.vouches)
    doubts.check_columns(task, answers)
    if task.request.noise_var is None:
        doubts.check_typical(task, answers, misfit)
    return answers


def _iterate(task: Task, fit: PooledFit, schedule: Schedule, single: bool) -> FixedPoint:
    columns, scale, gain = task.A.equalized
    size = gain * fit.unit
    y = task.y / size
    scale = scale / fit.unit
    if single and columns.single is not None:
        columns = columns.single
        y = narrowed(y)
        scale = narrowed(scale)
    prior = fit.prior.working_copy(y.dtype, y.device)
    return iterate(columns, y, scale, Pooled(prior, fit.noise_var, y, size), schedule, task.request)
