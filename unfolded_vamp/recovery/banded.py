"""The method "bands": entries of one band share a prior and a variance."""

import math

import torch
from torch import Tensor

from unfolded_vamp.recovery import doubts
from unfolded_vamp.recovery.answers import Answers, Doubt, tier
from unfolded_vamp.recovery.band_mixture import BandMixture
from unfolded_vamp.recovery.borrowing import Borrowing
from unfolded_vamp.recovery.iteration import Schedule, iterate
from unfolded_vamp.recovery.picture_prior import PicturePrior
from unfolded_vamp.recovery.scaled import Scaled
from unfolded_vamp.recovery.task import WORKING_POWER, Task, column_energies
from unfolded_vamp.recovery.wiener import solve_wiener

# Imaging operators are far from random, and make the estimates swing: hence the small d. The last
# 0.3% of the variance would take as long again, and gain less than 0.2 dB.
_SCHEDULE = Schedule(d=0.5, tol=3, lenience=30)
_AT_REST = 0.03  # the change of the variance per undamped iteration: 0.07 dB at the largest d
_UNMEASURED = 0.02  # of a band's mean column energy. Pixels missing at random stay above it
_CHUNK_ENTRIES = 2**16  # of x, among which signals borrow


def solve_bands(task: Task) -> Answers:
    S = task.y.shape[1]
    answers = Answers.untried(task)
    answers.doubt[task.energies == 0] = Doubt.NONE
    signals = task.energies.nonzero()[:, 0]
    for chunk in signals.tensor_split(max(1, min(S, math.ceil(S * task.N / _CHUNK_ENTRIES)))):
        if len(chunk):
            answers[chunk] = _with_fallback(task.of(chunk))
            task.request.advance(len(chunk))
    return answers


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
    request = task.request
    bands = request.bands
    basis = request.basis
    assert bands is not None
    # A basis's denoiser needs one variance per band, which equalising would undo.
    scaled = Scaled(task, equalize=basis is None)
    energy = task.N * WORKING_POWER
    mixture: BandMixture | None = None
    if request.prior is None and basis is not None and basis.shifts:
        mixture = PicturePrior(energy, basis, bands)
    elif request.prior is None:
        mixture = BandMixture(energy, bands, request.nonnegative)
    parameters = _Parameters(mixture or request.prior, mixture, scaled)
    scale, to_user = scaled.scales(False)
    point = iterate(scaled.A, scaled.y, scale, parameters, _SCHEDULE._replace(bands=bands), request)

    answers = scaled.answers(point, parameters.noise_var, to_user, "bands")
    answers.nonnegative += request.nonnegative
    doubts.check_posterior(task, answers, False)
    answers.suspect(~point.settled[0], Doubt.UNSETTLED)
    if basis is None and task.A.dense is not None:
        doubts.check_columns(task, answers)
    return answers


def _has_holes(task: Task) -> bool:
    """Whether some of the coarser coefficients go all but unmeasured, unlike their band."""
    bands = task.request.bands
    assert bands is not None
    energies = column_energies(task.A).flatten()
    coarser = bands.spread(bands.sizes) < bands.sizes.max() / 1.5
    return bool((coarser & (energies < _UNMEASURED * bands.pooled(energies))).any())


class _Parameters(Borrowing):
    """Noise and fine detail look much alike, so the likelihood is nearly flat in the noise."""

    haste = 3.0  # plain EM would creep down for hundreds of iterations

    def at_rest(self, error_change: Tensor, noise_change: Tensor, d: Tensor) -> bool:
        """A noise that the estimate no longer feels may drift on."""
        return bool(torch.all(error_change < _AT_REST * d))
