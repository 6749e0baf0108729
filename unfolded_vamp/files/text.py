"""CSV and other text tables, as people save them."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.files.cells import Line, decode, parse, split

MAX_TEXT_BYTES = 2**30
_INDEX_NAMES = {"", "#", "i", "id", "idx", "index", "k", "m", "n", "no", "nr", "row", "unnamed: 0"}
_MISSING = re.compile(r"[+-]?(nan|inf|infinity)|na|n/a|null|none|#.*[a!?]|\?", re.I)


@dataclass(frozen=True)
class TextOptions:
    """What a file may leave open: the decimal mark, and whether counting cells are labels."""

    decimal: str | None = None
    header: bool | None = None
    index: bool | None = None


def read_text(path: Path, options: TextOptions, side: int | None = None) -> np.ndarray:
    """The table in a file, as a vector if it has one column. One of its sides should be `side`."""
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"text is limited to {MAX_TEXT_BYTES >> 30} GiB. Save it as .npy or .mat.")
    text = decode(path.read_bytes())
    lines, delimiter = split(text, options.decimal)
    decimal = options.decimal or _decimal(lines, delimiter)
    names, lines = _without_titles(lines, decimal)
    width = _width(names, lines)
    if _has_counting_header(lines, width, options.header, side):
        names = lines[0].cells
        lines = lines[1:]
    if width == 1 and side is not None and 1 < len(lines) < side:
        _explain_short_column(text, lines, side)
    first = _first_column(names, lines, width, decimal, options.index)
    table = np.array([[_number(line, k, decimal) for k in range(first, width)] for line in lines])
    return table[:, 0] if table.shape[1] == 1 else table


def write_text(file: BinaryIO, table: np.ndarray) -> None:
    """Comma-separated, with all digits, and a point or exponent in every number."""
    for row in table.reshape(len(table), -1).tolist():
        cells = (
            f"{z.real!r}{z.imag:+}j" if isinstance(z, complex) else repr(float(z)) for z in row
        )
        file.write(re.sub(r"(?<![.\d])(\d)e", r"\1.0e", ",".join(cells)).encode() + b"\n")


def _decimal(lines: list[Line], delimiter: str | None) -> str:
    cells = [cell for line in lines for cell in line.cells if "," in cell]
    cells = [cell for cell in cells if parse(cell, ",") is not None or parse(cell, ".") is not None]
    if not cells:
        return "."
    if any(parse(cell, ".") is None for cell in cells):
        return ","
    if any("." in cell or cell.count(",") > 1 for cell in cells):
        return "."
    if delimiter == ";" and not any(
        re.search(r"\d\.\d", c) for line in lines[1:] for c in line.cells
    ):
        return ","
    raise InputError(
        f"the comma in {cells[0]!r} could mark decimals or thousands. "
        'Pass --decimal "," for decimals, or --decimal "." for thousands.'
    )


def _without_titles(lines: list[Line], decimal: str) -> tuple[list[str], list[Line]]:
    """The last line above the numbers, and the lines from there on."""

    def numbers(line: Line) -> int:
        cells = filter(None, line.cells)
        return sum(parse(c, decimal) is not None or bool(_MISSING.fullmatch(c)) for c in cells)

    def is_label(cell: str) -> bool:
        return bool(cell) and not numbers(Line(0, [cell]))

    for start, line in enumerate(lines):
        # A title may hold a number, as in "Run 5". It starts with a word, where data rows do not.
        last = lines[-1]
        words = sum(map(is_label, line.cells))
        unlike_data = len(line.cells) != len(last.cells) or not line.cells[-1] or words > 1
        is_title = is_label(line.cells[0]) and unlike_data and not is_label(last.cells[0])
        mistyped = len(line.cells) == 1 and re.fullmatch(r"[-+.]?\d\S*", line.cells[0])
        if mistyped or (numbers(line) and not is_title):
            return lines[start - 1].cells if start else [], lines[start:]
    raise InputError("it holds no numbers. Save the array as rows of numbers.")


def _width(names: list[str], lines: list[Line]) -> int:
    """The number of columns, without those on the right that are empty throughout."""
    filled = [max(k for k, cell in enumerate(line.cells, 1) if cell) for line in lines]
    width = max(filled)
    longest = lines[filled.index(width)]
    for line in lines:
        if len(line.cells) < width and not (line is lines[0] and _counts(line.cells)):
            raise InputError(
                f"line {line.number} has {len(line.cells)} cells, and line {longest.number} has "
                f"{width}. Make all rows equally long."
            )
    if len(names) > width and names[width] and len(longest.cells) > width:
        return width + 1  # a named column without values, which _number will report
    return width


def _explain_short_column(text: str, lines: list[Line], side: int) -> None:
    """In a single column, an empty cell looks like an empty row, and a bad one like a title."""
    read = {line.number for line in lines}
    skipped = [number for number in range(1, lines[-1].number) if number not in read]
    if len(lines) + len(skipped) >= side:
        number = skipped[-1]
        content = re.split(r"\r\n|\r|\n", text)[number - 1].strip()
        found = f"holds {content[:30]!r}" if content else "is empty"
        raise InputError(
            f"it has {len(lines)} numbers where {side} are needed, and line {number} {found}. "
            "Put the missing number there, or check the size of A."
        )


def _has_counting_header(
    lines: list[Line], width: int, said: bool | None, side: int | None
) -> bool:
    """Whether the first row is 0, 1, 2, …, as pandas names columns, and not data."""
    cells = lines[0].cells[:width]
    if len(lines) < 2 or not (_counts(cells) or _counts(cells[1:])):
        return False
    if not _counts(cells):  # what stands before the count is the corner above an index
        column = [line.cells[0] for line in lines[1:]]
        return parse(cells[0], ".") is None and (_counts(column) or parse(column[0], ",") is None)
    if said is not None or len(cells) < width:
        return said is not False
    if side is not None and side != width and side in (len(lines), len(lines) - 1):
        return side != len(lines)
    others_whole = any(re.fullmatch(r"-?\d+", cell) for line in lines[1:] for cell in line.cells)
    if width < 3 or (cells[0] == "0" and not others_whole):
        return width > 1 and cells[0] == "0" and not others_whole
    raise InputError(
        f"line {lines[0].number} counts {cells[0]}, {cells[1]}, …, so it could be a header or "
        "data. Pass --header yes or --header no."
    )


def _first_column(
    names: list[str], lines: list[Line], width: int, decimal: str, said: bool | None
) -> int:
    """1 if the first column holds labels, else 0."""
    column = [line.cells[0] for line in lines]
    if width == 1:
        return 0
    if all(parse(cell, decimal) is None and not _MISSING.fullmatch(cell) for cell in column):
        return int(len(lines) > 1 or len(names) >= width - 1)
    if not _counts(column):
        return 0
    if said is not None:
        return int(said)
    if names and (
        len(names) == width - 1 > 1 or (len(names) >= width and names[0].lower() in _INDEX_NAMES)
    ):
        return 1
    if len(lines) < 3:
        return 0
    raise InputError(
        f"the first column counts {column[0]}, {column[1]}, …, so it could be an index or data. "
        "Pass --index yes or --index no."
    )


def _counts(cells: list[str]) -> bool:
    """Whether the cells count up from 0 or from 1, written as whole numbers."""
    return any(cells and cells == [str(k + start) for k in range(len(cells))] for start in (0, 1))


def _number(line: Line, column: int, decimal: str) -> complex:
    cell = line.cells[column] if column < len(line.cells) else ""
    number = parse(cell, decimal)
    if number is None or number - number != 0:
        found = f"holds {cell[:30]!r}, which is not a finite number" if cell else "is empty"
        raise InputError(f"line {line.number}, column {column + 1} {found}. Correct that cell.")
    return number
