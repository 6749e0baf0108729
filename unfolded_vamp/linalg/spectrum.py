"""The singular values and vectors of dense matrices."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_vamp.core.checks import any_true
from unfolded_vamp.core.tensors import widened
from unfolded_vamp.core.tracing import is_traced

_EIGH_MARGIN = 1e3  # the smallest eigenvalue must exceed the rounding of the largest by this much


class Spectrum(NamedTuple):
    """A Aᴴ = U diag(w) Uᴴ and B = Uᴴ A, for K matrices and R = min(M, N)."""

    U: Tensor  # (K, M, R)
    w: Tensor  # (K, 1, R)
    B: Tensor  # (K, R, N)


def spectrum_of(A: Tensor) -> Spectrum:
    """From the Gram matrix, or by an SVD in double precision where that would lose digits."""
    if A.device.type == "mps":
        return Spectrum(*(part.to(A.device) for part in spectrum_of(A.cpu())))
    if is_traced():
        return _by_svd(A)
    if A.shape[1] <= A.shape[2]:
        w, U = torch.linalg.eigh(A @ A.mH)
        spectrum = Spectrum(U, w[:, None], U.mH @ A)
    else:
        w, V = torch.linalg.eigh(A.mH @ A)
        singular = w[:, None].sqrt()
        spectrum = Spectrum(A @ V / singular, w[:, None], (V * singular).mH.resolve_conj())
    rough = w[:, 0] <= w[:, -1] * (_EIGH_MARGIN * torch.finfo(w.dtype).eps)
    if any_true(rough):
        for part, exact in zip(spectrum, _by_svd(A[rough]), strict=True):
            part[rough] = exact
    return spectrum


def _by_svd(A: Tensor) -> Spectrum:
    U, s, Vh = torch.linalg.svd(widened(A), full_matrices=False)
    s = s * (s > s[:, :1] * (max(A.shape[1:]) * torch.finfo(s.dtype).eps))
    return Spectrum(U.to(A.dtype), s.square()[:, None].to(A.real.dtype), (s[..., None] * Vh).to(A))
