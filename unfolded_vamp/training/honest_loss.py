"""The loss of a network with a controller: its error, and how honestly it states its doubts.

Signals have the shape (K, G, L, N), for G groups of L snapshots on each of K matrices.
"""

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy

from unfolded_vamp.core.tensors import power
from unfolded_vamp.experiments.scores import SOLVED

# Of a group's squared error. At 1, a few failures decide each step. Near 0, they are ignored.
_EXPONENT = 0.75
_HONESTY = 0.1  # its weight beside the error. The variances have weights of their own to learn with
# How far one surprise may outweigh the other signals: up to the inverse of this. At 0 the scores
# would be proper, and their gradient would have no bound.
_CAUTION = 0.03


def log_errors(means: Tensor, x: Tensor) -> Tensor:
    """For the estimates of each layer (layers, K, G, L, N). Each matrix counts alike."""
    errors = power(means - x).sum((-2, -1)) + _floor(x).sum((-2, -1))
    return errors.pow(_EXPONENT).mean(-1).log().mean(-1) / _EXPONENT


def dishonesty(mean: Tensor, variance: Tensor, p: Tensor, x: Tensor) -> Tensor:
    """Its gradient vanishes where the variance is the expected error, and p the true frequency."""
    floor = _floor(x)
    errors, variance = power(mean.detach() - x) + floor, variance + floor
    of_entries = _deviance(errors, variance, (1, 2, 3))
    of_groups = _deviance(errors.sum((2, 3), True), variance.sum((2, 3), True), (2, 3))

    # Signals without exact zeros have no support to learn from.
    active = (x != 0).to(p.dtype)
    counts = active.sum((1, 2, 3))
    entropy = binary_cross_entropy(p.nan_to_num().clamp(0, 1), active, reduction="none")
    of_support = entropy.sum((1, 2, 3)) / (counts + 1) * (counts < x[0].numel())
    return _HONESTY * (of_entries + of_groups + of_support.mean())


def _deviance(errors: Tensor, variance: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Poisson's deviance, summed over these axes, relative to the size of the sum."""
    size = (variance + _CAUTION * errors).sum(axes).detach()
    return ((variance - errors + errors * (errors / variance).log()).sum(axes) / size).mean()


def _floor(x: Tensor) -> Tensor:
    """For each entry, the squared error that counts as none."""
    typical = power(x).mean((1, 2, 3), keepdim=True) + torch.finfo(x.dtype).tiny / SOLVED
    return (SOLVED * typical).expand(x.shape)
