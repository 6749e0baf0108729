"""Sparse Bayesian learning (Tipping, 2001), with the update of Wipf and Nagarajan (2009).

Each entry has a Gaussian prior with its own variance, which the snapshots of a group share.
"""

from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.tensors import mean_power, power, widened

_ITERATIONS = 100  # ten times as many change the error by about 0.1 dB
_RIDGE = 1e-11  # of the power of y, which keeps its covariance positive definite
_CHUNK_ENTRIES = 2**20


def estimate(
    A: Tensor, y: Tensor, noise_var: float, snapshots: int = 1, noise_factor: float = 1.0
) -> Tensor:
    """For A (K, M, N) and y (K, S, M). It assumes `noise_factor` times the noise."""
    estimates = []
    for matrix, signals in zip(widened(A), widened(y), strict=True):
        if len(matrix) > matrix.shape[1]:  # the other directions hold nothing but noise
            Q, matrix = torch.linalg.qr(matrix)
            signals = signals @ Q.conj()
        groups = signals.unflatten(0, (-1, snapshots))
        for chunk in groups.split(max(1, _CHUNK_ENTRIES // matrix.numel())):
            estimates.append(_iterated(matrix, chunk, noise_factor * noise_var))
    return torch.cat(estimates).view(*y.shape[:2], -1).to(y.dtype)


def candidates(M: int, N: int, s: float, noise_var: float) -> list[dict[str, Any]]:
    """With the true noise it keeps too many entries, so a larger one often does better."""
    return [{"noise_factor": factor} for factor in (1.0, 2.5, 6.0)]


def _iterated(A: Tensor, y: Tensor, noise_var: float) -> Tensor:
    """For groups y (G, L, M)."""
    M, N = A.shape
    y_power = power(y).mean((1, 2), keepdim=True)
    noise = (noise_var + _RIDGE * y_power + 1e-300) * torch.eye(M, device=A.device)
    variance = (y_power * M / power(A).sum()).expand(-1, 1, N)
    both = torch.cat([A.expand(len(y), M, N), y.mT], -1)
    for _ in range(_ITERATIONS):
        factor = torch.linalg.cholesky_ex((A * variance) @ A.mH + noise).L
        white = torch.linalg.solve_triangular(factor, both, upper=False)
        q = white[..., N:].mT @ white[..., :N].conj()
        s = power(white[..., :N]).sum(1, keepdim=True)
        x, variance = variance * q, variance * (mean_power(q) / s.clamp_min(1e-300)).sqrt()
    return x
