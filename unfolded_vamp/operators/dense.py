"""Dense matrices, single or in a batch, and the decompositions that all layers share."""

from collections.abc import Iterator

import torch
from torch import Tensor

from unfolded_vamp.core.checks import any_true
from unfolded_vamp.core.tensors import is_traced, kept, narrowed, power, widened
from unfolded_vamp.linalg.lmmse import (
    CholeskyEstimator,
    LinearEstimator,
    SpectralEstimator,
    Spectrum,
)
from unfolded_vamp.linalg.probes import WHITENING_LOAD, typical_coherence
from unfolded_vamp.operators.base import Operator, operand

_GROUP_ENTRIES = 2**20  # matrices are taken in groups that stay in the processor's cache
_MOST_COMPARED = 4096  # columns, of which each is compared with each
_EIGH_MARGIN = 1e3  # the smallest eigenvalue must exceed the rounding of the largest by this much


class Dense(Operator):
    """A matrix of the shape (M, N) or (B, M, N).

    Args:
        constant: whether the matrix will never change, so that decompositions outlive a call.
    """

    def __init__(self, matrix: Tensor, constant: bool = False) -> None:
        self.matrix = matrix
        self.constant = constant
        self.shape = tuple(matrix.shape)
        self.dtype = matrix.dtype
        self.device = matrix.device
        self.trainable = matrix.requires_grad
        self._groups: dict[int, list[Dense]] = {}

    def forward(self, x: Tensor) -> Tensor:
        x = operand("x", x, self.shape[-1], self.dtype)
        return x @ self.matrix.to(x.dtype).mT

    def adjoint(self, y: Tensor) -> Tensor:
        y = operand("y", y, self.shape[-2], self.dtype)
        return y @ self.matrix.to(y.dtype).conj()

    def column_norms(self) -> Tensor:
        energies = power(self.matrix).sum(-2)
        if self.trainable:  # the root has no gradient at 0
            energies = energies.clamp_min(torch.finfo(energies.dtype).tiny)
        return energies.sqrt()

    def to_dense(self) -> Tensor:
        return self.matrix

    def checked(self, dtype: torch.dtype, device: torch.device) -> "Dense":
        matrix = self.matrix.to(device, torch.promote_types(self.dtype, dtype))
        if self.constant and matrix is self.matrix:
            return self
        return Dense(matrix if torch.is_grad_enabled() else matrix.detach())

    def estimator(self, y: Tensor, average: bool) -> LinearEstimator:
        # An eigendecomposition has no reliable gradient, so a trainable A goes without one.
        if average and not self.trainable:
            return SpectralEstimator(self.spectrum, y)
        return CholeskyEstimator(self.stack, self.gram, y, average)

    def footprint(self, average: bool) -> int:
        return super().footprint(average and not self.trainable)

    def parts(self, most: int | None = None) -> Iterator["Dense"]:
        M, N = self.shape[-2:]
        in_cache = max(1, _GROUP_ENTRIES // (M * N))
        size = min(in_cache, most or in_cache)
        if len(self.stack) <= size:
            return iter([self])
        groups = map(Dense, self.matrix.split(size))  # one by one, so that their work can be freed
        # Other sizes serve individual variances, whose N x N matrices are too many to keep.
        if not self.constant or size not in (1, in_cache):
            return groups
        return iter(self._groups.setdefault(size, list(groups)))

    def some_rows(self, x: Tensor, stride: int) -> Tensor:
        return x @ self.matrix[..., ::stride, :].mT

    def fingerprint(self) -> Tensor:
        return self.matrix

    def snapshot(self) -> "Dense":
        return Dense(self.matrix.clone(), constant=True)

    def right_multiplied(self, other: Tensor) -> "Dense":
        return Dense(self.stack @ other)

    def after(self, other: Operator) -> "Dense":
        rows = other.checked(self.dtype, self.device).adjoint(self.matrix.conj().resolve_conj())
        return Dense(rows.conj().resolve_conj())

    def real_form(self) -> "Dense":
        return Dense(torch.cat([self.matrix.real, self.matrix.imag], -2))

    def divided(self, norms: Tensor) -> "Dense":
        return Dense(self.stack / norms)

    @property
    def dense(self) -> "Dense":
        return self

    @property
    def stack(self) -> Tensor:
        """The matrices in the shape (K, M, N)."""
        return self.matrix if self.matrix.dim() == 3 else self.matrix[None]

    @kept
    def single(self) -> "Operator | None":
        single = Dense(narrowed(self.matrix))
        vars(single)["spectrum"] = Spectrum(*map(narrowed, self.spectrum))
        return single

    @kept
    def coherence(self) -> Tensor:
        if self.shape[-1] > _MOST_COMPARED:
            return typical_coherence(self).expand(self.shape[-1])
        _, w, B = self.spectrum
        whitened = narrowed(B[0] * (w[0].mT + WHITENING_LOAD).rsqrt())
        norms = power(whitened).sum(0).sqrt()
        whitened = whitened / norms.clamp_min(1e-6)  # a column of zeros resembles no other
        return (whitened.mH @ whitened).fill_diagonal_(0).abs().amax(0)

    @kept
    def spectrum(self) -> Spectrum:
        """From the Gram matrix, or by an SVD in double precision where that would lose digits."""
        A = self.stack
        if is_traced():
            return _spectrum_by_svd(A)
        if A.shape[1] <= A.shape[2]:
            w, U = torch.linalg.eigh(A @ A.mH)
            spectrum = Spectrum(U, w[:, None], U.mH @ A)
        else:
            w, V = torch.linalg.eigh(A.mH @ A)
            singular = w[:, None].sqrt()
            spectrum = Spectrum(A @ V / singular, w[:, None], (V * singular).mH.resolve_conj())
        rough = w[:, 0] <= w[:, -1] * (_EIGH_MARGIN * torch.finfo(w.dtype).eps)
        if any_true(rough):
            for part, exact in zip(spectrum, _spectrum_by_svd(A[rough]), strict=True):
                part[rough] = exact
        return spectrum

    @kept
    def gram(self) -> Tensor:
        """Aᴴ A, in double precision."""
        A = widened(self.stack)
        return A.mH @ A


def _spectrum_by_svd(A: Tensor) -> Spectrum:
    U, s, Vh = torch.linalg.svd(widened(A), full_matrices=False)
    s = s * (s > s[:, :1] * (max(A.shape[1:]) * torch.finfo(s.dtype).eps))
    return Spectrum(U.to(A.dtype), s.square()[:, None].to(A.real.dtype), (s[..., None] * Vh).to(A))
