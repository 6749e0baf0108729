"""Effort that rises with need: each method gets the signals that the cheaper ones left in doubt."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_vamp.core.tensors import energy
from unfolded_vamp.network.batch import Batch
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.recovery import doubts
from unfolded_vamp.recovery.answers import METHODS, Answers, Doubt, tier
from unfolded_vamp.recovery.average import fit_pooled, solve_pooled
from unfolded_vamp.recovery.horseshoe import admit_weak_effects
from unfolded_vamp.recovery.mixture import solve_mixture
from unfolded_vamp.recovery.slab_tests import slab_suits
from unfolded_vamp.recovery.structured import solve_structured
from unfolded_vamp.recovery.tail import admit_tail
from unfolded_vamp.recovery.task import Request, Task
from unfolded_vamp.recovery.twins import admit_twins

MOST_SAMPLED = 4096  # N. The Gram matrix then takes 134 MB
MOST_INDIVIDUAL = 1024  # N. A signal then takes some ten seconds
LEAST_SWEEPS = 50  # with fewer, a chain has not forgotten its start
_SAMPLER_WORK = 2**23  # non-zeros² · N, which keeps a signal under a few seconds
_CHUNK_ENTRIES = 2**15  # of x, among which signals borrow: enough, and still near the cache
_FACTOR_ENTRIES = 2**22  # of the N x N factors in a chunk
_UNEVEN_ENERGIES = 3.0  # the deviation of ln ‖y‖². With one prior it is at most about 2.2


class Outcome(NamedTuple):
    """The answers of all B · S signals, and the prior if all of them share one."""

    answers: Answers
    prior: Prior | None
    skipped: Tensor  # whether a signal needed a method that is too costly at this size


@torch.inference_mode()
def climb(batch: Batch, request: Request) -> Outcome:
    if request.bands is not None or request.joint:
        return _by_structure(batch, request)
    fit = None
    if _worth_pooling(batch, request):
        fit = fit_pooled(batch.A, batch.y, request)
        if request.prior is not None:
            request = request._replace(prior=fit.prior)
    fitting = fit is not None and slab_suits(batch, fit, request)
    parts = []
    skipped = []
    for A, y in zip(batch.A.parts(1), batch.y.split(1), strict=True):
        task = Task(A, y, request)
        if fit is not None and (fitting or request.max_iter < LEAST_SWEEPS):
            request.announce("average", y.shape[1])
            answers = solve_pooled(task, fit, alone=len(batch.y) == 1)
            answers.suspect(not fitting, Doubt.ATYPICAL)
        else:
            answers = Answers.untried(task)
        silent = task.energies == 0
        if silent.any() and (request.prior is None or request.prior.components is not None):
            answers[silent] = Answers.untried(task.of(silent))
            answers.doubt[silent] = Doubt.NONE
        skipped.append(_escalate(task, answers))
        if request.max_iter >= LEAST_SWEEPS:
            admit_weak_effects(task, answers)
        admit_tail(task, answers, confirmed=fit is not None and fit.vouches)
        parts.append(answers)
    answers = Answers.joined(parts)
    by_average = answers.method == METHODS.index("average")
    shared = fit is not None and fitting and by_average.double().mean() > 0.5
    return Outcome(answers, fit.prior if fit and shared else request.prior, torch.cat(skipped))


def _by_structure(batch: Batch, request: Request) -> Outcome:
    """Where the structure gives no sound answer, a small problem climbs the ladder without it."""
    parts = []
    for A, y in zip(batch.A.parts(1), batch.y.split(1), strict=True):
        task = Task(A, y, request)
        answers = solve_structured(task)
        unsound = tier(answers.doubt) > request.joint  # a shared support is worth a rough variance
        if unsound.any() and task.N <= MOST_SAMPLED:
            rest = Batch(A, y[:, unsound] if len(A.shape) == 3 else y[0, unsound])
            found = climb(rest, request._replace(bands=None, basis=None, joint=False)).answers
            better = tier(found.doubt) < tier(answers.doubt[unsound])
            answers[unsound.nonzero()[better, 0]] = found[better]
        parts.append(answers)
    answers = Answers.joined(parts)
    return Outcome(answers, request.prior, torch.zeros_like(answers.doubt, dtype=torch.bool))


def _worth_pooling(batch: Batch, request: Request) -> bool:
    """Whether one prior and average variances may do. An open prior is fitted in any case."""
    if request.prior is not None and request.prior.needs_fitting:
        return True
    energies = energy(batch.y).flatten()
    energies = energies[energies > 0]
    if request.nonnegative or (request.prior is None and not len(energies)):
        return False
    if request.prior is None and len(energies) > 1 and energies.log().std() > _UNEVEN_ENERGIES:
        return False
    return not _sample_first(Task(next(batch.A.parts(1)), batch.y[:1], request))


def _escalate(task: Task, answers: Answers) -> Tensor:
    """Improve `answers` in place. Return which signals went without a method that they needed."""
    # If many signals are unlike the pooled parameters, those fit nobody well.
    if (answers.doubt > Doubt.WEAK).double().mean() > 0.25:
        answers.suspect(task.energies > 0, Doubt.ATYPICAL)
    skipped = torch.zeros_like(answers.doubt, dtype=torch.bool)
    if not (answers.doubt > Doubt.WEAK).any():
        return skipped
    order = ("sampled", "mixture") if _sample_first(task) else ("mixture", "sampled")
    for method in (*order, "individual"):
        wanted = _wanted(method, task, answers)
        affordable = _affordable(method, task, answers)
        skipped |= wanted & ~affordable
        signals = (wanted & affordable).nonzero()[:, 0]
        if len(signals):
            task.request.announce(method, len(signals))
            _improve(method, task, answers, signals)
    _admit_twins(task, answers)
    return skipped & (answers.doubt > Doubt.STALLED)


def _wanted(method: str, task: Task, answers: Answers) -> Tensor:
    """The signals whose doubt this method may end."""
    doubt = answers.doubt
    if method == "sampled":
        return doubt > Doubt.STALLED
    if method == "mixture":
        return tier(doubt) > 0 if _sample_first(task) else doubt > Doubt.WEAK
    by_vamp = answers.method != METHODS.index("sampled")
    stuck = by_vamp & ((doubt == Doubt.STALLED) | (doubt >= Doubt.VAGUE))
    return (tier(doubt) > 0) | (stuck & (task.N <= doubts.SMALL))


def _improve(method: str, task: Task, answers: Answers, signals: Tensor) -> None:
    size = _CHUNK_ENTRIES // task.N if method != "individual" else _FACTOR_ENTRIES // task.N**2
    count = math.ceil(len(signals) / max(1, size))
    # Each chunk spans the energies, whatever the order of the signals.
    signals = signals[task.energies[signals].argsort(stable=True)]
    for chunk in (signals[first::count] for first in range(count)):
        if method == "sampled":
            from unfolded_vamp.recovery.sampled import solve_sampled  # Numba is slow to import

            found = solve_sampled(task.of(chunk), answers[chunk], _capacity(task))
        else:
            found = solve_mixture(task.of(chunk), average=method == "mixture")
            task.request.advance(len(chunk))
        earlier = answers[chunk]
        # A mixture includes the slab of "average", whose sound answers have no evidence to weigh.
        superseded = (earlier.method == METHODS.index("average")) & (tier(earlier.doubt) < 2)
        earlier.score[superseded] = -math.inf
        answers[chunk] = earlier.weighed_with(found)


def _can_sample(task: Task) -> bool:
    prior = task.request.prior
    if task.N > MOST_SAMPLED or task.request.max_iter < LEAST_SWEEPS:
        return False
    return (prior is None or prior.components is not None) and task.A.dense is not None


def _sample_first(task: Task) -> bool:
    """Where most columns have a near twin, VAMP's answer would only be distrusted."""
    return doubts.mostly_alike(task) and _can_sample(task)


def _capacity(task: Task) -> int:
    """The most non-zeros to sample. Past 0.7 M, no search finds a support among more columns."""
    findable = task.N if task.N <= task.M else min(task.M, max(16, int(0.7 * task.M)))
    return min(findable, math.isqrt(_SAMPLER_WORK // task.N))


def _affordable(method: str, task: Task, answers: Answers) -> Tensor:
    everyone = torch.ones_like(answers.doubt, dtype=torch.bool)
    if method == "individual":
        return everyone & (task.N <= MOST_INDIVIDUAL and task.A.dense is not None)
    if method == "sampled":
        sure = (answers.support_probability > 0.99).sum(-1) * (tier(answers.doubt) < 2)
        return (sure <= _capacity(task)) & (task.energies > 0) & _can_sample(task)
    return everyone


def _admit_twins(task: Task, answers: Answers) -> None:
    by_vamp = answers.method != METHODS.index("sampled")
    if by_vamp.any() and task.A.dense is not None:
        widened = answers[by_vamp]
        admit_twins(task.A.dense.stack[0], widened.posterior)
        answers[by_vamp] = widened
