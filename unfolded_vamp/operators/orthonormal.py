"""Operators with orthonormal rows, such as some rows of a fast transform. They need no solver."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.checks import check_count
from unfolded_vamp.core.errors import InputError, InputTypeError
from unfolded_vamp.core.limits import MAX_ENTRIES
from unfolded_vamp.core.tensors import outlasting, scattered
from unfolded_vamp.linalg.probes import LinearMap, gaussian
from unfolded_vamp.operators.base import Operator
from unfolded_vamp.operators.checked import TOLERANCE
from unfolded_vamp.operators.matrix import Matrix
from unfolded_vamp.operators.matrix_free import Structured


class OrthonormalOperator(Operator):
    """An M x N matrix A with A Aᴴ = I, given by its products. Each layer needs just two of them.

    Its columns should have about equal norms, since they cannot be equalised.

    Args:
        forward: takes a tensor x of shape (..., N) to A x, of shape (..., M).
        adjoint: takes a tensor y of shape (..., M) to Aᴴ y, of shape (..., N).
        shape: (M, N).
    """

    def __init__(self, forward: LinearMap, adjoint: LinearMap, shape: tuple[int, int]) -> None:
        super().__init__(shape)
        check_count("M", shape[0], at_most=shape[1])
        vars(self).update(forward=forward, adjoint=adjoint)

    def forward(self, x: Tensor) -> Tensor:
        return vars(self)["forward"](x)

    def check(self, y: Tensor) -> bool:
        """Try both products in the dtype and on the device of y. Say if they are complex."""
        return self.checked(y.dtype, y.device).dtype.is_complex

    def checked(self, dtype: torch.dtype, device: torch.device) -> Matrix:
        A = super().checked(dtype, device)
        y = gaussian(1, self.shape[0], A.dtype, device)
        error = (A.forward(A.adjoint(y)) - y).norm() / y.norm()
        if not y.is_meta and not error < TOLERANCE:
            raise InputError(
                "The operator needs orthonormal rows: forward(adjoint(y)) must give y. Scale it, "
                "or subclass Operator, which takes any rows."
            )
        return Structured(A)


class _Subsampled(OrthonormalOperator):
    """Some rows of a unitary transform."""

    _transform: Callable[[Tensor], Tensor]
    _inverse: Callable[[Tensor], Tensor]

    def __init__(self, N: int, rows: Any) -> None:
        check_count("N", N, at_most=MAX_ENTRIES)
        rows = torch.tensor(rows.tolist() if hasattr(rows, "tolist") else list(rows))
        if rows.dim() != 1 or rows.dtype != torch.int64:
            raise InputTypeError(
                "rows must be a list of one or more whole numbers, counted from 0."
            )
        if rows.min() < 0 or rows.max() >= N or len(rows.unique()) < len(rows):
            raise InputError(f"rows must be distinct, and lie between 0 and N − 1 = {N - 1}.")
        self.rows = rows
        super().__init__(self._sample, self._fill, (len(rows), N))

    def _sample(self, x: Tensor) -> Tensor:
        return type(self)._transform(torch.as_tensor(x))[..., self.rows]

    def _fill(self, y: Tensor) -> Tensor:
        return type(self)._inverse(scattered(torch.as_tensor(y), self.rows, self.shape[1]))


class SubsampledFourier(_Subsampled):
    """The given `rows` of the unitary N-point DFT, `fft(x, norm="ortho")[rows]`."""

    def column_norms(self) -> Tensor:
        M, N = self.shape
        return torch.full((N,), (M / N) ** 0.5, dtype=torch.float64)

    @staticmethod
    def _transform(x: Tensor) -> Tensor:
        return torch.fft.fft(x, norm="ortho")

    @staticmethod
    def _inverse(y: Tensor) -> Tensor:
        return torch.fft.ifft(y, norm="ortho")


class SubsampledDCT(_Subsampled):
    """The given `rows` of the orthonormal N-point DCT-II, `dct(x, norm="ortho")[rows]`."""

    def column_norms(self) -> Tensor:
        """From cos² a = (1 + cos 2a) / 2, whose sum over the rows is one FFT."""
        N = self.shape[1]
        weights = torch.zeros(2 * N, dtype=torch.float64)
        weights[self.rows] = 1 / N
        weights[0] /= 2
        return (weights.sum() + torch.fft.fft(weights).real[1::2]).clamp_min(0).sqrt()

    # With the even entries first and the odd ones reversed, the DCT is one N-point FFT.

    @staticmethod
    def _transform(x: Tensor) -> Tensor:
        if x.is_complex():
            return torch.complex(*map(SubsampledDCT._transform, (x.real, x.imag)))
        shuffled = torch.cat([x[..., ::2], x[..., 1::2].flip(-1)], -1)
        return (torch.fft.fft(shuffled) * _twiddle(x.shape[-1], x.dtype, x.device)).real

    @staticmethod
    def _inverse(y: Tensor) -> Tensor:
        if y.is_complex():
            return torch.complex(*map(SubsampledDCT._inverse, (y.real, y.imag)))
        N = y.shape[-1]
        shuffled = torch.fft.fft(y * _twiddle(N, y.dtype, y.device)).real
        x = torch.empty_like(y)
        x[..., ::2] = shuffled[..., : (N + 1) // 2]
        x[..., 1::2] = shuffled[..., (N + 1) // 2 :].flip(-1)
        return x


@lru_cache(maxsize=2)
def _twiddle(N: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    with outlasting():
        size = torch.full((N,), math.sqrt(2 / N), dtype=dtype, device=device)
        size[0] = math.sqrt(1 / N)
        return torch.polar(size, torch.arange(N, dtype=dtype, device=device) * (-math.pi / (2 * N)))
