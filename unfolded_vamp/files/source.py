"""Choose among the readings of one or more files: by their shapes, the flags and the evidence."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.files.sheet import Sheet, TextOptions
from unfolded_vamp.files.table import Table, readings


@dataclass
class Source:
    """One array or sheet of a file.

    Attributes:
        forced: the flags that hold for it, even if it shows no sign of that.
        variable: its name in the file, if it has one.
    """

    place: str
    content: Any
    options: TextOptions
    is_matrix: bool
    forced: set[str] = field(default_factory=set)
    notes: Sequence[str] = ()
    variable: str = ""

    def readings(self) -> list[Table]:
        if not isinstance(self.content, Sheet):
            return [Table(self.content, notes=list(self.notes))]
        return readings(self.content, self.options, self.is_matrix, self.forced)

    def sides(self) -> set[int]:
        """The lengths above 1 that its axes have, in any reading."""
        return {side for table in self.readings() for side in table.values.shape if side > 1}

    def has_side(self, side: int | None) -> bool:
        return bool(self.sides()) if side is None else side in self.sides()

    def describe(self, table: Table) -> str:
        """One line on what was read, and what was not."""
        shape = " x ".join(map(str, table.values.shape))
        kind = "sparse " * hasattr(table.values, "tocoo") + "complex " * (
            table.values.dtype.kind == "c"
        )
        return "; ".join([f"{self.place}: {shape} {kind}numbers", *table.notes])

    def explain_short_column(self, table: Table, side: int) -> None:
        """In a single column, an empty cell looks like an empty row, and a bad one like a title."""
        count = len(table.values) if isinstance(self.content, Sheet) else 0
        if 1 < count < side <= count + len(self.content.skipped):
            inner = [k for k in self.content.skipped if k < self.content.numbers[-1]]
            number = max(inner or self.content.skipped)
            content = self.content.skipped[number].strip('"')
            found = f"holds {content[:30]!r}" if content else "is empty"
            raise InputError(
                f"Cannot read {self.place}: it has {count} numbers where {side} are needed, and "
                f"line {number} {found}. Put the missing number there, pass --missing if it is a "
                "gap in y, or check the size of A."
            )


class UndecidedError(InputError):
    """The shapes do not tell which of several variables is meant."""


def pick(sources: list[Source], fits: Callable[[Source], bool]) -> Source:
    """The only candidate for a role, or the only one whose shape fits."""
    fitting = sources if len(sources) == 1 else [source for source in sources if fits(source)]
    if len(fitting) == 1:
        return fitting[0]
    places = [source.place for source in fitting or sources]
    names = " and ".join(place.rpartition(":")[2] for place in places)
    raise UndecidedError(
        f"{places[0].rpartition(':')[0]} has both {names}: pick one, as {places[0]}."
    )


def resolve(
    sources: Sequence[Source], fit: Callable[..., bool], insist: bool = True
) -> tuple[Table, ...]:
    """One reading of each source, such that `fit` accepts them if any is acceptable.

    Args:
        insist: whether a flag must find a use among these sources.
    """
    tables = _likeliest(sources, fit)
    # "yes" holds for the files that look like it. If none does, it holds for all.
    for flag in ("header", "index"):
        stated = [source for source in sources if getattr(source.options, flag)]
        if insist and stated and not any(table.has(flag) for table in tables):
            for source in stated:
                source.forced.add(flag)
            tables = _likeliest(sources, fit)
    for source, table in zip(sources, tables, strict=True):
        if table.fault is not None:
            raise InputError(f"Cannot read {source.place}: {table.fault}") from table.fault
    return tables


def _likeliest(sources: Sequence[Source], fit: Callable[..., bool]) -> tuple[Table, ...]:
    candidates = list(product(*(source.readings() for source in sources)))
    fitting = [tables for tables in candidates if fit(*tables)]
    candidates = fitting or candidates
    candidates = [each for each in candidates if not any(t.fault for t in each)] or candidates
    for k, source in enumerate(sources):
        for place in range(len(candidates[0][k].choices)):
            flag, _, likely, ambiguity = candidates[0][k].choices[place]
            if len({tables[k].choices[place].taken for tables in candidates}) == 1:
                continue
            if likely is None and fitting and not candidates[0][k].fault:
                raise InputError(
                    f"Cannot read {source.place}: {ambiguity}. Pass --{flag} yes or --{flag} no."
                )
            candidates = [
                each for each in candidates if each[k].choices[place].taken == bool(likely)
            ]
    return candidates[0]
