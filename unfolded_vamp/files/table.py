"""The ways to read a sheet: which of its rows and columns are data, and which only label them."""

import re
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.files import names as naming
from unfolded_vamp.files.cells import COMMENT, DATE_OR_TIME, MERGED, is_missing, is_word
from unfolded_vamp.files.sheet import Sheet, TextOptions, counts

_LEAST_RISING = 7  # random numbers are in order by chance once in 2,500 times
_MOST_LEVELS = 4  # of an index
_WITH_UNIT = re.compile(r"[$€£]? ?[-+]?\d*[.,]\d+ ?[^\d\s.:/-]{0,4}|[-+]?\d+ ?%|[$€£] ?\d+")
_IN_TEXT = re.compile(r"(?<![\w.])(?:-(?=\d))?\d+(?:[.,]\d+|\.(?!\w))?(?:e[-+]?\d+)?(?![\d.]*\.\d)")


class Choice(NamedTuple):
    """How a reading resolves an ambiguity that a flag could resolve too.

    Attributes:
        likely: what to take if the shapes allow both; None if the user must say.
    """

    flag: str
    taken: bool
    likely: bool | None
    ambiguity: str = ""


@dataclass
class Table:
    """An array, with what its file said about it.

    Attributes:
        names: of the columns, unless they only count.
        labels: of the rows, under the names of the columns that held them.
        notes: what was set aside or joined.
        fault: why this reading cannot be used.
    """

    values: Any
    names: list[str] | None = None
    labels: dict[str, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    choices: list[Choice] = field(default_factory=list)
    fault: InputError | None = None

    def has(self, flag: str) -> bool:
        return any(choice.flag == flag and choice.taken for choice in self.choices)


def readings(sheet: Sheet, options: TextOptions, is_matrix: bool, forced: set[str]) -> list[Table]:
    """Every reading that the evidence and the flags allow.

    Args:
        is_matrix: whether it is A, where nearly any column could be data.
        forced: the flags that hold for this file even without a sign of it.
    """
    tables = []
    for header in _headers(sheet, options, is_matrix, "header" in forced):
        names = _names_above(sheet)
        body = sheet
        if header.taken and names is None:
            names = sheet.first
            body = _below_first(sheet)
        variants = [body, *(_with_empty_rows(body) if options.gaps else ())]
        indices = _indices(body, names, options, is_matrix, "index" in forced)
        levels = _index_levels(body, names)
        for rows, index in product(variants, indices):
            depth = levels if index.taken else 0
            try:
                table = _table(rows, names, options, depth)
            except InputError as fault:
                table = Table(rows.values[:, depth:], fault=fault)
            table.notes += sheet.notes
            table.notes[:0] = ["set aside the header"] * header.taken
            table.notes += [f"set aside the summary row {label}" for label in sheet.summaries]
            table.choices = [header, index, Choice("missing", rows is not body, False)]
            tables.append(table)
    return tables


def _either(flag: str, said: bool | None, likely: bool | None, ambiguity: str) -> list[Choice]:
    return [
        Choice(flag, taken, likely, ambiguity) for taken in (False, True) if said in (None, taken)
    ]


def _headers(sheet: Sheet, options: TextOptions, is_matrix: bool, forced: bool) -> list[Choice]:
    """Whether there is a header. Words above the numbers are one, and a row of numbers may be."""
    if _names_above(sheet) is not None:
        return [Choice("header", True, True)]
    if len(sheet.values) < 2:
        return [Choice("header", False, False)]
    cells = sheet.first
    has_corner = len(cells) > 1 and bool(np.isnan(sheet.values[0, 0]))
    row, below = sheet.values[:2, int(has_corner) :]
    counting = counts(cells[has_corner:])
    rising = len(row) >= 4 and _in_order(row) and not _in_order(below)
    ambiguity = (
        f"line {sheet.numbers[0]} has {', '.join(cells[:2])}, …, so it could be a header or data"
    )
    if forced or (has_corner and _heads_an_index(sheet, counting or rising)):
        return _either("header", options.header is not False, True, ambiguity)
    if counting:
        others_whole = re.fullmatch(r"-?\d+", sheet.text[0][1]) and _whole(sheet.values[1:])
        by_pandas = len(cells) > 1 and cells[0] == "0" and not others_whole
        likely = True if by_pandas or has_corner else False if len(cells) < 3 else None
        return _either("header", options.header, likely, ambiguity)
    if rising:
        telling = len(row) >= _LEAST_RISING
        return _either("header", options.header, telling and (not is_matrix or None), ambiguity)
    # With the flag, a row that does not look like a header is one where the shapes need that.
    return _either("header", None if options.header else False, False, ambiguity)


def _heads_an_index(sheet: Sheet, telling: bool) -> bool:
    """Whether the word or gap that starts the first row is the corner above the rows' labels."""
    corner = sheet.first[0]
    column = sheet.values[1:, 0]
    if corner and (naming.names_an_index(corner) or naming.names_an_axis(corner)):
        return telling or not np.isnan(column).all() or corner not in sheet.text[0][1]
    if np.isnan(column).all():
        return not corner
    distinct = len(column) > 2 and (_in_order(column) or _is_index(column))
    return counts(sheet.text[0][1:]) or (
        distinct and (telling or not corner) and not is_missing(corner or "x")
    )


def _names_above(sheet: Sheet) -> list[str] | None:
    """The line of names, which a line of units may follow. Other lines are titles."""
    width = len(sheet.first)
    # R leaves out the name above its row names, and a date with a time may take two cells.
    labels = next((k for k in range(width) if not _is_text(sheet, k)), width)
    nameless = labels or int(_is_index(sheet.values[:, 0]))
    found = None
    for cells in reversed(sheet.headers):
        cells = cells if any(cells[width:]) else cells[:width]
        cells = [" ".join(cells)] if width == 1 else cells  # no delimiter, so a space is none
        filled = sum(map(bool, cells))
        corner = next((k for k, cell in enumerate(cells) if cell), 0)  # above an index's levels
        blanks = max(2, labels, corner if corner <= min(_MOST_LEVELS, filled) else 0)
        fits = width - nameless <= len(cells) <= width and filled >= width - blanks
        if (
            fits
            and (filled > 1 or width < 3)
            and (found is None or (filled > 1 and _are_units(found)))
        ):
            found = [""] * (width - len(cells)) + cells
    return found


def _are_units(cells: list[str]) -> bool:
    return all(re.fullmatch(r"[\[(].*[\])]|[^\d]{0,3}", cell) for cell in cells)


def _below_first(sheet: Sheet) -> Sheet:
    text = {k: cells[1:] for k, cells in sheet.text.items()}
    return replace(sheet, numbers=sheet.numbers[1:], values=sheet.values[1:], text=text)


def _with_empty_rows(sheet: Sheet) -> list[Sheet]:
    """An empty row between the others may be a measurement that is missing in all signals."""
    spanned = set(range(sheet.numbers[0], sheet.numbers[-1] + 1))
    numbers = sorted(spanned | {k for k, row in sheet.skipped.items() if not row.strip('"')})
    if len(numbers) == len(sheet.numbers):
        return []
    places = np.searchsorted(numbers, sheet.numbers)
    values = np.full((len(numbers), sheet.values.shape[1]), np.nan, sheet.values.dtype)
    values[places] = sheet.values
    rows = {k: dict(zip(sheet.numbers, cells, strict=True)) for k, cells in sheet.text.items()}
    text = {k: [cells.get(number, "") for number in numbers] for k, cells in rows.items()}
    return [replace(sheet, numbers=numbers, values=values, text=text)]


def _indices(
    sheet: Sheet, names: list[str] | None, options: TextOptions, is_matrix: bool, forced: bool
) -> list[Choice]:
    """Whether the first column, if it holds numbers, labels the rows."""
    column = sheet.values[:, 0]
    cells = sheet.text[0]
    if sheet.values.shape[1] == 1 or options.columns:
        return [Choice("index", False, False)]
    if (levels := _index_levels(sheet, names)) > 1 and not forced:
        if names is not None and not any(names[:levels]):
            return _either("index", options.index, True, "")
        ambiguity = (
            f"the first {levels} columns count through groups, so they may be labels or data"
        )
        return _either("index", options.index, None, ambiguity)
    name = None if names is None else names[0]
    named = name is not None and (not name or _labels_rows(name, column))
    if (
        forced
        or _is_text(sheet, 0)
        or (named and (options.index is not False or np.isnan(column).any()))
    ):
        return [Choice("index", True, True)]
    shown = ", ".join(cells[:2])
    ambiguity = f"the first column has {shown}, …, so it could label the rows or be data"
    others = sheet.values[:, 1:]
    # In a dictionary of powers or of steps, it is one of many that rise.
    rising = _in_order(column) and 2 * sum(map(_in_order, others.T[:8])) <= min(7, others.shape[1])
    written_whole = all(re.fullmatch(r"\d+", cell) for cell in cells)
    lone_index = written_whole and _is_index(column) and not _whole(others)
    if counts(cells) or (
        rising and (len(column) >= _LEAST_RISING or naming.is_a_letter(name or ""))
    ):
        if names is not None and naming.are_a_series(*names[:2]) and not counts(cells):
            return _either("index", options.index, False, ambiguity)
        lettered = naming.is_a_letter(name or "") and (
            counts(cells) or name != "x" or not is_matrix
        )
        plain = not is_matrix and len(column) >= _LEAST_RISING
        likely = True if lettered or plain else None if len(column) > 2 else False
        return _either("index", options.index, likely, ambiguity)
    if (lone_index and len(column) >= _LEAST_RISING) or naming.names_an_axis(name or "x"):
        return _either("index", options.index, None, ambiguity)
    return [Choice("index", False, False)]


def _index_levels(sheet: Sheet, names: list[str] | None) -> int:
    """How many columns an index takes: those without a name, or groups with a count in each."""
    count, width = sheet.values.shape
    unnamed = next((k for k, name in enumerate(names or ()) if name), 0)
    if unnamed > 1:
        return unnamed
    for levels in range(2, min(_MOST_LEVELS + 1, width)):
        outer = [
            sheet.text[k] if _is_text(sheet, k) else sheet.values[:, k] for k in range(levels - 1)
        ]
        keys = list(zip(*outer, strict=True))
        # In a spreadsheet, a group's name often stands only in its first row.
        starts = np.array([k == 0 or keys[k] not in (keys[k - 1], ("",)) for k in range(count)])
        inner = sheet.values[:, levels - 1].real
        counting = (np.diff(inner)[~starts[1:]] == 1).all() and np.isin(inner[starts], (0, 1)).all()
        if counting and 1 < starts.sum() <= count / 2 and not _whole(sheet.values[:, levels:]):
            return levels
    return 1


def _table(sheet: Sheet, names: list[str] | None, options: TextOptions, index: int) -> Table:
    """`index` is the number of columns on the left that label the rows."""
    width = sheet.values.shape[1]
    shown = names or [""] * width
    aside = [k for k in range(width) if k < index or _is_text(sheet, k)]
    if names is not None and options.index is not False and width > 1:
        for k, column in enumerate(sheet.values.T[1:], 1):
            if _labels_rows(names[k], column) if names[k] else _is_index(column):
                aside.append(k)
        if options.columns and (not names[0] or _labels_rows(names[0], sheet.values[:, 0])):
            aside.append(0)
    empty = {k for k, cells in sheet.text.items() if not (any(cells) or shown[k])}
    kept = sorted(set(range(width)) - {*aside, *_places(options.without, names)} - empty)
    kept = _places(options.columns, names) or kept
    if not kept:
        raise InputError(
            "no column of numbers is left. Choose columns by name, or pass --index no."
        )
    _check_cells(sheet, kept, options.gaps)

    aside = sorted(set(aside) - set(kept))
    table = Table(
        sheet.values if len(kept) == width and not options.columns else sheet.values[:, kept]
    )
    table.labels = {shown[k]: _labels(sheet, k) for k in reversed(aside)}
    if aside:
        listed = ", ".join(shown[k] or f"number {k + 1}" for k in aside)
        table.notes.append(f"set aside the column{'s' * (len(aside) > 1)} {listed}")
    # It may as well be a factor of a designed experiment, so it stays.
    levels = [k for k in kept if k < _MOST_LEVELS and _is_periodic_count(sheet.values[:, k])]
    if levels and not (options.columns or options.index is False or _whole(table.values)):
        name = shown[levels[0]] or f"number {levels[0] + 1}"
        table.notes.append(
            f"read the column {name} as data, though it repeats like a level of an index; "
            "--columns can leave it out"
        )
    if names is not None and not counts([names[k] for k in kept]):
        table.names = [names[k] for k in kept]
    _join(table, options)
    table.values = table.values[:, 0] if table.values.shape[1] == 1 else table.values
    return table


def _join(table: Table, options: TextOptions) -> None:
    shape = table.values.shape
    if table.names is not None and not (options.columns and len(table.names) == 1):
        table.values, table.names = naming.joined_parts(table.values, table.names)
    for name, labels in table.labels.items():
        if len(labels) <= shape[1]:  # signals in rows
            rows, table.labels[name] = naming.joined_parts(table.values.T, labels)
            table.values = rows.T
    if table.values.shape != shape:
        table.notes.append("joined real and imaginary parts")


def _places(wanted: Any, names: list[str] | None) -> list[int]:
    places = []
    for name in wanted:
        found = [k for k, each in enumerate(names or ()) if each == name]
        found = found or [k for k, each in enumerate(names or ()) if each.lower() == name.lower()]
        found = found or [k for k, each in enumerate(names or ()) if COMMENT.sub("", each) == name]
        if len(found) != 1:
            known = ", ".join((names or ["none"])[:12]) + ", …" * (len(names or ()) > 12)
            lack = (
                f"{len(found)} columns {name}"
                if found
                else f"no variable {name}, nor such a column"
            )
            raise InputError(f"it has {lack}. Its columns' names are {known}.")
        places += found
    return places


def _check_cells(sheet: Sheet, kept: list[int], gaps: bool) -> None:
    for k in sorted(sheet.text.keys() & set(kept)):
        if MERGED in sheet.text[k]:
            raise InputError(
                f"column {k + 1} has merged cells, as in line "
                f"{sheet.numbers[sheet.text[k].index(MERGED)]}. Unmerge them and fill each in, or "
                "choose the columns of data by name."
            )
    faults = [
        (row, k)
        for k in sheet.text.keys() & set(kept)
        for row in np.flatnonzero(~np.isfinite(sheet.values[:, k]))
        if not (gaps and (not sheet.text[k][row] or is_missing(sheet.text[k][row])))
    ]
    if faults:
        row, k = min(faults)
        cell = sheet.text[k][row]
        found = f"holds {cell[:30]!r}, which is not a finite number" if cell else "is empty"
        hint = ", or pass --missing if it is a gap in y" if not cell or is_missing(cell) else ""
        raise InputError(
            f"line {sheet.numbers[row]}, column {k + 1} {found}. Correct that cell{hint}."
        )


def _is_text(sheet: Sheet, k: int) -> bool:
    """Whether a column has words or dates and no numbers. Numbers with a unit are a fault."""
    if k not in sheet.text or sheet.values.shape[1] == 1 or np.isfinite(sheet.values[:, k]).any():
        return False
    words = [cell for cell in sheet.text[k] if is_word(cell, ".")]
    return bool(words) and not (all(map(_WITH_UNIT.fullmatch, words)) or _are_wrapped(words))


def _are_wrapped(words: list[str]) -> bool:
    """Whether they are measured numbers in one frame of text, as tensor(6.4) or 6.4 ± 0.2 are.

    The number in a label is whole, and counts through the rows.
    """
    frames = {_IN_TEXT.sub("#", word).replace(" ", "") for word in words}
    numbers = [_IN_TEXT.findall(word) for word in words]
    if len(frames) > 1 or not numbers[0] or any(map(DATE_OR_TIME.search, words)):
        return False
    if any(not re.fullmatch(r"[-+]?\d+", each) for found in numbers for each in found):
        return True
    is_counting = counts([found[0] for found in numbers]) or len(words) == 1
    return bool(re.match(r"[\w.]*[(\[]+#", frames.pop())) and not is_counting


def _labels_rows(name: str, column: np.ndarray) -> bool:
    """Whether a column's name and its values agree that it is an index or an axis."""
    numbers = column[np.isfinite(column)]
    if (
        naming.names_an_index(name)
        and _whole(numbers)
        and len(np.unique(numbers)) > min(2, len(numbers) - 1)
    ):
        return True
    return naming.names_an_axis(name) and _in_order(numbers, strictly=False)


def _labels(sheet: Sheet, k: int) -> list[str]:
    numbers = sheet.values[:, k].real
    return sheet.text[k] if np.isnan(numbers).any() else [f"{each:.15g}" for each in numbers]


def _in_order(values: np.ndarray, strictly: bool = True) -> bool:
    steps = np.diff(values.real)
    if values.imag.any() or not steps.any() or (strictly and not steps.all()):
        return False
    return bool((steps >= 0).all() or (steps <= 0).all())


def _is_index(column: np.ndarray) -> bool:
    return (
        bool(np.isfinite(column).all()) and _whole(column) and len(np.unique(column)) == len(column)
    )


def _is_periodic_count(column: np.ndarray) -> bool:
    """Whether the same rising whole numbers come again and again, like 5, 10, 5, 10."""
    period = int(np.argmax(np.append(np.diff(column.real) <= 0, True))) + 1
    repeats = 1 < period <= len(column) / 2 and (column[period:] == column[:-period]).all()
    return bool(repeats) and len(column) >= _LEAST_RISING and _whole(column)


def _whole(values: np.ndarray) -> bool:
    return bool((np.isnan(values) | (values == values.real.round())).all())
