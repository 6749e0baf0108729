"""Checks of single arguments, with messages that name the remedy."""

import cmath
import difflib
import math
import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import MISSING, fields
from numbers import Integral
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from unfolded_vamp.core.errors import InputError, InputTypeError
from unfolded_vamp.core.limits import MAX_ENTRIES

T = TypeVar("T")


def check_number(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> float:
    """Return `value` as a float, if it is a finite real number within the given bounds."""
    try:
        if isinstance(value, bool | str | complex):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError, RuntimeError):
        raise InputTypeError(f"{name} must be one real number, not {_short(value)}.") from None
    rules = [
        ("above", above, above is None or number > above),
        ("at least", at_least, at_least is None or number >= at_least),
        ("below", below, below is None or number < below),
        ("at most", at_most, at_most is None or number <= at_most),
    ]
    if not (math.isfinite(number) and all(holds for _, _, holds in rules)):
        wanted = [f"{word} {bound:g}" for word, bound, _ in rules if bound is not None]
        raise InputError(f"{name} must be {' and '.join(wanted) or 'finite'}, not {number:g}.")
    return number


def check_count(name: str, value: Any, at_least: int = 1, at_most: float = math.inf) -> int:
    """Return `value` as an int, if it is a whole number within the given bounds."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputTypeError(f"{name} must be a whole number, not {_short(value)}.")
    if int(value) < at_least:
        raise InputError(f"{name} must be at least {at_least}, not {value}.")
    if int(value) > at_most:
        raise InputError(f"{name} must be at most {at_most:,}, not {int(value):,}.")
    return int(value)


def check_shape(shape: Any) -> tuple[int, int]:
    """Return `shape` as (M, N), if it is one."""
    if not hasattr(shape, "__len__") or len(shape) != 2:
        raise InputTypeError(f"An operator's shape must be (M, N), not {shape!r}.")
    M = check_count("M", shape[0], at_most=MAX_ENTRIES)
    N = check_count("N", shape[1], at_most=MAX_ENTRIES)
    return M, N


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Raise unless `value` is one of `choices`."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        listed = ", ".join(map(str, choices))
        raise InputError(f"{name} must be one of {listed}, not {_short(value)}.")


def check_each(name: str, values: Any, check: Callable[..., Any], **rules: Any) -> None:
    """Raise unless `values` is a list of one or more values that pass `check`."""
    if not isinstance(values, list | tuple) or not values:
        raise InputTypeError(
            f"{name} must be a list in brackets, like [a,b], not {_short(values)}."
        )
    for value in values:
        check(f"Each of {name}", value, **rules)


def check_keys(section: str, given: Collection[str], known: Collection[str]) -> None:
    """Raise, with the nearest known key, if a given one is unknown."""
    prefix = f"{section}." if section else ""
    for key in given:
        if key not in known:
            near = difflib.get_close_matches(key, list(known), 1)
            remedy = f"Did you mean {prefix}{near[0]}?" if near else "--help lists the keys."
            raise InputError(f"There is no key {prefix}{key}. {remedy}")


def check_path(value: Any) -> Path:
    """Return `value` as a path, with ~ expanded."""
    if not isinstance(value, str | os.PathLike):
        raise InputTypeError(f"path must be text or a Path, not {_short(value)}.")
    return Path(value).expanduser()


def check_finite(name: str, values: Tensor) -> None:
    """Raise, naming the first place, if `values` holds NaN or infinity."""
    if not all_finite(values):
        place = (~values.isfinite()).nonzero()[0].tolist()
        found = values[tuple(place)].item()
        raise InputError(f"{name}{place} is {found}: remove or replace values that are not finite.")


def all_finite(values: Tensor) -> bool:
    """Like `isfinite().all()`, but one quick pass without a copy when the answer is yes."""
    if values.is_meta or cmath.isfinite(values.sum().item()):
        return True
    return bool(torch.isfinite(values).all())


def any_true(flags: Tensor) -> bool:
    """Whether any flag is set. Tensors on the meta device have no values, so there none is."""
    return not flags.is_meta and bool(flags.any())


def _short(value: Any) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 40 else f"a {type(value).__name__}"


def check_image_shape(shape: Any) -> tuple[int, ...]:
    """Return `shape` as (rows, columns) or (channels, rows, columns)."""
    if not hasattr(shape, "__len__") or len(shape) not in (2, 3):
        raise InputError(
            f"shape must be (rows, columns) or (channels, rows, columns), not {shape!r}."
        )
    return tuple(check_count("Each side of the shape", side) for side in shape)


def check_range(name: str, value: Any, **bounds: float) -> tuple[float, float]:
    """Return the lowest and the highest value, given as such a pair or as one number."""
    pair = value if isinstance(value, list | tuple) else (value, value)
    ends = [check_number(name, end, **bounds) for end in pair]
    if len(ends) != 2 or ends[0] > ends[1]:
        raise InputError(f"{name} must be one number or [lowest,highest], not {value!r}.")
    return ends[0], ends[1]


def settings_from(kind: type[T], section: str, values: Mapping[str, Any]) -> T:
    """A dataclass of settings from a section of the config."""
    check_keys(section, values, [field.name for field in fields(kind)])  # type: ignore[arg-type]
    for field in fields(kind):  # type: ignore[arg-type]
        if field.name not in values and field.default is field.default_factory is MISSING:
            raise InputError(f"{section}.{field.name} is missing: give it a value.")
    return kind(**values)
