"""Rows of cells, divided into what stands above the numbers and the numbers themselves."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.files.cells import Line, is_missing, is_word, parse
from unfolded_vamp.files.summaries import is_total, summary_rows
from unfolded_vamp.files.variables import NoNumbersError

_LONGEST_PREAMBLE = 200  # lines of an instrument's settings above its table


@dataclass(frozen=True)
class TextOptions:
    """What a table may leave open. None lets the evidence decide.

    Attributes:
        header: whether a first row of numbers names the columns.
        index: whether a first column of numbers labels the rows.
        columns: the names of the only columns to read.
        without: the names of columns to leave out.
        gaps: whether empty cells are allowed, and become NaN.
    """

    decimal: str | None = None
    header: bool | None = None
    index: bool | None = None
    columns: Sequence[str] = ()
    without: Sequence[str] = ()
    gaps: bool = False


@dataclass
class Sheet:
    """A table before anything is decided about its first row or its columns.

    Attributes:
        headers: the lines above the numbers.
        first: the cells of the first row of numbers.
        numbers: each row's line in the file.
        values: NaN where a cell is no number.
        text: the cells of the first column, and of any other that is not all numbers.
        summaries: the labels of the last rows that were left out, such as a total or a mean.
        skipped: for a single column, the other lines of the file by their number.
        notes: what the user should know of how its file was read.
    """

    headers: list[list[str]]
    first: list[str]
    numbers: list[int]
    values: np.ndarray
    text: dict[int, list[str]]
    summaries: list[str] = field(default_factory=list)
    skipped: dict[int, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def sheet_of(lines: list[Line], decimal: str) -> Sheet:
    lines = _without_margin(lines)
    start = _first_row(lines, decimal)
    headers = [line.cells for line in lines[:start]]
    names = headers[-1] if headers else []
    # A total may leave out the cells at its end.
    width = len(lines[start].cells)
    if len(lines) > start + 2 and is_total(lines[-1].cells[0]):
        lines = [*lines[:-1], Line(lines[-1].number, [*lines[-1].cells, *[""] * width][:width])]
    body = _rectangular(lines[start:], names)
    values, text = _columns(body, decimal)
    summaries = [cells[0] for _, cells in body[len(body) - summary_rows(values, text[0]) :]]
    if summaries:
        body = _rectangular(lines[start : -len(summaries)], names)
        values, text = _columns(body, decimal)
    return Sheet(headers, body[0].cells, [line.number for line in body], values, text, summaries)


def _columns(body: list[Line], decimal: str) -> tuple[np.ndarray, dict[int, list[str]]]:
    columns = list(zip(*(line.cells for line in body), strict=True))
    values = np.stack([as_numbers(column, decimal) for column in columns], 1)
    worded = [0, *np.flatnonzero(~np.isfinite(values).all(0)).tolist()]
    return values, {k: list(columns[k]) for k in worded}


def as_numbers(cells: Sequence[str], decimal: str) -> np.ndarray:
    numbers = [parse(cell, decimal) for cell in cells]
    if numbers[0] is None and {cell.lower() for cell in cells} <= {"yes", "no"}:
        return np.array([cell.lower() == "yes" for cell in cells], float)
    return np.array([np.nan if number is None else number for number in numbers])


def _without_margin(lines: list[Line]) -> list[Line]:
    """Without the empty columns on the left, in which at most the titles start."""
    indents = [next(k for k, cell in enumerate(line.cells) if cell) for line in lines]
    long = [sum(map(bool, line.cells)) > 1 for line in lines]
    first = long.index(True) if any(long) else len(lines) // 2
    margin = min(indents[first:], default=0)
    return [Line(n, cells[min(margin, k) :]) for (n, cells), k in zip(lines, indents, strict=True)]


def _first_row(lines: list[Line], decimal: str) -> int:
    """The place of the first line of numbers."""
    if not lines:
        raise NoNumbersError("it holds no numbers. Save the array as rows of numbers.")
    last = lines[-1].cells
    labelled = is_word(last[0], decimal)
    # Settings such as "Rate,1000" look like rows, but a line of names follows them.
    start = 0
    for k, (_, cells) in enumerate(lines[: min(_LONGEST_PREAMBLE, len(lines) // 2 + 1)]):
        if cells[0] and not is_word(cells[0], decimal):
            break
        filled = [cell for cell in cells if cell]
        if len(filled) > 1 and not re.search(r"\d", filled[0]) and _all_words(filled, decimal):
            start = k + 1

    named = start > 0
    for k, (_, cells) in enumerate(lines[start:], start):
        words = [is_word(cell, decimal) for cell in cells]
        others = [cell for cell, word in zip(cells, words, strict=True) if cell and not word]
        misplaced = sum(a and not is_word(b, decimal) for a, b in zip(words, last, strict=False))
        # Names may be years, or look like a missing value.
        is_header = misplaced > 0 and all(map(is_missing, others))
        is_header |= misplaced > 1 and all(cell.isdigit() or is_missing(cell) for cell in others)
        # A title may hold a number, as in "Run 5". It starts with a word, and has another length.
        shorter = len(cells) != len(last) or (not cells[-1] and bool(last[-1]))
        is_title = words[0] and shorter and (not labelled or 2 * len(others) < len(last) - 1)
        if named and labelled and words[0] and re.search(r"\d", cells[0]):
            return k  # a labelled row below the names, whatever else it holds
        mistyped = len(cells) == len(last) == 1 and re.fullmatch(r"[-+.]?\d\S*", cells[0])
        if mistyped or (others and not is_header and not is_title):
            return k
        named |= is_header and not shorter and len(last) > 1
    raise NoNumbersError("it holds no numbers. Save the array as rows of numbers.")


def _all_words(cells: list[str], decimal: str) -> bool:
    return all(is_word(cell, decimal) for cell in cells)


def _rectangular(lines: list[Line], names: list[str]) -> list[Line]:
    """Without the columns on the right that are empty throughout."""
    filled = [
        len(cells) - next(k for k, cell in enumerate(cells[::-1]) if cell) for _, cells in lines
    ]
    width = max(filled)
    longest = lines[filled.index(width)]
    if len(lines[0].cells) == width - 1 > 1 and len(lines) > 1 and counts(lines[0].cells):
        lines = [Line(lines[0].number, ["", *lines[0].cells]), *lines[1:]]  # R writes no corner
    for line in lines:
        if len(line.cells) < width:
            raise InputError(
                f"line {line.number} has {len(line.cells)} cells, and line {longest.number} has "
                f"{width}. Make all rows equally long."
            )
    # A named column without values stays, to be reported.
    width += len(names) > width and bool(names[width]) and len(longest.cells) > width
    return [Line(number, ([*cells, ""])[:width]) for number, cells in lines]


def counts(cells: Sequence[str]) -> bool:
    """Whether the cells count up from 0 or from 1, written as whole numbers."""
    start = 1 if cells and cells[0] == "1" else 0
    return bool(cells) and all(cell == str(k) for k, cell in enumerate(cells, start))
