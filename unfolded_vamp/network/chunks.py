"""Check the arguments of a network, and cut them into chunks that stay in cache."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_vamp.network.belief import energy
from unfolded_vamp.network.checks import any_true, check_finite, check_number
from unfolded_vamp.network.limits import check_entries, check_individual
from unfolded_vamp.network.matrix import (
    FLOATS,
    Matrix,
    MatrixGroup,
    PreparedMatrix,
    check_matrix,
    in_groups,
)
from unfolded_vamp.network.operators import OrthonormalOperator

_SIGNAL_ENTRIES = 2**16  # entries of x per chunk, with average variances
_FACTOR_ENTRIES = 2**20  # entries of the N x N factors per chunk, with individual variances
_ACCELERATOR_GAIN = 2**7  # other devices than the CPU want much larger chunks


class Chunk(NamedTuple):
    """Some signals of some matrices, and their place in the (B, S) batch."""

    place: tuple[slice, slice]
    A: MatrixGroup | OrthonormalOperator


class Batch:
    """A and y, checked and brought to one dtype, with y of shape (B, S, M)."""

    def __init__(self, A: Matrix, y: Tensor, is_complex: bool = False) -> None:
        if not isinstance(y, Tensor) or y.dtype not in FLOATS:
            raise TypeError(
                "y must be a float32, float64 or complex tensor. For other arrays, use recover."
            )
        dense = A.A if isinstance(A, PreparedMatrix) else A
        if not isinstance(A, PreparedMatrix | OrthonormalOperator):
            check_matrix(A)
        check_shapes(tuple(dense.shape), tuple(y.shape))
        self.shape, self.N = y.shape[:-1], dense.shape[-1]
        check_entries("x", (*self.shape, self.N))
        check_finite("y", y)

        if isinstance(dense, OrthonormalOperator):
            dtype, is_complex = y.dtype, dense.check(y) or is_complex
        elif dense.device != y.device:
            raise ValueError(
                f"A is on {dense.device} and y on {y.device}: move both to one device."
            )
        else:
            dtype = torch.promote_types(dense.dtype, y.dtype)
        dtype = dtype.to_complex() if is_complex else dtype
        self.A = dense.to(dtype) if isinstance(dense, Tensor) and dense.dtype != dtype else A
        self.trainable = isinstance(dense, Tensor) and dense.requires_grad
        self.y = y.to(dtype).reshape(len(y) if y.dim() == 3 else 1, -1, y.shape[-1])

    def per_signal(self, name: str, values: float | Tensor) -> Tensor:
        """A non-negative number, or one per signal, in the shape (B, S, 1)."""
        if isinstance(values, float):
            return self.y.real.new_full(
                (*self.y.shape[:2], 1), check_number(name, values, at_least=0)
            )
        try:
            if torch.as_tensor(values).is_complex():
                raise TypeError
            values = torch.as_tensor(values, dtype=self.y.real.dtype, device=self.y.device)
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(f"{name} must be a real number, or a tensor of them.") from None
        if any_true(~(values.isfinite() & (values >= 0))):
            raise ValueError(f"{name} must be finite and at least 0, not {values.min().item():g}.")
        if values.dim() == len(self.shape) + 1:
            values = values.squeeze(-1)
        if values.numel() > 1 and values.dim() != len(self.shape):
            values = values.new_empty(0)  # (B,) and (S,) could be mistaken for each other
        try:
            return values.expand(self.shape).reshape(*self.y.shape[:2], 1)
        except RuntimeError:
            raise ValueError(
                f"{name} must be one number, or one per signal in the shape {tuple(self.shape)}."
            ) from None

    def misfit(self, x: Tensor, stride: int = 1) -> Tensor:
        """The mean of |y − A x|² over every `stride`-th measurement, in the shape (B, S, 1)."""
        x, y = x.detach().reshape(*self.y.shape[:2], self.N), self.y[..., ::stride]
        if isinstance(self.A, OrthonormalOperator):
            return energy(y - self.A.forward(x)[..., ::stride]) / y.shape[-1]
        A = self.A.A if isinstance(self.A, PreparedMatrix) else self.A
        return energy(y - x @ A[..., ::stride, :].mT) / y.shape[-1]

    def contradicts(self, x: Tensor, noise_var: float | Tensor) -> Tensor:
        """For each signal, whether x fits y clearly worse than zero does. Some 32 rows tell."""
        M = self.y.shape[-1]
        allowed = self.per_signal("noise_var", noise_var).add(energy(self.y), alpha=1 / M)
        return self.misfit(x, max(1, M // 32)) > 2 * allowed

    def chunks(self, average: bool) -> Iterator[Chunk]:
        """Cover the batch. The work on a matrix is shared by all chunks that use it."""
        entries = _SIGNAL_ENTRIES // self.N
        if not average or self.trainable:
            if isinstance(self.A, OrthonormalOperator):
                raise ValueError("An operator has average variances only: use variances='average'.")
            check_individual(self.N)
            entries = _FACTOR_ENTRIES // self.N**2
        signals = max(1, entries * (1 if self.y.is_cpu else _ACCELERATOR_GAIN))
        S = self.y.shape[1]
        for rows, group in self._groups(max(1, signals // S), average):
            step = max(1, signals // (rows.stop - rows.start))
            for column in range(0, S, step):
                yield Chunk((rows, slice(column, column + step)), group)

    def _groups(
        self, most: int, average: bool
    ) -> Iterator[tuple[slice, MatrixGroup | OrthonormalOperator]]:
        if isinstance(self.A, OrthonormalOperator):
            yield slice(0, 1), self.A
            return
        groups: Iterable[MatrixGroup]
        groups = self.A.groups if isinstance(self.A, PreparedMatrix) else in_groups(self.A)
        first = 0
        for group in groups:
            for part in [group] if average and not self.trainable else group.split(most):
                yield slice(first, first + len(part.A)), part
                first += len(part.A)


def check_shapes(A: tuple[int, ...], y: tuple[int, ...]) -> None:
    """Raise unless matrices of shape A go with measurements of shape y."""
    fits = len(y) in (1, 2) if len(A) == 2 else len(y) == 3 and y[0] == A[0]
    if not fits or y[-1] != A[-2] or 0 in y:
        M = A[-2]
        wanted = f"({M},) or (S, {M})" if len(A) == 2 else f"({A[0]}, S, {M})"
        hint = " Signals go in rows: pass y.T." if len(A) == len(y) == 2 and y[0] == M else ""
        raise ValueError(f"A has the shape {A}, so y must be {wanted}, not {y}.{hint}")
