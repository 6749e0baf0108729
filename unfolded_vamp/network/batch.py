"""Check the arguments of a network, and cut them into chunks that stay in cache."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_vamp.core.checks import any_true, check_finite, check_number
from unfolded_vamp.core.conversion import as_floats
from unfolded_vamp.core.errors import InputError, InputTypeError
from unfolded_vamp.core.limits import check_entries
from unfolded_vamp.core.tensors import FLOATS, narrowed
from unfolded_vamp.likelihoods.base import Likelihood
from unfolded_vamp.linalg.matrix import Matrix
from unfolded_vamp.operators.base import Operator
from unfolded_vamp.operators.convert import Ready, as_operator

_SIGNAL_ENTRIES = 2**16  # entries of x per chunk, with average variances
_FACTOR_ENTRIES = 2**20  # entries of the N x N factors per chunk, with individual variances
_MOST_FACTORS = 256  # however small they are: more save no further overhead, and leave the cache
_ACCELERATOR_GAIN = 2**7  # other devices than the CPU want much larger chunks


class Chunk(NamedTuple):
    """Some signals of some matrices, and their place in the (B, S) batch."""

    place: tuple[slice, slice]
    A: Matrix


class Batch:
    """A and y, checked and brought to one dtype, with y of shape (B, S, M).

    Args:
        checks_y: False leaves it to the caller to see that y is finite, by `check_y`.
        single_products: whether A may multiply in single precision, whatever that of y.

    Attributes:
        image_shape: that of x before it is flattened, if it is known.
        stalled: whether a run ended on a linear estimate that its solver left unfinished.
    """

    def __init__(
        self,
        A: Any,
        y: Tensor,
        is_complex: bool = False,
        image_shape: tuple[int, ...] | None = None,
        checks_y: bool = True,
        single_products: bool = False,
    ) -> None:
        operator = as_operator(A)
        given = y
        y = operator.gathered(y)
        is_listed = y is not given and len(operator.shape) == 3  # from a list of operators
        one_each = is_listed and y.dim() == 2
        if isinstance(y, Tensor) and y.is_floating_point():
            y = as_floats(y)  # under autocast, y comes in half precision
        if not isinstance(y, Tensor) or y.dtype not in FLOATS:
            raise InputTypeError(
                "y must be a float32, float64 or complex tensor. For other arrays, use recover."
            )
        check_shapes(tuple(operator.shape), tuple((y[:, None] if one_each else y).shape))
        self.shape = y.shape[:-1]
        self.N = operator.shape[-1]
        self.image_shape = image_shape or operator.image_shape
        check_entries("x", (*self.shape, self.N))
        if checks_y:
            check_finite("y", y)
        dtype = narrowed(y[..., :0]).dtype if single_products else y.dtype
        self.A = operator.ready(dtype.to_complex() if is_complex else dtype, y.device)
        y_dtype = torch.promote_types(self.A.dtype, y.dtype) if single_products else self.A.dtype
        self.y = y.to(y_dtype).reshape(math.prod(operator.shape[:-2]), -1, y.shape[-1])
        self.stalled = False
        self._promoted = self.y.is_complex() and not y.is_complex()

    def check_y(self) -> None:
        check_finite("y", self.y.reshape(*self.shape, -1))

    def arguments(self) -> tuple[Operator, Tensor]:
        """A and y as a network takes them. The work that was done on A is kept."""
        y = self.y.view(*self.shape, -1) if len(self.A.shape) == 2 else self.y
        return Ready(self.A, self.image_shape), y.real if self._promoted else y

    def check_reading(self, likelihood: Likelihood) -> None:
        """Raise unless y can have come from this likelihood."""
        if self._promoted:
            raise InputError(
                "A or the prior is complex, so the likelihood needs both parts of y: give a "
                "complex y, or only the real part of A."
            )
        likelihood.check(self.y)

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
            raise InputTypeError(f"{name} must be a real number, or a tensor of them.") from None
        if any_true(~(values.isfinite() & (values >= 0))):
            raise InputError(f"{name} must be finite and at least 0, not {values.min().item():g}.")
        if values.dim() == len(self.shape) + 1:
            values = values.squeeze(-1)
        if values.numel() > 1 and values.dim() != len(self.shape):
            values = values.new_empty(0)  # (B,) and (S,) could be mistaken for each other
        try:
            return values.expand(self.shape).reshape(*self.y.shape[:2], 1)
        except RuntimeError:
            raise InputError(
                f"{name} must be one number, or one per signal in the shape {tuple(self.shape)}."
            ) from None

    def chunks(self, average: bool) -> Iterator[Chunk]:
        """Cover the batch. The work on a matrix is shared by all chunks that use it."""
        footprint = self.A.footprint(average)
        factorises = footprint > self.N
        entries = _FACTOR_ENTRIES if factorises else _SIGNAL_ENTRIES
        signals = min(entries // footprint, _MOST_FACTORS if factorises else entries)
        signals = max(1, signals * (1 if self.y.is_cpu else _ACCELERATOR_GAIN))
        S = self.y.shape[1]
        first = 0
        for part in self.A.parts(max(1, signals // S) if factorises else None):
            count = part.shape[0] if len(part.shape) == 3 else 1
            rows = slice(first, first + count)
            step = max(1, signals // count)
            for column in range(0, S, step):
                yield Chunk((rows, slice(column, column + step)), part)
            first += count


def check_shapes(A: tuple[int, ...], y: tuple[int, ...]) -> None:
    """Raise unless matrices of shape A go with measurements of shape y."""
    fits = len(y) in (1, 2) if len(A) == 2 else len(y) == 3 and y[0] == A[0]
    if not fits or y[-1] != A[-2] or 0 in y:
        M = A[-2]
        wanted = f"({M},) or (S, {M})" if len(A) == 2 else f"({A[0]}, S, {M})"
        hint = " Signals go in rows: pass y.T." if len(A) == len(y) == 2 and y[0] == M else ""
        raise InputError(f"A has the shape {A}, so y must be {wanted}, not {y}.{hint}")
