"""What the MIMO detectors share: the real form of y = H x + n, in double precision."""

from typing import Any

from torch import Tensor

from unfolded_vamp.core.tensors import widened
from unfolded_vamp.linalg.matrix import DenseMatrix
from unfolded_vamp.linalg.real_form import joined, real_channel, real_measurements

_LEAST_NOISE = 1e-9  # of a column's energy, which keeps a singular channel invertible


def normal_equations(A: Tensor, y: Tensor, noise_var: float) -> tuple[Tensor, Tensor]:
    """Hᵀ H / σn² and Hᵀ y / σn² of the real form, with a row for each of the K S vectors."""
    H = widened(real_channel(DenseMatrix(A)).entries)
    y, noise_var = real_measurements(y, noise_var)
    gram = H.mT @ H
    noise_var = max(noise_var, _LEAST_NOISE * float(gram.diagonal(0, 1, 2).mean()))
    if y.shape[1] > 1:
        gram = gram.repeat_interleave(y.shape[1], 0)
    return gram / noise_var, (y.to(H) @ H).flatten(0, 1) / noise_var


def levels_of(symbols: Any, like: Tensor) -> Tensor:
    """The values that the real and the imaginary part of these QAM symbols take."""
    return like.new_tensor(symbols.at_layer(0).values)


def decided(parts: Tensor, y: Tensor) -> Tensor:
    """The symbols (K, S, N), from their real and imaginary parts in rows."""
    return joined(parts).view(*y.shape[:2], -1)
