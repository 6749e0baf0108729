"""The LMMSE estimate with individual variances, from the M x M covariance of y.

For a belief with the mean m and the variances v, that covariance is C = A diag(v) Aᴴ + σn² I. Then
x has the mean m + v ⊙ q and the variances v − v² ⊙ s, where

    q = Aᴴ C⁻¹ (y − A m)    and    s = diag(Aᴴ C⁻¹ A).

This form costs M² N, and the N x N form of lmmse.py costs N³. It cancels where a variance is far
too large, as the paper's clipping leaves them, so it serves only beliefs that never were clipped.
The L snapshots of a group have the same variances, and so share the factor of C.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_vamp.core.tensors import power

RIDGE = 1e-11  # of the mean eigenvalue of C, which keeps it positive definite in double precision


class Whitened(NamedTuple):
    """For K matrices with G groups each, where W C Wᴴ = I.

    Attributes:
        columns: W A, as (K, G, M, N).
        q: (K, G, L, N).
        s: (K, G, 1, N).
        squared_residual: the mean square of W (y − A m), as (K, G, 1, 1). Honest beliefs give 1.
        residual: ‖C⁻¹ (y − A m)‖², as the mean of a group (K, G, 1, 1).
        trace: that of C⁻¹, which is what `residual` should be.
        log_det: that of C.
    """

    columns: Tensor
    q: Tensor
    s: Tensor
    squared_residual: Tensor
    residual: Tensor
    trace: Tensor
    log_det: Tensor


def whitened(A: Tensor, y: Tensor, mean: Tensor, variance: Tensor, noise_var: Tensor) -> Whitened:
    """For A (K, M, N) with columns of unit norm, y (K, G, L, M) and variance (K, G, 1, N)."""
    M = A.shape[1]
    identity = torch.eye(M, dtype=A.dtype, device=A.device)
    ridge = noise_var + RIDGE * variance.sum(-1, keepdim=True) / M
    C = _times(A[:, None] * variance, A.mH) + ridge * identity
    W = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(C).L, identity, upper=False)
    columns = _times(W, A)
    white = (y - _times(mean, A.mT)) @ W.mT
    solved = white @ W.conj()
    return Whitened(
        columns,
        _times(solved, A.conj()),
        power(columns).sum(2, keepdim=True),
        power(white.detach()).mean((2, 3), keepdim=True),
        power(solved.detach()).sum(3, keepdim=True).mean(2, keepdim=True),
        power(W.detach()).sum((2, 3), keepdim=True),
        -2 * W.detach().diagonal(0, 2, 3).real.log().sum(-1)[..., None, None],
    )


def _times(rows: Tensor, matrix: Tensor) -> Tensor:
    """All groups of a matrix in one product, which is far faster than one for each."""
    return (rows.flatten(1, 2) @ matrix).unflatten(1, rows.shape[1:3])
