"""The methods "mixture" and "individual": each signal has its own scale, noise and prior.

Both run once for each hypothesis on x, and weigh the results by their evidence.
"""

from itertools import product

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Posterior
from unfolded_vamp.core.tensors import power
from unfolded_vamp.recovery import doubts
from unfolded_vamp.recovery.answers import Answers, Doubt, tier
from unfolded_vamp.recovery.borrowing import Borrowing, LearnedMixture
from unfolded_vamp.recovery.iteration import Schedule, iterate, log_evidence
from unfolded_vamp.recovery.task import LEAST_NOISE, WORKING_POWER, Task, column_energies

_FIRST_NOISE = 0.05  # of the power of y. From above, the noise falls as the estimates improve
# Damped steps are short, and so look nearer to the fixed point than they are: hence the tolerance.
# But a last iterate that wavers by 5% of its variance is as good as a fixed point.
_AVERAGE = Schedule(d=0.7, tol=0.25, lenience=200)
_INDIVIDUAL = _AVERAGE._replace(d=0.4, average=False)  # single variances swing more than their mean
_FRACTION = 2.0  # e, where columns are alike. Elsewhere it only makes the variances too small
_INDIVIDUAL_ALIKE = 0.9  # the coherence up to which individual variances stay honest
_FITTED_WEIGHT = 2.0  # nats that EM gains by chance, or that a sampler pays, per weight in use
_UNEVEN = 2.0  # the ratio of column norms past which the units of x matter to its prior


def solve_mixture(task: Task, average: bool) -> Answers:
    """With average variances, or else with individual ones and the fraction e."""
    request = task.request
    if request.prior is not None:
        return _solve(task, average, False, False)
    signs = [True] if request.nonnegative else [False] if task.y.is_complex() else [False, True]
    answers = Answers.untried(task)
    for nonnegative, by_column in product(signs, unit_hypotheses(task)):
        if nonnegative and _signs_cannot_help(answers).all():
            break
        found = _solve(task, average, nonnegative, by_column)
        answers = answers.weighed_with(found)
        # A hypothesis that reached no fixed point has not been refuted.
        answers.suspect((tier(found.doubt) == 2) & ~_signs_cannot_help(answers), Doubt.STALLED)
    return answers


def unit_hypotheses(task: Task) -> list[bool]:
    """Whether the entries of x are alike in size, or their contributions to y."""
    energies = column_energies(task.A)
    energies = energies[energies > 1e-30 * energies.max()]
    return [False, True] if energies.max() > _UNEVEN**2 * energies.min() else [False]


def _solve(task: Task, average: bool, nonnegative: bool, by_column: bool) -> Answers:
    request = task.request
    columns, relative, gain = task.A.equalized
    relative = relative.expand(1, 1, task.N)
    column_energy = float(power(columns.column_norms()).mean())
    energies = task.energies.view(1, -1, 1)
    x_power = energies / (task.N * column_energy * gain**2)
    if request.prior is not None:
        x_power = x_power.clamp_min(request.prior.energy)
    unit = (x_power / WORKING_POWER).sqrt()
    size = gain * unit
    y = task.y / size

    y_power = task.N * column_energy * WORKING_POWER / task.M
    least_noise = (LEAST_NOISE * energies / task.M / size**2).clamp_min(1e-30 * y_power)
    noise_var = torch.full_like(size, _FIRST_NOISE * y_power)
    if request.noise_var is not None:
        noise_var = (request.noise_var / size**2).maximum(least_noise)
    floor = least_noise if request.noise_var is None else None
    if request.prior is None:
        mixture = LearnedMixture(task.N * WORKING_POWER, noise_var, task.N, nonnegative)
        parameters = Borrowing(mixture, mixture, noise_var, size, floor)
        # A column of zeros has no units, so its entry keeps those of x.
        scale = torch.where(relative > 1e-15, 1.0, relative) if by_column else relative
        to_user = unit * scale / relative
    else:
        parameters = Borrowing(request.prior, None, noise_var, size, floor)
        scale = relative / unit
        to_user = torch.ones_like(unit)

    schedule = _AVERAGE if average else _INDIVIDUAL
    if not average and doubts.mostly_alike(task):
        schedule = schedule._replace(e=_FRACTION)
    point = iterate(columns, y, scale, parameters, schedule, request)

    mean, variance, support = point.step.posterior
    posterior = Posterior((mean * to_user)[0], (variance * to_user**2)[0], support[0])
    noise = (parameters.noise_var * size**2).flatten()
    answers = Answers.of(posterior, noise, "mixture" if average else "individual", point.n_iter)
    answers.nonnegative += nonnegative
    answers.by_column += by_column
    vouched = doubts.vouched_for(noise, task.energies, task.M)
    doubts.check_fixed_point(task, answers, point.settled[0], vouched)
    doubts.check_columns(task, answers, doubts.ALIKE if average else _INDIVIDUAL_ALIKE)

    evidence = log_evidence(columns, point)
    if evidence is not None:
        evidence = evidence[0] + task.h * task.M * (energies / size**2).log().flatten()
        if parameters.mixture is not None:
            evidence -= _FITTED_WEIGHT * parameters.mixture.parameter_count() / len(evidence) ** 0.5
        answers.suspect(~evidence.isfinite(), Doubt.UNSETTLED)
        answers.score = torch.where(tier(answers.doubt) < 2, evidence, answers.score)
    return answers


def _signs_cannot_help(answers: Answers) -> Tensor:
    """Whether a precise answer has an entry that is plainly negative."""
    negative = (answers.mean.real < -5 * answers.variance.sqrt()).any(-1)
    precise = answers.variance.sum(-1) < 0.05 * power(answers.mean).sum(-1)
    return negative & precise & (answers.doubt < Doubt.VAGUE)
