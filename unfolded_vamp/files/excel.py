"""Excel workbooks. Each sheet is a variable."""

import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.files.cells import Line, decimal_mark, parse
from unfolded_vamp.files.sheet import Sheet, sheet_of
from unfolded_vamp.files.variables import Variables

_MOST_CELLS = 2**26  # some 4 GB as text. A few bytes can name a cell that is far more cells away


def excel_variables(path: Path, decimal: str | None) -> Variables:
    with _workbook(path) as book:
        used = [sheet.title for sheet in book.worksheets if _has_numbers(sheet)]
    return {name: partial(_read, path, name, decimal) for name in used}


@contextmanager
def _workbook(path: Path) -> Iterator[Any]:
    from openpyxl import load_workbook

    # It warns of styles that it does not know. By a name, it would go by the suffix.
    with (
        warnings.catch_warnings(action="ignore"),
        path.open("rb") as file,
        closing(load_workbook(file, read_only=True, data_only=True)) as book,
    ):
        yield book


def _lines(sheet: Any) -> Iterator[Line]:
    """The rows that are not empty."""
    sheet.reset_dimensions()  # some programs store wrong ones
    count = 0
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        count += len(row)
        if count > _MOST_CELLS:
            raise InputError(f"a sheet is past the limit of {_MOST_CELLS:,} cells. Save it as CSV.")
        cells = ["" if value is None else str(value).strip() for value in row]
        if any(cells):
            yield Line(number, cells)


def _has_numbers(sheet: Any) -> bool:
    return any(parse(cell, ",") is not None for line in _lines(sheet) for cell in line.cells)


def _read(path: Path, name: str, decimal: str | None) -> Sheet:
    with _workbook(path) as book:
        lines = list(_lines(book[name]))
    width = max(len(line.cells) for line in lines)
    if width * len(lines) > _MOST_CELLS:
        raise InputError(f"the sheet is past the limit of {_MOST_CELLS:,} cells. Save it as CSV.")
    lines = [Line(n, cells + [""] * (width - len(cells))) for n, cells in lines]
    return sheet_of(lines, decimal or decimal_mark(lines, None))
