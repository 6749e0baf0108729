"""The usual losses of the priors. They are logarithms, so gradients have one size at any noise."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from unfolded_vamp.core.tensors import power

_SUREST = 9.0  # the ratio of a bit that is wrong about once in 10,000 times
_SYMBOL_FLOOR = 0.05  # or batches that happen to have no error would teach overconfidence
_IMAGE_FLOOR = 2e-4  # of the power: about 43 dB of PSNR. It keeps flat crops from ruling a step


class Scored(NamedTuple):
    """A training step's estimates, beside the truth. The signals are in rows, and none is zero.

    Attributes:
        means: of the layers that count in the loss, as (layers, S, N).
        variance: of the last layer, as (S, N).
        llr: of the last layer, as (S, N, bits), if x has bits.
        x: the true signals (S, N).
        is_synthetic: whether they are alike in size, as drawn ones are and a user's are not.
        floor: the relative error below which a problem counts as solved.
    """

    means: Tensor
    variance: Tensor
    llr: Tensor | None
    x: Tensor
    is_synthetic: bool = False
    floor: float = 0.0


def log_error(scored: Scored) -> Tensor:
    """For each layer, ln of the mean of ‖x̂ − x‖² / ‖x‖² / N.

    That alone would care only for the faint among a user's signals. So for those it is averaged
    with the logarithm of the batch's total error.
    """
    x = scored.x
    floor = torch.finfo(scored.means.dtype).tiny + scored.floor / x.shape[-1]
    errors = power(scored.means - x).mean(-1)
    energies = power(x).sum(-1)
    relative = ((errors / energies).mean(-1) + floor).log()
    if scored.is_synthetic:
        return relative
    return (relative + (errors.mean(-1) / energies.mean() + floor).log()) / 2


def image_error(scored: Scored) -> Tensor:
    """For each layer, ln of the MSE, and so the PSNR; plus a score of the last layer's variance.

    That score is the Gaussian's negative log-likelihood, with a gradient to the variance alone.
    """
    floor = _IMAGE_FLOOR * power(scored.x).mean()
    squares = power(scored.means - scored.x)
    variance = scored.variance + floor / 100
    of_variance = (variance.log() + (squares[-1].detach() + floor / 100) / variance).mean()
    return (squares.mean((-2, -1)) + floor).log() + of_variance


def symbol_error(scored: Scored, bits: Tensor) -> Tensor:
    """For each layer, ln(its MSE + two scores of the last layer's LLRs for the true `bits`).

    The cross-entropy and the exponential loss are both least for calibrated ratios. The second
    minds the rare errors among confident bits, which the first hardly sees.
    """
    assert scored.llr is not None
    against = torch.where(bits, -scored.llr, scored.llr)
    # Past the limit it goes on as a line, so that one bit cannot rule a step.
    exponential = (against.clamp_max(_SUREST) / 2).exp() * (1 + (against - _SUREST).relu() / 2)
    scores = F.softplus(against).mean() + exponential.mean() / 2
    return (power(scored.means - scored.x).flatten(1).mean(1) + scores + _SYMBOL_FLOOR).log()
