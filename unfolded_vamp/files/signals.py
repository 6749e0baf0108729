"""Signals in the rows or in the columns of an array."""

from typing import NamedTuple

import numpy as np

from unfolded_vamp.core.errors import InputError

_LEAST_COUNTED = 5  # fewer measurements may rise evenly by chance
_UNEVEN = 1.05  # the longest step over the shortest, as in 0.033, 0.067, 0.100


class Oriented(NamedTuple):
    """Signals along the last axis, and whether the file had them in columns."""

    signals: np.ndarray
    in_columns: bool


def orient(
    array: np.ndarray, length: int, name: str, signals_in: str | None, flag: str
) -> Oriented:
    """Find the axis of `length` entries. `flag` tells the user how to resolve a square array."""
    if array.ndim != 2:
        fits = {"rows": array.ndim in (1, 3) and array.shape[-1] == length}
    else:
        fits = {"rows": array.shape[1] == length, "columns": array.shape[0] == length}
    ways = [
        way
        for way in fits
        if fits[way] and (signals_in in (None, way) or 1 in array.shape or array.ndim != 2)
    ]
    if not ways:
        where = f" in {signals_in}" if signals_in else ""
        raise InputError(
            f"{name} has the shape {array.shape}, but A needs signals of {length} entries{where}. "
            "Check the files for a missing or extra row, and whether A is transposed."
        )
    if len(ways) == 2 and length > 1:
        raise InputError(
            f"{name} is square, so its signals could be its rows or its columns: "
            f"pass {flag}rows or {flag}columns."
        )
    return Oriented(array.T, True) if ways[0] == "columns" else Oriented(array, False)


def is_counter(values: np.ndarray, evenly: bool) -> bool:
    """Whether they only rise or only fall; `evenly` up to the rounding of printed times."""
    if len(values) < _LEAST_COUNTED or np.iscomplex(values).any():
        return False
    steps = np.diff(1.0 * values.real)
    steps *= np.sign(steps[0])
    return bool(steps.min() > 0 and (not evenly or steps.max() <= _UNEVEN * steps.min()))
