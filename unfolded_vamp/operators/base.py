"""The base class of all operators: a matrix A that is known by its products A x and Aᴴ y.

A user's own operator derives from `Operator`. The solvers need more than two products, such as
decompositions, and so work on a `Matrix` (matrix.py). `Operator.ready` gives that one.
"""

import math
from abc import ABC, abstractmethod
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief
from unfolded_vamp.core.checks import check_shape
from unfolded_vamp.core.conversion import as_tensor
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.linalg.lmmse import LinearEstimator

CPU = torch.device("cpu")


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
        return _derived().Checked(self, torch.float64, self.device).norms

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
        if (right := _derived().matrix_free(other)) is not None:
            return _derived().Product(self, right)
        values = as_tensor("The array", other)
        A = self.checked(values.dtype, values.device)
        rows = values if values.dim() < 2 else values.mT
        result = A.forward(operand("The array's columns", rows, A.shape[-1], A.dtype))
        result = result if values.dim() < 2 else result.mT
        return result if isinstance(other, Tensor) else result.numpy(force=True)

    def __rmatmul__(self, other: Any) -> Any:
        if (left := _derived().matrix_free(other)) is not None:
            return _derived().Product(left, self)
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
        """The operator of the whole scene and the place of x in it, if y sees past the frame."""
        return None

    def _is_flat(self, shape: tuple[int, ...]) -> bool:
        """Signals in columns count too, since the solvers have better advice for those."""
        M = self.shape[-2]
        is_natural = shape[-len(self.measured_shape or ()) :] == self.measured_shape
        return shape[-1] == M or (len(shape) == 2 and shape[0] == M and not is_natural)

    def _flattened(self, y: Tensor) -> Tensor:
        assert self.measured_shape is not None
        return y.flatten(-len(self.measured_shape))

    def checked(self, dtype: torch.dtype, device: torch.device) -> Any:
        """A as it is now, after the dot test: a `Matrix` for signals of at least this dtype."""
        norms = self.column_norms if self._overrides("column_norms") else None
        return _derived().Checked(self, dtype, device, norms)

    def ready(self, dtype: torch.dtype, device: torch.device) -> Any:
        """The `Matrix` of `checked`, in the form whose linear estimate costs least."""
        return self._for_solvers(self.checked(dtype, device))

    def _for_solvers(self, A: Any) -> Any:
        ready = _derived().Structured(A, self.estimator) if self._has_estimator else A.fastest()
        if A.wider_scene is not None:
            ready.wider_scene = A.wider_scene
        return ready

    @property
    def _has_estimator(self) -> bool:
        return self._overrides("estimator")

    def _overrides(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Operator, method)


def operand(name: str, values: Any, size: int, dtype: torch.dtype) -> Tensor:
    """`values` as a tensor of at least `dtype`, whose last axis has `size` entries."""
    values = as_tensor(name, values)
    if values.shape[-1:] != (size,):
        raise InputError(
            f"The last axis of {name} must have {size} entries, and its shape is "
            f"{tuple(values.shape)}."
        )
    return values.to(torch.promote_types(values.dtype, dtype))


def _derived() -> Any:
    """convert.py, whose classes derive from `Operator` and so can only be imported after it."""
    return import_module("unfolded_vamp.operators.convert")
