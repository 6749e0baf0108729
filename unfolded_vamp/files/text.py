"""CSV and other text tables, as people save them."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from unfolded_vamp.files.cells import COMMENT, decimal_mark, decode, split
from unfolded_vamp.files.sheet import Sheet, as_numbers, sheet_of
from unfolded_vamp.files.summaries import summary_rows
from unfolded_vamp.storage.atomic import as_csv, as_text_cell

_SAMPLE_BYTES = 2**14  # from the start of a large file, which show its layout
_SAMPLE_LINES = 4  # at least


def read_text(path: Path, decimal: str | None) -> Sheet:
    if (sheet := _read_clean(path, decimal)) is not None:
        return sheet
    text = decode(path.read_bytes())
    lines, delimiter, notes = split(text, decimal)
    sheet = sheet_of(lines, decimal or decimal_mark(lines, delimiter))
    sheet.notes = notes
    if sheet.values.shape[1] == 1:
        rows = re.split(r"\r\n|\r|\n", re.sub(r"(\r\n|\r|\n)\Z", "", text))
        read = set(sheet.numbers)
        sheet.skipped = {k: row.strip() for k, row in enumerate(rows, 1) if k not in read}
    return sheet


def _read_clean(path: Path, decimal: str | None) -> Sheet | None:
    """A large file by NumPy's reader, if the rest is as plain as its start. Or else None."""
    with path.open("rb") as file:
        start = file.readlines(_SAMPLE_BYTES)
        start += [file.readline() for _ in range(_SAMPLE_LINES - len(start))]
        if not file.read(1) or b"\0" in start[0]:
            return None
    try:
        lines, delimiter, notes = split(decode(b"".join(start)), decimal)
        if notes or (decimal or decimal_mark(lines, delimiter)) != ".":
            return None
        sample = sheet_of(lines, ".")
        text: dict[int, list[str]] = {column: [] for column in sample.text}
        values = np.loadtxt(
            path,
            sample.values.dtype,
            comments=None,
            delimiter=delimiter,
            converters={k: _keeping(text[k]) for k in text},
            skiprows=sample.numbers[0] - 1,
            ndmin=2,
            encoding="utf-8-sig",
            quotechar='"',
        )
    except ValueError:  # the careful reader will name the place
        return None
    if values.shape[1] != sample.values.shape[1] or not np.isfinite(values).all():
        return None
    for column, cells in text.items():
        numbers = as_numbers(cells, ".")
        if len(cells) != len(values) or not np.can_cast(numbers.dtype, values.dtype):
            return None
        values[:, column] = numbers
    if summary_rows(values, text[0]) or any(map(COMMENT.match, text[0])):
        return None
    numbers = sample.numbers[0] + np.arange(len(values))
    return Sheet(sample.headers, sample.first, numbers.tolist(), values, text)


def _keeping(cells: list[str]) -> Callable[[str], float]:
    def keep(cell: str) -> float:
        cells.append(cell.strip())
        return 0.0

    return keep


def write_text(
    file: BinaryIO, table: np.ndarray, names: Sequence[str] | None, across: bool
) -> None:
    """Comma-separated, with all digits, and a point or exponent in every number.

    Args:
        names: of the entries, which run `across` the table or else down.
    """
    rows = [[_written(value) for value in row] for row in table.reshape(len(table), -1).tolist()]
    if names is not None:
        names = [as_text_cell(name) for name in names]
        if across:
            rows.insert(0, list(names))
        else:
            titles = ["x"] if len(rows[0]) == 1 else [f"x{k}" for k in range(len(rows[0]))]
            rows = [
                [name, *row] for name, row in zip(["name", *names], [titles, *rows], strict=True)
            ]
    file.write(as_csv(rows, names or ()))


def _written(value: complex) -> str:
    text = f"{value.real!r}{value.imag:+}j" if isinstance(value, complex) else repr(float(value))
    return re.sub(r"(?<![.\d])(\d)e", r"\1.0e", text)
