"""Measurement matrices, and the work on them that all layers and signals share."""

from collections.abc import Callable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from unfolded_vamp.network.belief import power
from unfolded_vamp.network.checks import any_true, check_finite
from unfolded_vamp.network.limits import check_dense
from unfolded_vamp.network.operators import OrthonormalOperator

FLOATS = (torch.float32, torch.float64, torch.complex64, torch.complex128)
_GROUP_ENTRIES = 2**20  # matrices are taken in groups that stay in the processor's cache
_EIGH_MARGIN = 1e3  # the smallest eigenvalue must exceed the rounding of the largest by this much


T = TypeVar("T")


class _kept(Generic[T]):
    """`functools.cached_property` without its lock, which on Python 3.11 all instances share."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.compute = compute

    def __get__(self, instance: Any, owner: type) -> T:
        with torch.inference_mode(False):  # or a later training step could not use it
            value = instance.__dict__[self.compute.__name__] = self.compute(instance)
        return value


class Spectrum(NamedTuple):
    """A Aᴴ = U diag(w) Uᴴ and B = Uᴴ A, for K matrices and R = min(M, N)."""

    U: Tensor  # (K, M, R)
    w: Tensor  # (K, 1, R)
    B: Tensor  # (K, R, N)


class MatrixGroup:
    """Dense matrices of shape (K, M, N). Whatever is derived from them is computed once."""

    def __init__(self, A: Tensor) -> None:
        self.A = A

    def split(self, size: int) -> Iterator["MatrixGroup"]:
        """Groups of at most `size` matrices, made one by one so that their work can be freed."""
        return iter([self]) if len(self.A) <= size else map(MatrixGroup, self.A.split(size))

    @_kept
    def spectrum(self) -> Spectrum:
        """From the Gram matrix, or by an SVD in double precision where that would lose digits."""
        A = self.A
        if A.shape[1] > A.shape[2]:
            return _spectrum_by_svd(A)
        w, U = torch.linalg.eigh(A @ A.mH)
        spectrum = Spectrum(U, w[:, None], U.mH @ A)
        rough = w[:, 0] <= w[:, -1] * (_EIGH_MARGIN * torch.finfo(w.dtype).eps)
        if any_true(rough):
            for part, exact in zip(spectrum, _spectrum_by_svd(A[rough]), strict=True):
                part[rough] = exact
        return spectrum

    @_kept
    def gram(self) -> Tensor:
        """Aᴴ A, in double precision."""
        A = widened(self.A)
        return A.mH @ A

    @_kept
    def column_scale(self) -> Tensor:
        """The column norms c over their root mean square, of shape (K, 1, N)."""
        energy = power(self.A).sum(1, keepdim=True)
        info = torch.finfo(energy.dtype)
        # The floor leaves a zero column's entry unobserved, so that it keeps its prior.
        share = energy / energy.mean(-1, keepdim=True).clamp_min(info.tiny)
        return share.clamp_min(info.eps**2).sqrt()

    @_kept
    def equalized(self) -> "MatrixGroup":
        """A diag(1/c)."""
        return MatrixGroup(self.A / self.column_scale)


class PreparedMatrix:
    """A matrix that keeps its decompositions. Pass it to any network in place of A.

    Args:
        A: shape (M, N) or (B, M, N). It is copied, so later changes to A have no effect.
    """

    def __init__(self, A: Tensor) -> None:
        check_matrix(A)
        self.A = A.clone()
        self.groups = list(in_groups(self.A))


Matrix = Tensor | PreparedMatrix | OrthonormalOperator


def check_matrix(A: Tensor) -> None:
    """Raise unless A is a usable dense matrix, or a batch of them."""
    if not isinstance(A, Tensor) or A.layout != torch.strided or A.dtype not in FLOATS:
        raise TypeError(
            "A must be a dense float32, float64 or complex tensor. "
            "For NumPy, integer or sparse arrays, use recover(A, y)."
        )
    if A.dim() not in (2, 3) or A.numel() == 0:
        raise ValueError(f"A must have the shape (M, N) or (B, M, N), not {tuple(A.shape)}.")
    check_dense(*A.shape[-2:])
    check_finite("A", A)


def in_groups(A: Tensor) -> Iterator[MatrixGroup]:
    """The matrices of A, a few at a time."""
    M, N = A.shape[-2:]
    return MatrixGroup(A.reshape(-1, M, N)).split(max(1, _GROUP_ENTRIES // (M * N)))


def widened(x: Tensor) -> Tensor:
    """x in double precision, if its device has that."""
    return x if x.device.type == "mps" else x.to(torch.promote_types(x.dtype, torch.float64))


def narrowed(x: Tensor) -> Tensor:
    """x in single precision."""
    return x.to(torch.complex64 if x.is_complex() else torch.float32)


def _spectrum_by_svd(A: Tensor) -> Spectrum:
    U, s, Vh = torch.linalg.svd(widened(A), full_matrices=False)
    s = s * (s > s[:, :1] * (max(A.shape[1:]) * torch.finfo(s.dtype).eps))
    return Spectrum(U.to(A.dtype), s.square()[:, None].to(A.real.dtype), (s[..., None] * Vh).to(A))
