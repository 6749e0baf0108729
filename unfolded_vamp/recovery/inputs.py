"""Bring whatever arrays users have to double-precision tensors."""

import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_vamp.network.limits import check_dense, check_entries
from unfolded_vamp.network.matrix import PreparedMatrix, widened
from unfolded_vamp.network.operators import OrthonormalOperator


def as_matrix(A: Any) -> Tensor | OrthonormalOperator:
    if isinstance(A, OrthonormalOperator):
        return A
    A = A.A if isinstance(A, PreparedMatrix) else A
    if len(getattr(A, "shape", ())) >= 2:
        check_dense(*A.shape[-2:])
    return as_tensor("A", A)


def as_tensor(name: str, values: Any) -> Tensor:
    """A dense tensor in double precision, without a gradient."""
    check_entries(name, getattr(values, "shape", ()))
    if isinstance(values, Tensor):
        return widened(values.detach().to_dense()).resolve_conj()
    sparse = sys.modules.get("scipy.sparse")  # whoever has a sparse matrix has imported it
    if sparse is not None and sparse.issparse(values):
        values = values.toarray()
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries: remove those rows, or fill them in.")
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths: give a full array.") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} must be an array of numbers, not a {type(values).__name__} of {array.dtype}."
            + (" For a matrix-free A, use OrthonormalOperator." if name == "A" else "")
        )
    dtype = np.complex128 if array.dtype.kind == "c" else np.float64
    return torch.from_numpy(np.require(array, dtype, ["C", "W", "E"]))
