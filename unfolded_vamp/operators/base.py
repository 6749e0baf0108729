"""The base class of all operators, and their products with `@`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief
from unfolded_vamp.core.checks import check_shape
from unfolded_vamp.core.conversion import as_tensor
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.linalg.lmmse import LinearEstimator
from unfolded_vamp.linalg.matrix import Matrix
from unfolded_vamp.linalg.matrix_free import Product
from unfolded_vamp.linalg.structured import Structured
from unfolded_vamp.operators.checked import Checked

CPU = torch.device("cpu")
# Each turns one kind of matrix-free object into an Operator, and gives None for all others.
ADAPTERS: list[Callable[[Any], "Operator | None"]] = []


class Operator(ABC):
    """An M x N matrix A, known by its products. Use it wherever a dense A goes.

    A subclass passes its shape (M, N) to this constructor, and defines `forward` and `adjoint`.
    The rest is derived: exactly if A has up to 2²² entries, and beyond that by conjugate gradients
    and seeded random probes. `A @ B` composes two operators, and `A @ x` multiplies an array.

    Attributes:
        image_shape: that of x before it is flattened, if it is an image and the operator knows it.
        measured_shape: that of y before it is flattened, if it has one. Either form is then taken.
    """

    __array_ufunc__ = None  # makes NumPy leave `array @ operator` to us

    shape: tuple[int, ...]
    dtype = torch.float64
    device = CPU
    image_shape: tuple[int, ...] | None = None
    measured_shape: tuple[int, ...] | None = None

    def __init__(self, shape: tuple[int, int]) -> None:
        super().__init__()
        self.shape = check_shape(shape)

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """A x along the last axis: from the shape (..., N) to (..., M)."""

    def adjoint(self, y: Tensor) -> Tensor:
        """Aᴴ y, with the conjugate transpose: from the shape (..., M) to (..., N)."""
        raise NotImplementedError

    def column_norms(self) -> Tensor:
        """The norm of each column. A large operator's are estimated, unless you override this."""
        if self._overrides("column_norms"):  # and so `checked` would lead back here
            return Checked(self, torch.float64, self.device).norms
        return self.checked(torch.float64, self.device).norms

    def lmmse(self, y: Tensor, belief: Belief, noise_var: float) -> Belief:
        """The linear estimate of x from y = A x + n and a Gaussian belief about x.

        Its variances are individual if the belief has a precision per entry, and else average.
        """
        A = self.ready(torch.promote_types(y.dtype, belief.mean.dtype), y.device)
        batch = y.shape[:-1]
        y = y.to(A.dtype).reshape(math.prod(A.shape[:-2]), -1, A.shape[-2])
        mean = belief.mean.to(y).expand(*batch, -1).reshape(*y.shape[:2], -1)
        precision = torch.atleast_1d(belief.precision).to(y.real)
        precision = precision.expand(*batch, -1).reshape(*y.shape[:2], -1)
        estimator = A.estimator(y, average=precision.shape[-1] == 1)
        result = estimator(Belief(mean, precision), y.real.new_tensor(noise_var))
        return Belief(result.mean.reshape(*batch, -1), result.precision.reshape(*batch, -1))

    def estimator(self, y: Tensor, average: bool) -> LinearEstimator:
        """The LMMSE estimator for y of the shape (1, S, M), with average or individual variances.

        Override it where the structure of A allows a faster one.
        """
        return self.checked(y.dtype, y.device).fastest().estimator(y, average)

    def to_dense(self) -> Tensor:
        """The entries of A."""
        return self.checked(self.dtype, self.device).to_dense()

    def __matmul__(self, other: Any) -> Any:
        if (right := matrix_free(other)) is not None:
            return Composed(self, right)
        values = as_tensor("The array", other)
        A = self.checked(values.dtype, values.device)
        rows = values if values.dim() < 2 else values.mT
        result = A.forward(operand("The array's columns", rows, A.shape[-1], A.dtype))
        result = result if values.dim() < 2 else result.mT
        return result if isinstance(other, Tensor) else result.numpy(force=True)

    def __rmatmul__(self, other: Any) -> Any:
        if (left := matrix_free(other)) is not None:
            return Composed(left, self)
        values = as_tensor("The array", other)
        A = self.checked(values.dtype, values.device)
        result = A.adjoint(operand("The array", values.conj(), A.shape[-2], A.dtype)).conj()
        return result if isinstance(other, Tensor) else result.numpy(force=True)

    def gathered(self, y: Any) -> Any:
        """y as one array with M entries along its last axis, from any form that it may have."""
        natural = self.measured_shape
        shape = tuple(getattr(y, "shape", ()))
        if natural is None or not shape or self._is_flat(shape):
            return y
        if shape[-len(natural) :] != natural:
            raise InputError(
                f"y has the shape {shape}, and A gives measurements of the shape {natural}, or "
                f"{self.shape[0]:,} of them in a row: check the order of the axes, and put several "
                "signals along the first."
            )
        y = y if isinstance(y, Tensor) else as_tensor("y", y, gaps=True)
        return self._flattened(y)

    def scene(self) -> "tuple[Operator, tuple[slice, ...]] | None":
        """If y depends on more of an image than x holds: the operator for that, and x's place."""
        return None

    def _is_flat(self, shape: tuple[int, ...]) -> bool:
        """Signals in columns count too, since the solvers have better advice for those."""
        M = self.shape[-2]
        is_natural = shape[-len(self.measured_shape or ()) :] == self.measured_shape
        return shape[-1] == M or (len(shape) == 2 and shape[0] == M and not is_natural)

    def _flattened(self, y: Tensor) -> Tensor:
        assert self.measured_shape is not None
        return y.flatten(-len(self.measured_shape))

    def checked(self, dtype: torch.dtype, device: torch.device) -> Matrix:
        """A as it is now, after the dot test, for signals of at least `dtype` on `device`."""
        norms = self.column_norms if self._overrides("column_norms") else None
        return Checked(self, dtype, device, norms)

    def ready(self, dtype: torch.dtype, device: torch.device) -> Matrix:
        """The same in the form that solvers work with."""
        return self._for_solvers(self.checked(dtype, device))

    def _for_solvers(self, A: Matrix) -> Matrix:
        ready = Structured(A, self.estimator) if self._overrides("estimator") else A.fastest()
        if A.scene is not None:
            ready.scene = A.scene
        return ready

    def _overrides(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Operator, method)


