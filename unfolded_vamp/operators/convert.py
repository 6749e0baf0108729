"""`as_operator`: the one place that asks what kind of A a user holds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_vamp.core.checks import check_finite, check_shape
from unfolded_vamp.core.conversion import as_tensor
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.limits import check_dense
from unfolded_vamp.operators.base import CPU, Operator
from unfolded_vamp.operators.checked import Checked
from unfolded_vamp.operators.foreign import Foreign, Physics, is_physics
from unfolded_vamp.operators.listed import EachChannel, OperatorList
from unfolded_vamp.operators.matrix import Dense
from unfolded_vamp.operators.matrix_free import Product, Structured
from unfolded_vamp.operators.sparse import Sparse

__all__ = ["Checked", "Product", "Structured", "as_operator", "matrix_free"]  # base.py uses them


def as_operator(A: Any, shape: Sequence[int] | None = None) -> Operator:
    """A as an `Operator`. `recover` and the network call this themselves.

    Args:
        A: an array, tensor or DataFrame of the shape (M, N) or (B, M, N); a sparse tensor or SciPy
            sparse array; anything with SciPy's `LinearOperator` protocol; DeepInverse's linear
            physics; an `Operator`; or a list of these, one for each entry of the first axis of y.
        shape: for a physics, that of one image, such as (1, 64, 64). An operator for (rows,
            columns) and a shape with several channels give one that measures each channel.

    Raises:
        InputError: if A is none of these, is not finite, or has a missing or wrong adjoint.
    """
    if isinstance(A, list | tuple) and A and all(map(_is_matrix, A)):
        return OperatorList([as_operator(each, shape) for each in A])
    if is_physics(A) and not isinstance(A, Operator):
        return Physics(A, shape)
    operator = matrix_free(A) or _dense(A)
    has_channels = shape is not None and len(shape) == 3 and shape[0] > 1
    if (
        shape
        and has_channels
        and len(operator.shape) == 2
        and operator.image_shape == (*shape[1:],)
    ):
        return EachChannel(operator, tuple(shape))
    if shape is not None and np.prod(shape) != operator.shape[-1]:
        raise InputError(f"shape={shape} does not fit the {operator.shape[-1]:,} columns of A.")
    return operator


def _is_matrix(A: Any) -> bool:
    return len(getattr(A, "shape", ())) >= 2 or isinstance(A, Operator) or is_physics(A)


def matrix_free(A: Any) -> Operator | None:
    """A as an operator, or None if it is a dense array."""
    if isinstance(A, Operator):
        if not hasattr(A, "shape"):
            check_shape(None)
        return A
    if isinstance(A, Tensor):
        return Sparse(A, is_live=True) if A.layout != torch.strided and A.dim() == 2 else None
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
    return Dense(matrix, is_live=True)
