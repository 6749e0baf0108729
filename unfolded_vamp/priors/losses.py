"""The usual losses of the priors. They are logarithms, so gradients have one size at any noise."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from unfolded_vamp.core.tensors import power

_SUREST = 9.0  # the ratio of a bit that is wrong about once in 10,000 times
_SYMBOL_FLOOR = 0.05  # or batches that happen to have no error would teach overconfidence
_SEARCH_FLOOR = 0.03  # keeps batches with no wrong decision from ruling a step
_TYPICAL_SCORE = 0.2  # of the LLRs of a link near its capacity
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
        prior_loss: what the prior has computed for its loss while it ran, if anything.
    """

    means: Tensor
    variance: Tensor
    llr: Tensor | None
    x: Tensor
    is_synthetic: bool = False
    floor: float = 0.0
    prior_loss: Tensor | None = None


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
    """For each layer, ln(its MSE + the score of the last layer's LLRs for the true `bits`)."""
    assert scored.llr is not None
    errors = power(scored.means - scored.x).flatten(1).mean(1)
    return (errors + _llr_score(scored.llr, bits) + _SYMBOL_FLOOR).log()


def search_error(scored: Scored, bits: Tensor, prior_llr: Tensor | None) -> Tensor:
    """For the last layer, ln of the loss of the search's decisions, plus the LLRs' score.

    A decoder takes the extrinsic LLRs, so with `prior_llr` those count beside the posterior ones.
    """
    assert scored.llr is not None and scored.prior_loss is not None
    score = _llr_score(scored.llr, bits)
    if prior_llr is not None:
        score = (score + _llr_score(scored.llr - prior_llr.to(scored.llr), bits)) / 2
    # A logarithm would play down the rare batches with a lost path, and so teach overconfidence.
    return ((scored.prior_loss.mean() + _SEARCH_FLOOR).log() + score / _TYPICAL_SCORE)[None]


def _llr_score(llr: Tensor, bits: Tensor) -> Tensor:
    """The cross-entropy plus half the exponential loss. Both are least for calibrated ratios.

    The second minds the rare errors among confident bits, which the first hardly sees.
    """
    against = torch.where(bits, -llr, llr)
    # Past the limit it goes on as a line, so that one bit cannot rule a step.
    exponential = (against.clamp_max(_SUREST) / 2).exp() * (1 + (against - _SUREST).relu() / 2)
    return F.softplus(against).mean() + exponential.mean() / 2