class Composed(Operator):
    """The product `left @ right`, which is never formed unless it is small."""

    def __init__(self, left: Operator, right: Operator) -> None:
        if len(left.shape) != 2 or len(right.shape) != 2 or left.shape[1] != right.shape[0]:
            raise InputError(
                f"Operators of the shapes {left.shape} and {right.shape} cannot be composed: "
                "they must be (M, K) and (K, N)."
            )
        self.shape = (left.shape[0], right.shape[1])
        self.device = right.device
        self.image_shape = right.image_shape
        self.left = left
        self.right = right

    def forward(self, x: Tensor) -> Tensor:
        return self.left.forward(self.right.forward(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.right.adjoint(self.left.adjoint(y))

    def checked(self, dtype: torch.dtype, device: torch.device) -> Matrix:
        right = self.right.checked(dtype, device)
        left = self.left.checked(right.dtype, device)
        if left.dtype != right.dtype:
            right = self.right.checked(left.dtype, device)
        return Product(left, right)


def matrix_free(A: Any) -> Operator | None:
    """A as an operator, or None if it is an array."""
    if isinstance(A, Operator):
        if not hasattr(A, "shape"):
            check_shape(None)
        return A
    return next((found for adapt in ADAPTERS if (found := adapt(A)) is not None), None)


def operand(name: str, values: Any, size: int, dtype: torch.dtype) -> Tensor:
    """`values` as a tensor of at least `dtype`, whose last axis has `size` entries."""
    values = as_tensor(name, values)
    if values.shape[-1:] != (size,):
        raise InputError(
            f"The last axis of {name} must have {size} entries, and its shape is "
            f"{tuple(values.shape)}."
        )
    return values.to(torch.promote_types(values.dtype, dtype))
