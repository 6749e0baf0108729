"""`as_operator`: the one place that asks what kind of A a user holds."""

from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.checks import check_finite
from unfolded_vamp.core.conversion import as_tensor
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.limits import check_dense
from unfolded_vamp.operators.base import CPU, Operator, check_shape, operand
from unfolded_vamp.operators.composed import Composed
from unfolded_vamp.operators.dense import Dense
from unfolded_vamp.operators.foreign import Foreign
from unfolded_vamp.operators.sparse import Sparse


def as_operator(A: Any) -> Operator:
    """A as an `Operator`. `recover` and the network call this themselves.

    Args:
        A: an array, tensor or DataFrame of the shape (M, N) or (B, M, N); a sparse tensor or SciPy
            sparse array; anything with SciPy's `LinearOperator` protocol; or an `Operator`.

    Raises:
        InputError: if A is none of these, is not finite, or has a missing or wrong adjoint.
    """
    return _matrix_free(A) or _dense(A)


def product(left: Any, right: Any) -> Any:
    """`left @ right`, where one is an operator. With a dense array, the result is such an array."""
    first = _matrix_free(left)
    second = _matrix_free(right)
    if first is not None and second is not None:
        return Composed(first, second)
    array = right if second is None else left
    values = as_tensor("The array", array)
    if first is not None:
        A = first.checked(values.dtype, values.device)
        rows = values if values.dim() < 2 else values.mT
        result = A.forward(operand("The array's columns", rows, A.shape[-1], A.dtype))
        result = result if values.dim() < 2 else result.mT
    else:
        assert second is not None
        A = second.checked(values.dtype, values.device)
        result = A.adjoint(operand("The array", values.conj(), A.shape[-2], A.dtype)).conj()
    return result if isinstance(array, Tensor) else result.numpy(force=True)


def _matrix_free(A: Any) -> Operator | None:
    if isinstance(A, Tensor):
        return Sparse.from_tensor(A) if A.layout != torch.strided and A.dim() == 2 else None
    if isinstance(A, Operator):
        if not hasattr(A, "shape"):
            check_shape(None)
        return A
    # Asking the class keeps a DataFrame's column of that name out of it.
    if hasattr(type(A), "tocoo") and A.ndim == 2:
        return Sparse.from_scipy(A)
    if callable(getattr(A, "matvec", None)) and hasattr(A, "shape"):
        operator = Foreign(A)
        operator.checked(torch.float64, CPU)
        return operator
    return None


def _dense(A: Any) -> Dense:
    if len(getattr(A, "shape", ())) >= 2:
        check_dense(*A.shape[-2:])
    matrix = as_tensor("A", A)
    if matrix.dim() not in (2, 3) or matrix.numel() == 0:
        raise InputError(f"A must have the shape (M, N) or (B, M, N), not {tuple(matrix.shape)}.")
    check_finite("A", matrix)
    return Dense(matrix)
