"""Solve K u = b and find diag(K⁻¹), for K = G + diag(ridge) with a ridge per signal."""

from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.checks import any_true
from unfolded_vamp.core.tensors import power
from unfolded_vamp.core.tracing import is_traced

_BLOCK = 48  # rows at a time, at least


def solve_regularised(G: Tensor, ridge: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Return K⁻¹ b and diag(K⁻¹), for G of shape (K, N, N), and ridge and b of shape (K, S, N)."""
    if is_traced():
        factor = torch.linalg.cholesky_ex(G[:, None] + ridge.diag_embed()).L
        identity = torch.eye(G.shape[-1], dtype=G.dtype, device=G.device)
        W = torch.linalg.solve_triangular(factor, identity, upper=False)
        return (W.mH @ (W @ b[..., None])).squeeze(-1), power(W).sum(-2)
    return _SolveRegularised.apply(G, ridge, b)


class _SolveRegularised(torch.autograd.Function):
    """The backward pass factorises again, so that no N x N matrix is kept per signal and layer."""

    @staticmethod
    def forward(ctx: Any, G: Tensor, ridge: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        u = torch.zeros_like(b)
        diagonal = torch.zeros_like(ridge)
        for rows in _inverse_factor(G, ridge):
            end = rows.shape[-1]
            u[..., :end] += ((b[..., None, :end] @ rows.mT) @ rows.conj()).squeeze(-2)
            diagonal[..., :end] += power(rows).sum(-2)
        ctx.save_for_backward(G, ridge, u)
        return u, diagonal

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(
        ctx: Any, grad_u: Tensor, grad_diagonal: Tensor
    ) -> tuple[Tensor | None, Tensor, Tensor]:
        # With C = K⁻¹, dC = −C dK C.
        G, ridge, u = ctx.saved_tensors
        C = G.new_zeros(*ridge.shape, ridge.shape[-1])
        for rows in _inverse_factor(G, ridge):
            C[..., : rows.shape[-1], : rows.shape[-1]] += rows.mH @ rows
        grad_b = (C @ grad_u[..., None]).squeeze(-1)
        grad_ridge = -(grad_b * u.conj()).real - (power(C) @ grad_diagonal[..., None]).squeeze(-1)
        grad_G = None
        if ctx.needs_input_grad[0]:
            grad_G = -grad_b.mT @ u.conj() - ((C * grad_diagonal[..., None, :]) @ C).sum(1)
        return grad_G, grad_ridge, grad_b


def _inverse_factor(G: Tensor, ridge: Tensor) -> list[Tensor]:
    """The lower triangular W with K⁻¹ = Wᴴ W, as blocks of rows without their zeros."""
    blocks, failed = _bordered(G, ridge)
    for margin in (1e1, 1e3, 1e5, 1e7):
        if not any_true(failed):
            break
        # K is singular to working precision: lift the diagonal, for those signals alone.
        lift = G.diagonal(dim1=1, dim2=2).real[:, None] * G.shape[-1] * torch.finfo(G.dtype).eps
        ridge = ridge + margin * lift * failed[..., None]
        blocks, failed = _bordered(G, ridge)
    return blocks


def _bordered(G: Tensor, ridge: Tensor) -> tuple[list[Tensor], Tensor]:
    """Factorise K = L Lᴴ and invert L in one sweep, with nearly all of the work in products.

    For the next rows r, with p the rows before them: L_rp = K_rp W_ppᴴ, then W_rr is the inverse
    Cholesky factor of K_rr − L_rp L_rpᴴ, and W_rp = −W_rr L_rp W_pp. K_rp = G_rp, which all signals
    of a matrix share, so K is never formed.
    """
    K, S, N = ridge.shape
    size = max(_BLOCK, N // 10)
    if size >= N:
        inverse, failed = _inverse_cholesky(G[:, None].expand(K, S, N, N).clone(), ridge)
        return [inverse], failed
    upper = G.new_empty(K, S, N, N)  # Lᴴ, above its diagonal blocks
    failed = torch.zeros(K, S, dtype=torch.bool, device=G.device)
    blocks: list[Tensor] = []
    for start in range(0, N, size):
        end = min(N, start + size)
        left = upper[..., :start, start:end].mH
        corner = G[:, None, start:end, start:end] - left @ left.mH
        inverse, fails = _inverse_cholesky(corner, ridge[..., start:end])
        failed |= fails

        rows = G.new_zeros(K * S, end - start, end)
        weights = (inverse @ left).flatten(0, 1)
        rows[..., start:] = inverse.flatten(0, 1)
        for earlier in blocks:
            stop = earlier.shape[-1]
            rows[..., :stop] -= weights[..., stop - size : stop] @ earlier
        blocks.append(rows)
        upper[..., start:end, end:] = (rows.view(K, -1, end) @ G[:, :end, end:]).view(
            K, S, end - start, N - end
        )
    return [rows.unflatten(0, (K, S)) for rows in blocks], failed


def _inverse_cholesky(G: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
    """L⁻¹, where L Lᴴ = G + diag(ridge), and where that failed. G is overwritten."""
    G.diagonal(dim1=2, dim2=3).add_(ridge)
    factor, info = torch.linalg.cholesky_ex(G)
    identity = torch.eye(G.shape[-1], dtype=G.dtype, device=G.device)
    return torch.linalg.solve_triangular(factor, identity, upper=False), info > 0
