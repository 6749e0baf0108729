"""What a file holds, by name. Nothing is read until it is asked for."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from typing import Any, NamedTuple

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.files.names import partners_among, without_part

Variables = dict[str, Callable[[], Any]]
NOT_NUMBERS = "is not an array of numbers. Save it as a plain numeric array"
_DEEPEST = 4  # of groups within groups, which in HDF5 may form a loop


class NoNumbersError(InputError):
    """A variable holds text, objects or nothing."""


class Noted(NamedTuple):
    """An array, and what the user should know of how it was read."""

    values: Any
    notes: list[str]


class Group:
    """A struct, a folder or a dict, whose members are variables again. It is opened once."""

    def __init__(self, members: Callable[[], Variables]) -> None:
        self.members = cache(members)

    def __call__(self) -> Variables:
        return self.members()


def levels(variables: Variables, joins: bool = True) -> Iterator[Variables]:
    """The arrays at each depth, under dotted names. A group that cannot be read is left out.

    Args:
        joins: whether pairs such as H_real and H_imag, or H.re and H.im, are one complex array H.
    """
    for _ in range(_DEEPEST):
        arrays = {name: read for name, read in variables.items() if not isinstance(read, Group)}
        yield _with_joined_parts(arrays) if joins else arrays
        below: Variables = {}
        for name, group in variables.items():
            if isinstance(group, Group):
                with suppress(Exception):
                    below |= {f"{name}.{key}".strip("."): read for key, read in group().items()}
        variables = below


def _with_joined_parts(arrays: Variables) -> Variables:
    names, joined = list(arrays), dict(arrays)
    for real, imaginary in partners_among(names).items():
        name = without_part(names[real])
        if name == names[real] or name not in joined:
            joined[name] = partial(_complex, joined.pop(names[real]), joined.pop(names[imaginary]))
    return joined


def _complex(*reads: Callable[[], Any]) -> Noted:
    found = [read() for read in reads]
    parts = [each if isinstance(each, Noted) else Noted(each, []) for each in found]
    real, imaginary = (part.values for part in parts)
    kinds = {getattr(getattr(each, "dtype", None), "kind", "O") for each in (real, imaginary)}
    if not kinds <= set("biuf") or real.shape != imaginary.shape:
        raise InputError(
            "its real and imaginary parts must be real arrays of one shape. Save one complex array."
        )
    return Noted(real + 1j * imaginary, [*parts[0].notes, "joined real and imaginary parts"])
