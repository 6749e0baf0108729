"""Entries that are too small to be seen one by one, and together look just like noise.

With fewer measurements than entries, no evidence tells such a tail from noise, and every method
takes it for noise. But the entries that do stand out hint at it: in a compressible signal they
crowd toward the noise, and in a sparse one they do not.
"""

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief
from unfolded_vamp.core.tensors import power
from unfolded_vamp.recovery.answers import METHODS, Answers
from unfolded_vamp.recovery.task import LEAST_NOISE, Task, column_energies

_VISIBLE = 4.0  # an estimate's energy over its noise. The denoiser shrinks three deviations to this
_FAINT = 100.0  # the same, up to which an entry counts as near the noise
# If the n-th largest entry falls as 1/n, the unseen ones hold 13 noise variances per faint one.
# That law is no more likely than a sparse x, so half of it is assumed.
_UNSEEN_PER_FAINT = 6.5
_HEDGE = 0.12  # of the noise: were all of it a tail, the error stays within ten times the variance
_MOST = 0.5  # of the noise, for the same reason


def admit_tail(task: Task, answers: Answers, confirmed: bool) -> None:
    """Give the likely share of the noise back to x: to its estimate, and to its variance.

    Args:
        confirmed: whether a batch has shown that the answers of "average" have no tail.
    """
    if task.M >= task.N or task.request.noise_var is not None or task.request.prior is not None:
        return
    norms = column_energies(task.A).flatten()
    noisy = task.M * answers.noise_var > 100 * LEAST_NOISE * task.energies  # or it is rounding
    signals = noisy & ~((answers.method == METHODS.index("average")) & confirmed)
    if not signals.any():
        return
    found = answers[signals]
    noise_var = found.noise_var[:, None]
    share, visible = _tail_share(task.M, power(found.mean) * norms / noise_var)
    if not (share.any() or (visible <= 2).any()):
        return

    # The LMMSE estimate of the tail from the residual, on equalised columns.
    columns, relative, gain = task.A.equalized
    tail = share * noise_var * task.M / norms.sum()
    residual = (task.y[:, signals] - task.A.forward(found.mean[None])) / gain
    unknown = Belief(
        torch.zeros_like(found.mean)[None],
        tail.clamp_min(1e-12 * noise_var / gain[0] ** 2).reciprocal()[None],
    )
    estimate = columns.estimator(residual, True)(unknown, (1 - share) * noise_var / gain**2)
    # It is as large in each entry of x, or else in each contribution to y.
    relative = relative[0].where(relative[0] > 1e-15, torch.inf)
    by_column = found.by_column[:, None] > 0.5
    found.mean += estimate.mean[0] * torch.where(
        by_column, 1 / relative, relative.nan_to_num(posinf=0).clamp_max(1)
    )
    folded = found.nonnegative > 0.5
    if folded.any():
        found.mean[folded] = found.mean[folded].clamp_min(0)
    # One or two entries say nothing of a tail, so there the variance alone allows for one.
    tail = tail.maximum((visible <= 2) * _HEDGE * noise_var * task.M / norms.sum())
    found.variance += tail * torch.where(by_column, relative**-2, 1)
    answers[signals] = found


def _tail_share(M: int, ratios: Tensor) -> tuple[Tensor, Tensor]:
    """The tail's share of the noise, and the count of visible entries, from their SNRs (S, N)."""
    count = (ratios > _VISIBLE).sum(-1, keepdim=True)
    ratios = ratios * (1 - count / M).clamp_min(0.25)  # the others interfere
    faint = ((ratios > _VISIBLE) & (ratios < _FAINT)).sum(-1, keepdim=True)
    slab = (ratios.sum(-1, keepdim=True) / count.clamp_min(1)).clamp_min(1e-300)
    by_chance = count * torch.erf((_FAINT / slab / 2).sqrt())  # if the amplitudes were Gaussian
    excess = (faint - by_chance - by_chance.sqrt()).clamp_min(0)
    return (_UNSEEN_PER_FAINT * excess / M).clamp_max(_MOST), count
