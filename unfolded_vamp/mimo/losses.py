"""The training losses of the two priors of symbols. Both score the LLRs."""

import torch
from torch import Tensor
from torch.nn import functional as F

from unfolded_vamp.core.tensors import power
from unfolded_vamp.priors.network_prior import Scored

_SUREST = 9.0  # the ratio of a bit that is wrong about once in 10,000 times
_SYMBOL_FLOOR = 0.05  # or batches that happen to have no error would teach overconfidence
_SEARCH_FLOOR = 0.03  # keeps batches with no wrong decision from ruling a step
_TYPICAL_SCORE = 0.2  # of the LLRs of a link near its capacity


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
