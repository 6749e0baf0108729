"""Orthogonal least squares (Chen, Billings and Luo, 1989), stopped by the extended BIC."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_vamp.core import backend
from unfolded_vamp.core.tensors import energy, half_dimension, power
from unfolded_vamp.operators.matrix import Dense

_MOST_STEPS = 48  # a path that stops short overstates the noise, which errs on the safe side
_IN_SPAN = 1e-12  # of the energy of a column or of y: any less that is left of it is rounding
_MOST_COMPILED = 8  # signals. More share one product with A in each step, which then pays
_SPARE_ROWS = 10  # from which the residual of plain least squares tells the noise


class SparseFit(NamedTuple):
    """For each signal, the chosen columns (S, N), the noise variance (S,), and the BIC (S,)."""

    support: Tensor
    noise_var: Tensor
    cost: Tensor


@torch.inference_mode()
def sparse_fit(A: Dense, y: Tensor) -> SparseFit:
    """For one matrix with columns of equal norm, and signals y of the shape (S, M)."""
    M, N = A.shape[-2:]
    steps = min(N, M // 3, _MOST_STEPS)  # past M / 3, greedy choices fit the noise
    picks, gains = (torch.from_numpy(part).to(y.device) for part in _path(A, y, steps))
    total = energy(y) + torch.finfo(y.dtype).tiny
    squared_residual = (total - pad(gains.cumsum(1), (1, 0))).maximum(_IN_SPAN * total)
    sizes = torch.arange(steps + 1).to(squared_residual)
    cost, size = extended_bic(squared_residual, total, sizes, M, N, half_dimension(y)).min(
        1, keepdim=True
    )
    noise_var = (squared_residual.gather(1, size) / (M - size))[:, 0]
    support = y.new_zeros(len(y), N, dtype=torch.bool)
    support.scatter_add_(1, picks, sizes[:-1] < size)
    if M >= N + _SPARE_ROWS:  # which also finds effects that show only together
        U = A.spectrum.U[0]
        plain = energy(y - y @ U.conj() @ U.mT)[:, 0] / (M - N)
        noise_var = noise_var.minimum(plain * (1 + math.sqrt(8 / (M - N))))  # two deviations
    return SparseFit(support, noise_var, cost[:, 0])


def _path(A: Dense, y: Tensor, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Each step's column, and the energy that it explains. NumPy's small calls cost far less."""
    columns = A.columns.cpu()
    match = (y.cpu() @ columns.mH).numpy()  # of each column with the residual
    left = power(A.norms).reshape(1, -1).repeat(len(y), 1).numpy(force=True)  # outside of the span
    least = _IN_SPAN * left.max()
    overlaps = np.zeros((len(y), steps, len(columns)), match.dtype)  # with each new direction
    picks = np.zeros((len(y), steps), np.int64)
    gains = np.zeros((len(y), steps))
    signals = np.arange(len(y))
    rows, transposed = columns.numpy(), columns.mH
    if backend.chosen() == "numba" and len(y) <= _MOST_COMPILED:
        greedy_path = backend.kernel("unfolded_vamp.recovery.greedy_kernel:greedy_path")
        greedy_path(rows, match, left, least, overlaps, picks, gains)
        return picks, gains
    for k in range(steps):
        left = np.maximum(left, least)
        scores = abs(match) ** 2 / left
        pick = picks[:, k] = scores.argmax(1)
        gains[:, k] = scores[signals, pick]
        size = left[signals, pick, None] ** 0.5
        explained = overlaps[signals, None, :k, pick].conj() @ overlaps[:, :k]
        new = ((torch.from_numpy(rows[pick]) @ transposed).numpy() - explained[:, 0]) / size
        overlaps[:, k] = new
        match -= new * (match[signals, pick, None] / size)
        left -= abs(new) ** 2
    return picks, gains


def extended_bic(
    squared_residual: Tensor, total: Tensor, size: Tensor, M: int, N: int, h: float
) -> Tensor:
    """−ln p(y) up to a constant, where `size` columns leave this much of the energy `total`.

    After Chen and Chen (2008). Each amplitude costs the logarithm of its SNR, as under a g-prior.
    """
    amplitudes = size * (total / squared_residual * M / size.clamp_min(1)).log1p()
    supports = math.lgamma(N + 1) - (size + 1).lgamma() - (N - size + 1).lgamma()
    return h * (M * squared_residual.log() + amplitudes) + supports
