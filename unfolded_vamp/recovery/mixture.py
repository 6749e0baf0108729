"""The methods "mixture" and "individual": each signal has its own scale, noise and prior.

Both run once for each hypothesis on x, and weigh the results by their evidence.
"""

from itertools import product

import torch
from torch import Tensor

from unfolded_vamp.core.tensors import energy, power
from unfolded_vamp.recovery import doubts
from unfolded_vamp.recovery.answers import Answers, Doubt, tier
from unfolded_vamp.recovery.borrowing import Borrowing, LearnedMixture
from unfolded_vamp.recovery.iteration import Schedule, iterate, log_evidence
from unfolded_vamp.recovery.scaled import Scaled
from unfolded_vamp.recovery.task import WORKING_POWER, Task, column_energies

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
    scaled = Scaled(task)
    mixture = None
    if request.prior is None:
        mixture = LearnedMixture(task.N * WORKING_POWER, scaled.noise_var, task.N, nonnegative)
    parameters = Borrowing(mixture or request.prior, mixture, scaled)
    scale, to_user = scaled.scales(by_column)

    schedule = _AVERAGE if average else _INDIVIDUAL
    if not average and doubts.mostly_alike(task):
        schedule = schedule._replace(e=_FRACTION)
    point = iterate(scaled.A, scaled.y, scale, parameters, schedule, request)

    method = "mixture" if average else "individual"
    answers = scaled.answers(point, parameters.noise_var, to_user, method)
    answers.nonnegative += nonnegative
    answers.by_column += by_column
    vouched = doubts.vouched_for(answers.noise_var, task.energies, task.M)
    doubts.check_fixed_point(task, answers, point.settled[0], vouched)
    doubts.check_columns(task, answers, doubts.ALIKE if average else _INDIVIDUAL_ALIKE)

    evidence = log_evidence(scaled.A, point)
    if evidence is not None:
        evidence = evidence[0] + task.h * task.M * energy(scaled.y).log().flatten()
        if mixture is not None:
            evidence -= _FITTED_WEIGHT * mixture.parameter_count() / len(evidence) ** 0.5
        answers.suspect(~evidence.isfinite(), Doubt.UNSETTLED)
        answers.score = torch.where(tier(answers.doubt) < 2, evidence, answers.score)
    return answers


def _signs_cannot_help(answers: Answers) -> Tensor:
    """Whether a precise answer has an entry that is plainly negative."""
    negative = (answers.mean.real < -5 * answers.variance.sqrt()).any(-1)
    precise = answers.variance.sum(-1) < 0.05 * power(answers.mean).sum(-1)
    return negative & precise & (answers.doubt < Doubt.VAGUE)
