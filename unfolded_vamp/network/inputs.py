"""The arguments of a network: checked, and cut into chunks that stay in cache."""

import copy
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_vamp.core.checks import any_true, check_finite, check_number
from unfolded_vamp.core.conversion import as_floats, as_tensor
from unfolded_vamp.core.errors import InputError, InputTypeError
from unfolded_vamp.core.limits import check_entries
from unfolded_vamp.core.tensors import FLOATS, narrowed
from unfolded_vamp.likelihoods.base import Likelihood
from unfolded_vamp.operators.base import Operator
from unfolded_vamp.operators.convert import as_operator
from unfolded_vamp.operators.matrix import Matrix

_SIGNAL_ENTRIES = 2**16  # entries of x per chunk, with average variances
_FACTOR_ENTRIES = 2**20  # entries of the N x N factors per chunk, with individual variances
_MOST_FACTORS = 256  # however small they are: more save no further overhead, and leave the cache
_ACCELERATOR_GAIN = 2**7  # other devices than the CPU want much larger chunks


class Chunk(NamedTuple):
    """Some signals of some matrices, and their place in the (B, S) batch."""

    place: tuple[slice, slice]
    A: Matrix


class Inputs:
    """A and y, checked and brought to one dtype, with y of shape (B, S, M).

    Args:
        checks_y: False leaves it to the caller to see that y is finite, by `check_y`.
        single_products: whether A may multiply in single precision, whatever that of y.
        joint: whether the last axis but one of y holds snapshots that share a support.

    Attributes:
        image_shape: that of x before it is flattened, if it is known.
        snapshots: how many signals in a row share a support.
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
        joint: bool = False,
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
        check_shapes(tuple(operator.shape), tuple((y[:, None] if one_each else y).shape), joint)
        self.shape = y.shape[:-1]
        self.snapshots = self.shape[-1] if joint and not one_each else 1
        self.N = operator.shape[-1]
        self.image_shape = image_shape or operator.image_shape
        check_entries("x", (*self.shape, self.N))
        if checks_y:
            check_finite("y", y)
        dtype = narrowed(y[..., :0]).dtype if single_products else y.dtype
        self.A: Matrix = operator.ready(dtype.to_complex() if is_complex else dtype, y.device)
        self.A.image_shape = self.image_shape
        y_dtype = torch.promote_types(self.A.dtype, y.dtype) if single_products else self.A.dtype
        self.y = y.to(y_dtype).reshape(math.prod(operator.shape[:-2]), -1, y.shape[-1])
        self.stalled = False
        self._promoted = self.y.is_complex() and not y.is_complex()

    def in_groups(self, snapshots: int) -> "Inputs":
        """The same signals, of which so many in a row share a support."""
        other = copy.copy(self)
        if snapshots > 1:
            other.shape = torch.Size([*self.shape[:-1], self.shape[-1] // snapshots, snapshots])
            other.snapshots = snapshots
        return other

    def check_y(self) -> None:
        check_finite("y", self.y.reshape(*self.shape, -1))

    def arguments(self) -> tuple[Operator, Tensor]:
        """A and y as a network takes them. The work that was done on A is kept."""
        is_as_given = len(self.A.shape) == 2 or self.snapshots > 1
        y = self.y.view(*self.shape, -1) if is_as_given else self.y
        return self.A, y.real if self._promoted else y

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
        if self.snapshots > 1:
            return self._per_group(name, values)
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

    def noise_array(self, noise_var: float | Tensor) -> np.ndarray:
        """For the kernels: in double precision, and in the shape (B, S)."""
        if isinstance(noise_var, float):
            return np.full(self.y.shape[:2], check_number("noise_var", noise_var, at_least=0))
        return self.per_signal("noise_var", noise_var).numpy(force=True)[..., 0].astype(float, "C")

    def _per_group(self, name: str, values: Tensor) -> Tensor:
        """The same where the snapshots of a group must have one value."""
        groups = self.shape[:-1]
        given = tuple(values.shape)
        if values.numel() == 1 or given == groups:
            values = values.reshape(*(groups if given == groups else ()), 1).expand(self.shape)
        elif given in (self.shape, (*groups, 1), (*self.shape, 1), (*groups, 1, 1)):
            values = values.reshape(*groups, -1).expand(self.shape)
        if values.shape != self.shape or any_true(values != values[..., :1]):
            raise InputError(
                f"With joint=True, the snapshots of a group share their {name}: give one number, "
                f"or one for each group in the shape {tuple(groups)}, not {given} different ones. "
                "Where the noise differs, divide each snapshot by its standard deviation."
            )
        return values.reshape(*self.y.shape[:2], 1)

    def chunks(
        self, average: bool, footprint_of: Callable[[Matrix], int | None] = lambda _: None
    ) -> Iterator[Chunk]:
        """Cover the batch with whole groups. All chunks of a matrix share the work on it.

        Args:
            footprint_of: for some of the matrices, how many numbers a signal needs if their
                estimator is not the usual one.
        """
        usual = self.A.footprint(average)
        S, L = self.y.shape[1], self.snapshots
        first = 0
        for part in self.A.parts(max(1, self._signals(usual) // S) if usual > self.N else None):
            count = part.shape[0] if len(part.shape) == 3 else 1
            rows = slice(first, first + count)
            step = L * max(1, self._signals(footprint_of(part) or usual) // count // L)
            for column in range(0, S, step):
                yield Chunk((rows, slice(column, column + step)), part)
            first += count

    def _signals(self, footprint: int) -> int:
        """How many signals of this footprint make a chunk."""
        signals = _SIGNAL_ENTRIES // footprint
        if footprint > self.N:
            signals = min(_FACTOR_ENTRIES // footprint, _MOST_FACTORS * self.snapshots)
        return max(1, signals * (1 if self.y.is_cpu else _ACCELERATOR_GAIN))


def check_shapes(A: tuple[int, ...], y: tuple[int, ...], joint: bool = False) -> None:
    """Raise unless matrices of shape A go with measurements of shape y."""
    M, B = A[-2], A[0]
    if len(A) == 2:
        fits = len(y) in ((2, 3) if joint else (1, 2))
        wanted = f"(L, {M}) or (groups, L, {M})" if joint else f"({M},) or (S, {M})"
    else:
        fits = len(y) in ((3, 4) if joint else (3,)) and y[0] == B
        wanted = f"({B}, L, {M}) or ({B}, groups, L, {M})" if joint else f"({B}, S, {M})"
    if not fits or y[-1] != M or 0 in y:
        hint = " Signals go in rows: pass y.T." if len(A) == len(y) == 2 and y[0] == M else ""
        if len(A) == 2 and len(y) == 3:
            hint = " Groups of snapshots need joint=True." if y[-1] == M and not joint else ""
            hint = " Snapshots go in rows: swap the last two axes." if y[1] == M != y[2] else hint
        raise InputError(f"A has the shape {A}, so y must be {wanted}, not {y}.{hint}")


def check_basis(basis: Any, A: tuple[int, ...] | None = None, name: str = "The basis") -> Tensor:
    """Return `basis` as a tensor, if it is a dictionary for matrices of the shape A."""
    basis = as_tensor(name, basis).detach()
    shape = tuple(basis.shape)
    if len(shape) != 2 or not basis.any():
        raise InputError(
            f"{name} has the shape {shape}: give a matrix with one atom in each column."
        )
    if A is not None and shape[0] != A[-1]:
        hint = " Atoms go in columns: transpose it." if shape[1] == A[-1] else ""
        raise InputError(
            f"{name} has the shape {shape}, and A has the shape {tuple(A)}: the basis needs one "
            f"row for each of the {A[-1]} columns of A.{hint}"
        )
    check_finite(name, basis)
    return basis


def in_basis(A: Matrix, basis: Tensor | None) -> tuple[Matrix, Tensor | None]:
    """The matrix that measures the coefficients, and the basis in its dtype."""
    if basis is None:
        return A, None
    if len(basis) != A.shape[-1]:
        check_basis(basis, A.shape, "The network's basis")
    if A.dense is None:
        raise InputError(
            "A network with a basis needs the entries of A, and this operator is too large for "
            "that: pass the operator times the basis to a network without one."
        )
    basis = basis.to(A.device, A.dtype)
    return A.dense.times(basis), basis
