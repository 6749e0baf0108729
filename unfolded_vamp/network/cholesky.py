"""Solve K u = b and find diag(K⁻¹), for K = G + diag(load) with a load per signal."""

from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.network.belief import power
from unfolded_vamp.network.checks import any_true

_LEAF = 48  # triangular blocks up to this size are inverted directly


def solve_loaded(G: Tensor, load: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Return K⁻¹ b and diag(K⁻¹), for G of shape (K, N, N), and load and b of shape (K, S, N)."""
    return _SolveLoaded.apply(G, load, b)


class _SolveLoaded(torch.autograd.Function):
    """The backward pass factorises again, so that no N x N matrix is kept per signal and layer."""

    @staticmethod
    def forward(ctx: Any, G: Tensor, load: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        W = _inverse_factor(G, load)
        u = ((b[..., None, :] @ W.mT) @ W.conj()).squeeze(-2)
        ctx.save_for_backward(G, load, u)
        return u, power(W).sum(-2)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(
        ctx: Any, grad_u: Tensor, grad_diagonal: Tensor
    ) -> tuple[Tensor | None, Tensor, Tensor]:
        # With C = K⁻¹, dC = −C dK C.
        G, load, u = ctx.saved_tensors
        W = _inverse_factor(G, load)
        C = W.mH @ W
        grad_b = (C @ grad_u[..., None]).squeeze(-1)
        grad_load = -(grad_b * u.conj()).real - (power(C) @ grad_diagonal[..., None]).squeeze(-1)
        grad_G = None
        if ctx.needs_input_grad[0]:
            grad_G = -grad_b.mT @ u.conj() - ((C * grad_diagonal[..., None, :]) @ C).sum(1)
        return grad_G, grad_load, grad_b


def _inverse_factor(G: Tensor, load: Tensor) -> Tensor:
    """The lower triangular W with K⁻¹ = Wᴴ W, of shape (K, S, N, N)."""
    K = G[:, None].repeat(1, load.shape[1], 1, 1)
    diagonal = K.diagonal(dim1=-2, dim2=-1)
    diagonal += load
    L, failed = torch.linalg.cholesky_ex(K)
    for margin in (1e1, 1e3, 1e5):
        if not any_true(failed):
            break
        # K is singular to working precision: lift the diagonal, for those signals alone.
        diagonal *= 1 + (failed > 0)[..., None] * (margin * K.shape[-1] * torch.finfo(K.dtype).eps)
        L, failed = torch.linalg.cholesky_ex(K)
    _invert_in_place(L.flatten(0, 1))
    return L


def _invert_in_place(L: Tensor) -> None:
    N = L.shape[-1]
    if N <= _LEAF:
        identity = torch.eye(N, dtype=L.dtype, device=L.device)
        L.copy_(torch.linalg.solve_triangular(L, identity, upper=False))
        return
    first, last, corner = (
        L[:, : N // 2, : N // 2],
        L[:, N // 2 :, N // 2 :],
        L[:, N // 2 :, : N // 2],
    )
    _invert_in_place(first)
    _invert_in_place(last)
    torch.neg(last @ (corner @ first), out=corner)
