"""The usual loss of a training. It is a logarithm, so that gradients have one size at any noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_vamp.core.tensors import power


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
