"""What a file holds, by name. Nothing is read until it is asked for."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

from unfolded_vamp.core.errors import InputError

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


def levels(variables: Variables) -> Iterator[Variables]:
    """The arrays at each depth, under dotted names. A group that cannot be read is left out."""
    for _ in range(_DEEPEST):
        yield {name: read for name, read in variables.items() if not isinstance(read, Group)}
        below: Variables = {}
        for name, group in variables.items():
            if isinstance(group, Group):
                with suppress(Exception):
                    below |= {f"{name}.{key}".strip("."): read for key, read in group().items()}
        variables = below
