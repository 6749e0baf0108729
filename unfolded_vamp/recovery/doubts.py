"""The checks that decide whether an answer can be trusted, or needs a costlier method."""

import math

import torch
from torch import Tensor

from unfolded_vamp.core.tensors import energy
from unfolded_vamp.likelihoods.gaussian import allowed_misfit
from unfolded_vamp.recovery.answers import Answers, Doubt
from unfolded_vamp.recovery.task import LEAST_NOISE, Task, column_energies

ALIKE = 0.7  # the coherence past which a column explains over half of its neighbour's energy
_NEAR = 0.5  # the coherence past which two neighbours together explain most of a column
VAGUE = 0.25  # of the energy of x: with a larger expected error, the answer is worth a warning
LEAST_BATCH = 8  # signals, whose pooled noise vouches for each of them
_ALL_NOISE = 0.8  # of the energy of y
_LEAST_ROWS = 16  # below this, interference is too far from Gaussian for VAMP
SMALL = 128  # N up to which variances differ enough that individual ones may end a stall
_LOUD = 0.01  # of the energy of y


def vouched_for(noise_var: Tensor, energies: Tensor, M: int) -> Tensor:
    """Whether a signal's noise is that of a batch, most of whose signals stand out of it."""
    healthy = len(energies) >= LEAST_BATCH and (M * noise_var / energies).median() < _ALL_NOISE
    return ((noise_var / noise_var.median()).log().abs() < math.log(2)) & healthy


def check_posterior(task: Task, answers: Answers, vouched: Tensor | bool) -> Tensor:
    """The checks of every method. Returns each signal's misfit.

    Args:
        vouched: whether a batch confirms each signal's noise variance.
    """
    trusted = torch.as_tensor(vouched | (task.request.noise_var is not None))
    misfit = task.misfit(answers.mean)
    noise = answers.noise_var.maximum(LEAST_NOISE * task.energies / task.M)
    # An estimate that is a small part of its own uncertainty off still explains y.
    leeway = 0.03 * answers.variance @ column_energies(task.A).flatten()
    answers.suspect(~(misfit <= allowed_misfit(task.M) * noise + leeway), Doubt.MISFIT)

    check_noise_share(task, answers, trusted)
    check_vague(answers, column_energies(task.A).flatten(), trusted)
    active = answers.support_probability.sum(-1)
    if task.N <= task.M or task.M < _LEAST_ROWS:  # elsewhere such an answer is vague too
        answers.suspect(~trusted & (task.M - active < 1.5), Doubt.NO_SPARE_ROWS)
    return misfit


def check_noise_share(task: Task, answers: Answers, trusted: Tensor | bool) -> None:
    """Whether nearly all of y was taken for a noise that nothing confirms."""
    loud = (task.M * answers.noise_var > _ALL_NOISE * task.energies) & (task.energies > 0)
    answers.suspect(loud & ~torch.as_tensor(trusted), Doubt.ALL_NOISE)


def check_vague(answers: Answers, column_energies: Tensor, vouched: Tensor | bool) -> None:
    """Whether much of x is undetermined, and if so, whether a noise that is known is to blame."""
    error = answers.variance.sum(-1)
    vague = error > VAGUE * (error + energy(answers.mean)[:, 0])
    # On a known support, each entry would have about the noise's variance.
    unavoidable = answers.noise_var * answers.support_probability.sum(-1)
    by_noise = (answers.variance @ column_energies < 10 * unavoidable) & vouched
    answers.suspect(vague, Doubt.WEAK)
    answers.suspect(vague & ~by_noise, Doubt.VAGUE)


def check_fixed_point(
    task: Task, answers: Answers, settled: Tensor, vouched: Tensor | bool
) -> Tensor:
    """The checks of VAMP's answers, whatever their variances. Returns each signal's misfit."""
    misfit = check_posterior(task, answers, vouched)
    answers.suspect(~settled, Doubt.UNSETTLED)
    confirmed = torch.as_tensor(vouched | (task.request.noise_var is not None))
    if task.N <= SMALL:
        seen_error = answers.variance @ column_energies(task.A).flatten()
        unavoidable = answers.noise_var * answers.support_probability.sum(-1)
        answers.suspect(seen_error > 10 * unavoidable, Doubt.STALLED)
        # Or they have been taken for noise, if that is loud and nothing confirms it.
        loud = task.M * answers.noise_var > _LOUD * task.energies
        answers.suspect(loud & ~confirmed & (seen_error > 2 * unavoidable), Doubt.STALLED)
    if task.request.prior is None or task.request.prior.components is not None:
        answers.suspect(task.M < _LEAST_ROWS, Doubt.FEW_ROWS)
        # A wrong neighbour leaves a misfit, which only a noise that is known can expose.
        by_chance = (math.log(task.N) + 2) / (task.h * task.M)  # the squared coherence of random A
        near = _uses_columns_above(task, answers, max(_NEAR, by_chance**0.5))
        answers.suspect(near & ~confirmed, Doubt.NEIGHBOURS)
    # As in an information criterion, an entry must earn its place by the misfit that it removes.
    unexplained = (misfit / task.energies.clamp_min(1e-300)).clamp_min(LEAST_NOISE) / task.M
    price = math.log(task.N * task.M) * answers.support_probability.sum(-1)
    answers.score = (-task.h * task.M * (1 + unexplained.log()) - price).nan_to_num(-math.inf)
    return misfit


def mostly_alike(task: Task) -> bool:
    """Whether most columns have a near twin."""
    return bool(task.A.equalized.matrix.coherence.median() > ALIKE)


def check_columns(task: Task, answers: Answers, limit: float = ALIKE) -> None:
    """A Gaussian belief cannot say "this column or its neighbour", so it is too sure of one."""
    answers.suspect(_uses_columns_above(task, answers, limit), Doubt.ALIKE_COLUMNS)


def _uses_columns_above(task: Task, answers: Answers, coherence: float) -> Tensor:
    columns = task.A.equalized.matrix.coherence > coherence
    return answers.support_probability[:, columns].sum(-1) > 0.5


def check_typical(task: Task, answers: Answers, misfit: Tensor) -> None:
    """Whether each signal has the pooled noise, by a χ² test at 4.5 deviations on either side."""
    spread = 4.5 / math.sqrt(9 * task.h * task.M)  # of the cube root, which is nearly Gaussian
    expected = task.M * answers.noise_var
    absorbed = answers.variance @ column_energies(task.A).flatten()
    too_loud = misfit > (1 + spread) ** 3 * expected
    too_quiet = misfit + absorbed < (1 - spread) ** 3 * expected
    too_quiet &= expected > 100 * LEAST_NOISE * task.energies  # or it is all but noiseless
    answers.suspect(too_loud | too_quiet, Doubt.ATYPICAL)
