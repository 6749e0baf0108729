"""Matrices with orthonormal rows that are applied, never stored."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.network.belief import power
from unfolded_vamp.network.checks import check_count
from unfolded_vamp.network.limits import MAX_ENTRIES


class OrthonormalOperator:
    """An M x N matrix A with A Aᴴ = I, given by its products. Use it wherever a dense A goes.

    Its columns should have about equal norms, since they cannot be equalised.

    Args:
        forward: takes a tensor x of shape (..., N) to A x, of shape (..., M).
        adjoint: takes a tensor y of shape (..., M) to Aᴴ y, of shape (..., N).
        shape: (M, N).
    """

    def __init__(
        self,
        forward: Callable[[Tensor], Tensor],
        adjoint: Callable[[Tensor], Tensor],
        shape: tuple[int, int],
    ) -> None:
        N = check_count("N", shape[1], at_most=MAX_ENTRIES)
        self.shape = (check_count("M", shape[0], at_most=N), N)
        self.forward, self.adjoint = forward, adjoint

    def check(self, y: Tensor) -> bool:
        """Try both products in the dtype and on the device of y. Return whether A is complex."""
        M, N = self.shape
        generator = torch.Generator().manual_seed(0)
        probe, other = (torch.randn(1, 1, n, generator=generator).to(y) for n in (M, N))
        back, image = self.adjoint(probe), self.forward(other)
        for name, result, size in (("adjoint", back, N), ("forward", image, M)):
            if not isinstance(result, Tensor) or result.shape != (1, 1, size):
                raise ValueError(
                    f"The operator's {name} must act on the last axis of a tensor, and return a "
                    f"tensor whose last axis has {size} entries."
                )
        not_inverse = power(self.forward(back) - probe).sum() / power(probe).sum()
        not_adjoint = power((probe.conj() * image).sum() - (back.conj() * other).sum()) / M
        if not y.is_meta and not not_inverse + not_adjoint < 1e-6:
            raise ValueError(
                "The operator needs orthonormal rows: forward(adjoint(y)) must give y, and adjoint "
                "must be the conjugate transpose of forward. Scale it, or pass a dense matrix."
            )
        return back.is_complex() or image.is_complex()


class _Subsampled(OrthonormalOperator):
    """Some rows of a unitary transform."""

    _transform: Callable[[Tensor], Tensor]
    _inverse: Callable[[Tensor], Tensor]

    def __init__(self, N: int, rows: Any) -> None:
        check_count("N", N, at_most=MAX_ENTRIES)
        rows = torch.tensor(rows.tolist() if hasattr(rows, "tolist") else list(rows))
        if rows.dim() != 1 or rows.dtype != torch.int64:
            raise TypeError("rows must be a list of one or more whole numbers, counted from 0.")
        if rows.min() < 0 or rows.max() >= N or len(rows.unique()) < len(rows):
            raise ValueError(f"rows must be distinct, and lie between 0 and N − 1 = {N - 1}.")
        self.rows = rows
        super().__init__(self._sample, self._fill, (len(rows), N))

    def _sample(self, x: Tensor) -> Tensor:
        return type(self)._transform(torch.as_tensor(x))[..., self.rows]

    def _fill(self, y: Tensor) -> Tensor:
        y = torch.as_tensor(y)
        full = y.new_zeros(*y.shape[:-1], self.shape[1])
        full[..., self.rows] = y
        return type(self)._inverse(full)


class SubsampledFourier(_Subsampled):
    """The given `rows` of the unitary N-point DFT, `fft(x, norm="ortho")[rows]`."""

    @staticmethod
    def _transform(x: Tensor) -> Tensor:
        return torch.fft.fft(x, norm="ortho")

    @staticmethod
    def _inverse(y: Tensor) -> Tensor:
        return torch.fft.ifft(y, norm="ortho")


class SubsampledDCT(_Subsampled):
    """The given `rows` of the orthonormal N-point DCT-II, `dct(x, norm="ortho")[rows]`."""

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
    with torch.inference_mode(False):
        size = torch.full((N,), math.sqrt(2 / N), dtype=dtype, device=device)
        size[0] = math.sqrt(1 / N)
        return torch.polar(size, torch.arange(N, dtype=dtype, device=device) * (-math.pi / (2 * N)))
