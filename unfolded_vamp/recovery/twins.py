"""Columns that are multiples of each other, which no measurement can tell apart.

VAMP shares an entry among such twins, as the posterior mean does. But it is then sure of each
share, although all of the entry probably belongs to one of them.
"""

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Posterior
from unfolded_vamp.core.tensors import power


def admit_twins(A: Tensor, posterior: Posterior) -> None:
    """Widen the posterior (S, N), in place, for the twins among the columns of A (M, N)."""
    norms = power(A).sum(0).sqrt()
    for twins in _twin_groups(A, norms):
        k = len(twins)
        mean = posterior.mean[:, twins]
        whole = (mean.abs() * norms[twins]).sum(1, keepdim=True) / norms[twins]
        posterior.variance[:, twins] += whole.square() * (k - 1) / k**2
        support = posterior.support_probability[:, twins]
        posterior.support_probability[:, twins] = support.sum(1, keepdim=True).clamp_max(1) / k


def _twin_groups(A: Tensor, norms: Tensor) -> list[Tensor]:
    """Twins have one magnitude along any direction, so sorting by it makes them neighbours."""
    direction = torch.randn(len(A), generator=torch.Generator().manual_seed(0)).to(A)
    seen = norms.nonzero()[:, 0]
    order = seen[((direction @ A)[seen].abs() / norms[seen]).argsort()]
    units = A[:, order] / norms[order]
    alike = (units[:, 1:].conj() * units[:, :-1]).sum(0).abs() > 1 - 1e-12
    if not alike.any():
        return []
    starts = ((~alike).nonzero()[:, 0] + 1).tolist()
    return [group for group in order.tensor_split(starts) if len(group) > 1]
