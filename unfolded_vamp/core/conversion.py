"""Bring whatever arrays users have to tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_vamp.core.errors import InputError, InputTypeError
from unfolded_vamp.core.limits import check_entries
from unfolded_vamp.core.tensors import FLOATS

_NUMBERS = "biufc"  # NumPy's kinds: Booleans, integers, real and complex numbers


def as_tensor(name: str, values: Any, gaps: bool = False) -> Tensor:
    """A dense tensor of floats. Single precision stays single, and integers become double.

    With `gaps`, missing or masked entries become NaN.
    """
    check_entries(name, getattr(values, "shape", ()))
    if isinstance(values, Tensor):
        return as_floats(values if values.layout == torch.strided else values.to_dense())
    if hasattr(values, "toarray"):
        values = values.toarray()
    if hasattr(values, "isna"):
        values = _from_pandas(name, values, gaps)
    if gaps and np.ma.is_masked(values):
        values = (1.0 * values).filled(np.nan)
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked entries: {_remedy(name)}.")
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths: give a full array.") from None
    if array.dtype.kind not in _NUMBERS:
        raise InputTypeError(
            f"{name} must be an array of numbers, not a {type(values).__name__} of {array.dtype}."
            + (" For a matrix-free A, subclass Operator." if name == "A" else "")
        )
    dtype = np.dtype(np.complex128 if array.dtype.kind == "c" else np.float64)
    if array.dtype.name in ("float32", "complex64"):
        dtype = np.dtype(array.dtype.name)
    return torch.from_numpy(np.require(array, dtype, ["C", "W", "E"]))


def as_mask(name: str, values: Any) -> Tensor:
    """Booleans, from Booleans or zeros and ones. On the CPU, their indices serve every device."""
    numbers = as_tensor(name, values.cpu() if isinstance(values, Tensor) else values)
    if not ((numbers == 0) | (numbers == 1)).all():
        raise InputError(f"{name} must hold only True and False, or 1 and 0, not indices.")
    return numbers != 0


def as_floats(values: Tensor) -> Tensor:
    """A tensor of any layout in one of the four dtypes that the algorithm works in."""
    if values.dtype in FLOATS:
        return values.resolve_conj()
    if values.is_complex():
        return values.to(torch.complex64)
    return values.to(torch.float32 if values.is_floating_point() else torch.float64)


def _remedy(name: str) -> str:
    return "say so with observed=" if name == "y" else "remove those rows, or fill them in"


def _from_pandas(name: str, table: Any, gaps: bool) -> np.ndarray:
    """NumPy alone would turn nullable or mixed columns into Python objects."""
    frame = table.to_frame() if table.ndim == 1 else table
    for column, dtype in frame.dtypes.items():
        if dtype.kind not in _NUMBERS:
            raise InputTypeError(
                f"The column {column!r} of {name} holds {dtype}, not numbers: drop or convert it."
            )
    missing = np.argwhere(frame.isna().to_numpy(dtype=bool))
    if len(missing) and not gaps:
        row, column = missing[0]
        raise InputError(
            f"{name} has no value in the row {frame.index[row]!r} of the column "
            f"{frame.columns[column]!r}: {_remedy(name)}."
        )
    dtypes = [getattr(dtype, "numpy_dtype", dtype) for dtype in frame.dtypes]
    dtypes = [getattr(dtype, "subtype", dtype) for dtype in dtypes]  # of sparse columns
    return table.to_numpy(dtype=np.result_type(np.float32, *dtypes), na_value=np.nan)


def single_precision(array: np.ndarray, name: str) -> Tensor:
    """Training data as a tensor in single precision, if its size allows that."""
    largest = float(np.abs(array.astype(complex)).max())
    if not 1e-9 <= largest <= 1e9:
        raise InputError(
            f"The largest entry of {name} is {largest:g}, and training is in single precision: "
            "rescale it to between 1e-9 and 1e9."
        )
    dtype = np.complex64 if np.iscomplexobj(array) else np.float32
    return torch.from_numpy(np.ascontiguousarray(array, dtype))
