"""Excel workbooks. Each sheet is a variable."""

import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.files.cells import MERGED, Line, decimal_mark, parse
from unfolded_vamp.files.sheet import Sheet, sheet_of
from unfolded_vamp.files.variables import Variables

_MOST_CELLS = 2**26  # some 4 GB as text. A few bytes can name a cell that is far more cells away
_LIBRARY = 124519  # the calculation engine that openpyxl and XlsxWriter claim to have


def excel_variables(path: Path, decimal: str | None) -> Variables:
    with _workbook(path, read_only=True) as book:
        used = [sheet.title for sheet in book.worksheets if _has_numbers(sheet)]
    return {name: partial(_read, path, name, decimal) for name in used}


@contextmanager
def _workbook(path: Path, **options: bool) -> Iterator[Any]:
    from openpyxl import load_workbook

    # It warns of styles that it does not know. By a name, it would go by the suffix.
    with (
        warnings.catch_warnings(action="ignore"),
        path.open("rb") as file,
        closing(load_workbook(file, keep_links=False, **options)) as book,
    ):
        yield book


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs store wrong ones
    count = 0
    for row in sheet.iter_rows():
        count += len(row)
        if count > _MOST_CELLS:
            raise InputError(f"a sheet is past the limit of {_MOST_CELLS:,} cells. Save it as CSV.")
        yield row


def _has_numbers(sheet: Any) -> bool:
    cells = (cell for row in _rows(sheet) for cell in row)
    return any(cell.data_type == "f" or parse(_text(cell), ",") is not None for cell in cells)


def _text(cell: Any) -> str:
    text = "" if cell.value is None else " ".join(str(cell.value).strip().splitlines())
    # The point of a stored number marks decimals. A fourth digit keeps it from looking otherwise.
    return (
        f"{text}0"
        if isinstance(cell.value, float) and text[-4:-3] == "." and "e" not in text
        else text
    )


def _read(path: Path, name: str, decimal: str | None) -> Sheet:
    with _workbook(path, read_only=True, data_only=True) as book:
        rows = dict(enumerate(_rows(book[name]), 1))
    with _workbook(path) as book:  # only read whole does it show its formulas and its layout
        layout = book[name]
        _check_formulas(layout, rows, book.calculation and book.calculation.calcId)
    cells = {n: [_text(cell) for cell in row] for n, row in rows.items()}
    for merged in layout.merged_cells.ranges:
        first = cells.get(merged.min_row, [])[merged.min_col - 1 : merged.min_col]
        if first and parse(first[0], ".") is not None:
            for n, k in list(merged.cells)[1:]:
                row = cells.setdefault(n, [])
                row += [""] * (k - len(row))
                row[k - 1] = MERGED
    cells = {n: row for n, row in sorted(cells.items()) if any(row)}
    width = max(map(len, cells.values()), default=0)
    if width * len(cells) > _MOST_CELLS:
        raise InputError(f"the sheet is past the limit of {_MOST_CELLS:,} cells. Save it as CSV.")
    lines = [Line(n, row + [""] * (width - len(row))) for n, row in cells.items()]
    sheet = sheet_of(lines, decimal or decimal_mark(lines, None))
    sheet.notes = _hidden(layout, sheet.numbers, width)
    return sheet


def _check_formulas(layout: Any, rows: dict[int, tuple[Any, ...]], engine: int | None) -> None:
    """A library that writes a formula stores no result for it, or a 0."""
    results = {
        layout.cell(n, k).coordinate: cell
        for n, row in rows.items()
        for k, cell in enumerate(row, 1)
        if not cell.value and layout.cell(n, k).data_type == "f" and cell.data_type == "n"
    }
    unknown = [place for place, cell in results.items() if cell.value is None or engine == _LIBRARY]
    if unknown:
        raise InputError(
            f"the cell {unknown[0]} holds a formula, and its value is not stored. Open the "
            "workbook in a spreadsheet program and save it, or write the values."
        )


def _hidden(layout: Any, numbers: list[int], width: int) -> list[str]:
    """What a filter or the user has hidden is still data."""
    rows = sum(layout.row_dimensions[n].hidden for n in numbers)
    spans = [each for each in layout.column_dimensions.values() if each.hidden]
    columns = sum(len(range(each.min, min(each.max, width) + 1)) for each in spans)
    counts = {"row": rows, "column": columns}
    notes = [f"read {n} hidden {name}{'s' * (n > 1)} too" for name, n in counts.items() if n]
    return notes + ["the sheet is hidden"] * (layout.sheet_state != "visible")
