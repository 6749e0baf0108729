"""The arguments of `MIMODetector`: checked, cut into chunks, and whitened."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_vamp.core.checks import check_finite
from unfolded_vamp.core.conversion import as_tensor
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import hosted, power

# Of the received power. It keeps a singular channel without noise invertible, and is 70 dB down.
_LEAST_NOISE = 1e-7
_ASYMMETRY = 1e-3  # of the largest variance, which rounding in single precision stays far below


class Received:
    """y = h x + n for any batch axes, where n has the covariance s.

    Nothing is copied or broadcast for more than one chunk at a time.

    Args:
        width: of the last axis of `prior`.

    Attributes:
        shape: the batch axes.
        M: the number of receiving antennas.
        N: the number of streams.
    """

    def __init__(self, y: Any, h: Any, s: Any, prior: Any, channel_var: Any, width: int) -> None:
        self.y, self.h, self.s = (_finite(*pair) for pair in (("y", y), ("h", h), ("s", s)))
        if self.h.dim() < 2 or 0 in self.h.shape[-2:] or self.y.shape[-1:] != self.h.shape[-2:-1]:
            raise InputError(
                "y must be (..., M) and h (..., M, streams), not "
                f"{tuple(self.y.shape)} and {tuple(self.h.shape)}. The call is detector(y, h, s)."
            )
        self.M, self.N = self.h.shape[-2:]
        self.shape = _broadcast("h", self.h.shape[:-2], self.y.shape[:-1])
        self.is_matrix = self._is_matrix()
        self._check_fits("s", self.s, (self.M,) * (1 + self.is_matrix))
        self.prior = None if prior is None else as_tensor("prior", prior)
        if self.prior is not None:
            if self.prior.is_complex() or self.prior.isnan().any():
                raise InputError("prior must hold real LLRs or logits, and no NaN.")
            if self.prior.shape[-2:] != (self.N, width):
                raise InputError(
                    f"prior must be (..., {self.N}, {width}), not {tuple(self.prior.shape)}."
                )
            self._check_fits("prior", self.prior, (self.N, width))
        self.channel_var = None if channel_var is None else _finite("channel_var", channel_var)
        if self.channel_var is not None:
            if self.channel_var.is_complex() or (self.channel_var < 0).any():
                raise InputError("channel_var must be real and at least 0.")
            self._check_fits("channel_var", self.channel_var, (self.M, self.N))

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def priors(self, vectors: np.ndarray) -> Tensor | None:
        if self.prior is None:
            return None
        return self._rows(self.prior, self.prior.shape[-2:], vectors)

    def whitened(self, vectors: np.ndarray, symbol_power: float) -> tuple[Tensor, Tensor]:
        """h and y in double precision, for noise of unit variance.

        Args:
            symbol_power: the mean of |x|², with which the channel's error reaches y.
        """
        h = self._rows(self.h, (self.M, self.N), vectors).to(torch.complex128)
        y = self._rows(self.y, (self.M,), vectors).to(torch.complex128)
        s = self._rows(self.s, (self.M,) * (1 + self.is_matrix), vectors)
        variances = s.diagonal(0, 1, 2) if self.is_matrix else s
        if self.is_matrix and s.count_nonzero() == variances.count_nonzero():
            s = variances
        if (variances.real < 0).any() or not _is_hermitian(s, variances):
            raise _not_a_covariance()

        variances = variances.real.double()
        extra = torch.zeros_like(variances)
        if self.channel_var is not None:
            extra = symbol_power * self._rows(self.channel_var, (self.M, self.N), vectors).sum(-1)
        # The floor follows each antenna's own power, so that a weak one is not drowned.
        received = symbol_power * power(h.detach()).sum(-1) + power(y.detach())
        least = _LEAST_NOISE * received + torch.finfo(torch.float32).tiny ** 2
        extra = extra.maximum(least - variances)
        if s.dim() == 2:
            weights = (variances + extra).rsqrt()
            return h * weights[..., None], y * weights

        s = s.to(torch.complex128)
        root, failed = torch.linalg.cholesky_ex(s)
        if (failed.bool() & variances.any(1)).any():
            raise _not_a_covariance()
        if extra.any():
            root = torch.linalg.cholesky(s + extra.diag_embed())
        both = torch.linalg.solve_triangular(root, torch.cat([h, y[..., None]], -1), upper=False)
        return both[..., :-1], both[..., -1]

    def _is_matrix(self) -> bool:
        """Whether s holds covariances. It is refused if it could be variances just as well."""
        s, M = self.s, self.M
        if s.shape[-2:] != (M, M):
            return False
        if s.is_complex() or not _fits(s.shape, (*self.shape, M)):
            return True
        if M == 1 or not _fits(s.shape, (*self.shape, M, M)):
            return False
        if (s < 0).any():
            return True
        stack = hosted(s.detach()).reshape(-1, M, M).double()
        if not _is_hermitian(stack, stack.diagonal(0, 1, 2)):
            return False
        # Equal variances make a singular matrix, which rounding must not pass for a covariance.
        eigenvalues = torch.linalg.eigvalsh(stack)
        if (eigenvalues[:, 0] <= _LEAST_NOISE * M * eigenvalues[:, -1]).any():
            return False
        raise InputError(
            f"s has the shape {tuple(s.shape)}, and the batch has {M} vectors for {M} antennas, so "
            "it may be a covariance or each vector's variances. Give a covariance a complex dtype, "
            "as in s + 0j, or give variances as torch.diag_embed(s)."
        )

    def _check_fits(self, name: str, values: Tensor, own: tuple[int, ...]) -> None:
        whole = (*self.shape, *own)
        if _broadcast(name, values.shape, whole) != whole:
            raise InputError(f"{name} has the shape {tuple(values.shape)}, and must fit {whole}.")

    def _rows(self, values: Tensor, own: tuple[int, ...], vectors: np.ndarray) -> Tensor:
        whole = values.expand(*self.shape, *own)
        places = np.unravel_index(vectors, self.shape) if self.shape else (None,)
        return hosted(whole[places].to(self.y.device))


def _finite(name: str, values: Any) -> Tensor:
    values = as_tensor(name, values)
    check_finite(name, values)
    return values


def _broadcast(name: str, shape: tuple[int, ...], other: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(tuple(shape), tuple(other))
    except ValueError:
        raise InputError(
            f"The axes {tuple(shape)} of {name} do not match {tuple(other)}: give y as (..., M), h "
            "as (..., M, streams), and s as (..., M, M), (..., M) or a number."
        ) from None


def _fits(shape: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(whole), strict=False)
    return len(shape) <= len(whole) and all(side in (1, wanted) for side, wanted in pairs)


def _is_hermitian(s: Tensor, variances: Tensor) -> bool:
    mirrored = s.mH if s.dim() == 3 else s.conj()
    asymmetry = (s - mirrored).abs().flatten(1).amax(1)
    return bool((asymmetry <= _ASYMMETRY * variances.real.amax(1)).all())


def _not_a_covariance() -> InputError:
    return InputError(
        "s is not positive definite. A covariance must be Hermitian, and variances at least 0: "
        "check s, or add the thermal noise to its diagonal."
    )
