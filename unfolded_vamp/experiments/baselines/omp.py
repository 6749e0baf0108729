"""Orthogonal matching pursuit (Pati, Rezaiifar and Krishnaprasad, 1993), real or complex.

The snapshots of a group choose their columns together (Tropp, Gilbert and Strauss, 2006).
"""

from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.tensors import power, widened

_SPANNED = 1e-7  # what is left of a column's norm once the chosen ones explain it


def estimate(
    A: Tensor,
    y: Tensor,
    noise_var: float,
    snapshots: int = 1,
    n_nonzero_coefs: int | None = None,
    tol: float | None = None,
) -> Tensor:
    """For A (K, M, N) and y (K, S, M), of which so many in a row share a support.

    It stops after `n_nonzero_coefs` columns or at the residual `tol`, by default the noise's.
    """
    K, M, N = A.shape
    if tol is None:
        tol = M * noise_var if n_nonzero_coefs is None else 0.0
    norms = torch.linalg.vector_norm(widened(A), dim=1, keepdim=True).clamp_min(1e-150)
    columns = A / norms
    residual = widened(y).unflatten(1, (-1, snapshots))
    tolerance = (_SPANNED**2 * power(residual).sum(-1).mean(-1)).clamp_min(tol)
    matrices = torch.arange(K, device=A.device)[:, None]

    # Gram and Schmidt's process keeps the chosen columns as Q R, with those of Q in rows.
    G, most = residual.shape[1], min(M, N, n_nonzero_coefs or N)
    Q = residual.new_zeros(K, G, 0, M)
    chosen: list[Tensor] = []
    of_R, fitted = [], []
    goes_on = torch.ones_like(tolerance, dtype=torch.bool)
    while len(chosen) < most and (not chosen or goes_on.any()):
        goes_on = goes_on & (power(residual).sum(-1).mean(-1) > tolerance)
        matched = (residual.flatten(1, 2) @ columns.conj()).unflatten(1, (G, -1))
        chosen.append(power(matched).sum(2).argmax(-1))
        column = columns.mT[matrices, chosen[-1]][:, :, None]
        inside = column @ Q.mH
        rest = column - inside @ Q
        size = torch.linalg.vector_norm(rest, dim=-1, keepdim=True)
        goes_on = goes_on & (size[..., 0, 0] > _SPANNED)
        size = torch.where(goes_on[..., None, None], size, 1)
        direction = rest / size * goes_on[..., None, None]
        fitted.append(residual @ direction.mH)
        residual = residual - fitted[-1] * direction
        Q = torch.cat([Q, direction], 2)
        of_R.append(torch.cat([inside, size], -1)[:, :, 0])

    R = Q.new_zeros(K, G, len(chosen), len(chosen))
    for k, part in enumerate(of_R):
        R[:, :, : k + 1, k] = part
    values = torch.linalg.solve_triangular(R, torch.cat(fitted, -1).mT, upper=True).mT
    places = torch.stack(chosen, -1)[:, :, None].expand(values.shape)
    x = values.new_zeros(K, G, snapshots, N).scatter_add(-1, places, values)
    return (x.flatten(1, 2) / norms).to(y.dtype)


def candidates(M: int, N: int, s: float, noise_var: float) -> list[dict[str, Any]]:
    """Settings around those that theory suggests, for s non-zeros."""
    counts = {min(M, N, max(1, round(share * s))) for share in (0.5, 0.6, 0.7, 0.8, 0.9, 1, 1.2)}
    residuals = [{"tol": share * M * noise_var} for share in (0.7, 0.8, 0.9, 1.0, 1.1, 1.25, 2.0)]
    return [{"n_nonzero_coefs": count} for count in sorted(counts)] + residuals
