"""The methods "bands" and "joint": entries that share a prior, and signals that share a support."""

import math

import torch
from torch import Tensor

from unfolded_vamp.core.bands import Bands
from unfolded_vamp.network.output import Output
from unfolded_vamp.recovery import doubts
from unfolded_vamp.recovery.answers import Answers, Doubt, tier
from unfolded_vamp.recovery.band_mixture import BandMixture, JointPrior
from unfolded_vamp.recovery.borrowing import Borrowing
from unfolded_vamp.recovery.iteration import Schedule, iterate
from unfolded_vamp.recovery.picture_prior import PicturePrior
from unfolded_vamp.recovery.scaled import Scaled
from unfolded_vamp.recovery.task import WORKING_POWER, Request, Task, column_energies
from unfolded_vamp.recovery.wiener import solve_wiener

# Imaging operators are far from random, and make the estimates swing: hence the small d. The last
# 0.3% of the variance would take as long again, and gain less than 0.2 dB.
_SCHEDULE = Schedule(d=0.5, tol=3, lenience=30)
_WITHOUT_BANDS = Schedule(d=0.7, lenience=100)
_INDIVIDUAL = Schedule(d=0.4, average=False, lenience=100)
_FACTOR_ENTRIES = 2**25  # of the N x N factors of all signals
_DECISIVE = 4  # signals on one support, which together tell alike columns apart
_HASTE = 3.0  # fine detail looks much like noise, so plain EM would creep down for ever
_AT_REST = 0.03  # the change of the variance per undamped iteration: 0.07 dB at the largest d
_UNMEASURED = 0.02  # of a band's mean column energy. Pixels missing at random stay above it
_CHUNK_ENTRIES = 2**16  # of x, among which signals borrow


def solve_structured(task: Task) -> Answers:
    answers = Answers.untried(task)
    answers.doubt[task.energies == 0] = Doubt.NONE
    for chunk in chunks(task.energies.nonzero()[:, 0], task.N, task.request):
        task.request.announce(_name(task.request), len(chunk))
        answers[chunk] = _with_fallback(task.of(chunk))
        task.request.advance(len(chunk))
    return answers


def chunks(signals: Tensor, N: int, request: Request) -> list[Tensor]:
    """The signals that are iterated together."""
    count = 1 if request.joint else math.ceil(len(signals) * N / _CHUNK_ENTRIES)
    return list(signals.tensor_split(min(count, len(signals)))) if len(signals) else []


def iterate_structured(
    task: Task, scaled: Scaled, method: str, output: Output | None = None
) -> Answers:
    """With the request's bands, basis and joint support, whichever it has."""
    request = task.request
    basis = request.basis
    bands = request.bands or Bands(torch.zeros(task.N, dtype=torch.int64, device=task.y.device))
    energy = task.N * WORKING_POWER
    mixture: BandMixture | None = None
    prior = request.prior
    if prior is None and basis is not None and basis.shifts:
        prior = mixture = PicturePrior(energy, basis, bands, request.joint)
    elif prior is None:
        prior = mixture = BandMixture(energy, bands, request.nonnegative, request.joint)
    elif request.joint:
        prior = JointPrior(prior)
    drifts = request.bands is not None or output is not None
    parameters = (_DriftingNoise if drifts else Borrowing)(prior, mixture, scaled)
    parameters.haste = 1.0 if request.bands is None else _HASTE
    parameters.learning |= output is not None
    scale, to_user = scaled.scales(False)
    schedule = _SCHEDULE._replace(bands=request.bands) if request.bands else _WITHOUT_BANDS
    if request.joint and _needs_individual(task):
        schedule = _INDIVIDUAL
    point = iterate(scaled.A, scaled.y, scale, parameters, schedule, request, output)

    answers = scaled.answers(point, parameters.noise_var, to_user, method)
    answers.nonnegative += request.nonnegative
    answers.suspect(~point.settled[0], Doubt.UNSETTLED)
    decisive = request.joint and len(answers.mean) >= _DECISIVE
    decisive = decisive and not (schedule.average and doubts.mostly_alike(task))
    if basis is None and task.A.dense is not None and not decisive:
        doubts.check_columns(task, answers)
    return answers


def _needs_individual(task: Task) -> bool:
    affordable = task.y.shape[1] * task.N**2 <= _FACTOR_ENTRIES and task.A.dense is not None
    return affordable and task.request.bands is None and doubts.mostly_alike(task)


def _name(request: Request) -> str:
    return "joint" if request.joint else "bands"


def _with_fallback(task: Task) -> Answers:
    request = task.request
    if request.basis is None or request.prior is not None:
        return _solve(task)
    holes = bool(request.basis.shifts) and _has_holes(task)
    answers = Answers.untried(task) if holes else _solve(task)
    failed = tier(answers.doubt) > 1
    if failed.any():
        answers[failed] = solve_wiener(task.of(failed))
    return answers


def _solve(task: Task) -> Answers:
    # A basis's denoiser needs one variance per band, which equalising would undo.
    scaled = Scaled(task, equalize=task.request.basis is None)
    answers = iterate_structured(task, scaled, _name(task.request))
    doubts.check_posterior(task, answers, False)
    return answers


def _has_holes(task: Task) -> bool:
    """Whether some of the coarser coefficients go all but unmeasured, unlike their band."""
    bands = task.request.bands
    assert bands is not None
    energies = column_energies(task.A).flatten()
    coarser = bands.spread(bands.sizes) < bands.sizes.max() / 1.5
    return bool((coarser & (energies < _UNMEASURED * bands.pooled(energies))).any())


class _DriftingNoise(Borrowing):
    """Under fine detail or coarse bins, the noise may drift on where no estimate feels it."""

    def at_rest(self, error_change: Tensor, noise_change: Tensor, d: Tensor) -> bool:
        return bool(torch.all(error_change < _AT_REST * d))
