"""From the bytes of a text file to rows of cells, and from a cell to its number."""

import csv
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from charset_normalizer import from_bytes

from unfolded_vamp.core.errors import InputError

_REAL = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?"
_NUMBER = re.compile(rf"[+-]?{_REAL}(?:[+-](?:{_REAL})?j)?|[+-]?{_REAL}j")
_MISSING = re.compile(r"(?!Na$)(?i:[+-]?(nan|inf|infinity)|na|n/a|null|none|#.*[a!?]|\?)")
_TRUTHS = {"true": 1.0, "false": 0.0, "wahr": 1.0, "falsch": 0.0, "vrai": 1.0, "faux": 0.0}
DATE_OR_TIME = re.compile(r"\b\d{1,4}([./-])\d{1,2}\1\d{2,4}\b|\d{1,2}:\d\d(:\d\d)?")
_SPACED_COMPLEX = re.compile(r"(?<=[\d.]) *([+-]) +(?=[\d.,]+(?:[eE][+-]?\d+)?[ij]\b)")
COMMENT = re.compile(r"^\s*(#+(?![#,;\t]|N/A|[A-Z/0]+[!?])|%+|//)\s*")
_SIGN_IN_NAME = re.compile(r"%(?!%)|# ?of ")  # "% ash" is a share, and "# of rooms" a count
MERGED = "#MERGED!"  # stands in a cell that a merged number covers
_DIRECTIVE = re.compile(r"\s*```|sep=.$")
_OPEN_QUOTE = re.compile(r'(^|[,;|\t]) *"([^"]|"")*$')
_MOST_BREAKS = 8  # in one cell. A quote that stays open for longer is just a character
_QUOTED = re.compile(r'"[^"]*"')
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "d": "e", "i": "j"} | dict.fromkeys(" *\xa0\u202f"))
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
# With their ranks. All 8-bit code pages have the same digits, so a wrong one only garbles a label.
_ENCODINGS = {"utf_8": 0, "cp1252": 1, "latin_1": 2, "utf_32": 3, "utf_16": 4}
_ENCODINGS |= {"utf_16_le": 5, "utf_16_be": 5}
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+")  # as 1.920 is in much of Europe


class Line(NamedTuple):
    number: int  # counted from 1, as an editor shows it
    cells: list[str]


def decode(data: bytes) -> str:
    """Numbers are no language, so the likelier encoding wins and not the likelier text."""
    found = from_bytes(
        data, cp_isolation=[*_ENCODINGS], threshold=math.inf, preemptive_behaviour=False
    )
    best = min(found, key=lambda each: ("\0" in str(each), _ENCODINGS[each.encoding]), default="")
    text = re.sub("[\ufeff\u200b\x1a]", "", str(best))
    if "\0" in text:
        raise InputError("this is not text. Save it as CSV, or give it the suffix of its format.")
    return text


def split(text: str, decimal: str | None) -> tuple[list[Line], str | None, list[str]]:
    """The rows that are not empty or comments, the delimiter (None for white space), and notes."""
    lines = [line for line in _records(text) if line[1].strip() and not _DIRECTIVE.match(line[1])]
    plain = [line for line in lines if not COMMENT.match(line[1])]
    marked = [line for line in lines if COMMENT.match(line[1])]
    delimiter = _delimiter([line for _, line in (plain if len(plain) > 1 else lines)], decimal)
    rows = _cells(plain, delimiter)
    wanted, notes = _not_comments(rows, _cells(marked, delimiter), delimiter, decimal or ".")
    return sorted(rows + wanted), delimiter, notes


def _records(text: str) -> Iterator[tuple[int, str]]:
    """The lines with their numbers. A line break inside a quoted cell becomes a space."""
    lines = re.split(r"\r\n|\r|\n", text)
    k = 0
    while k < len(lines):
        count = 1
        if lines[k].count('"') % 2 and _OPEN_QUOTE.search(lines[k]):
            longer = range(2, _MOST_BREAKS + 2)
            count = next((n for n in longer if "".join(lines[k : k + n]).count('"') % 2 == 0), 1)
        yield k + 1, " ".join(lines[k : k + count])
        k += count


def _not_comments(
    rows: list[Line], marked: list[Line], delimiter: str | None, decimal: str
) -> tuple[list[Line], list[str]]:
    """The lines with a comment sign that are a header or labelled rows, and what to say of it."""

    def has_numbers(cells: list[str]) -> bool:
        return any(parse(cell, mark) is not None for cell in cells for mark in {decimal, ","})

    data = [row for row in rows if has_numbers(row.cells)]
    model = (data or [row for row in marked if has_numbers(row.cells[1:])])[-1:]
    if not model:
        return [], []
    width = len(model[0].cells)
    bare = {row.number: [COMMENT.sub("", row.cells[0]), *row.cells[1:]] for row in marked}
    if delimiter is None:  # where the sign may be a cell of its own
        bare = {number: cells[not cells[0] :] for number, cells in bare.items()}
    fitting = [row for row in marked if len(bare[row.number]) == width]
    numeric = [row for row in fitting if has_numbers(bare[row.number][-1:])]
    has_labels = is_word(model[0].cells[0], decimal)
    labelled = [
        row for row in numeric if has_labels and not re.match(r"[#%/]+(\s|$)", row.cells[0])
    ]
    if not (data or labelled) and len(numeric) > len(rows):
        raise InputError(
            f"all its numbers are behind a comment sign, in {_listed(numeric)}. Remove it."
        )
    notes = [f"read {_listed(labelled)} as data, with a comment sign as label"] if labelled else []
    if comments := [row for row in numeric if row not in labelled]:
        notes.append(f"set aside {_listed(comments)} of numbers behind a comment sign")

    # A name may start with the sign, whatever titles or units stand around its row.
    named = [
        row
        for row in fitting
        if delimiter is not None and width > 1 and _SIGN_IN_NAME.match(row.cells[0])
        if data and row.number < data[0].number and not has_numbers(bare[row.number])
        if not any(name.endswith((":", "=")) for name in row.cells)
    ]
    others = [row for row in rows if named and row.number < data[0].number]
    if named and not any(_are_names(row.cells, width) for row in others):
        return labelled + named, notes

    # np.savetxt writes its header behind the sign.
    first = min(rows[:1] + labelled[:1], default=model[0])
    above = [row for row in marked if row.number < first.number and row not in numeric][-1:]
    if above and above[0] in fitting and has_numbers(first.cells) and width > 1:
        names = bare[above[0].number]
        if not has_numbers(names) and not any(name.endswith((":", "=")) for name in names):
            labelled.append(Line(above[0].number, names))
    return labelled, notes


def _are_names(cells: list[str], width: int) -> bool:
    """Unlike a title, units or a row of groups, a header has another name for each column."""
    return len({cell for cell in cells if cell}) == width


def _listed(rows: list[Line]) -> str:
    numbers = ", ".join(str(row.number) for row in rows[:3]) + ", …" * (len(rows) > 3)
    return f"line {numbers}" if len(rows) == 1 else f"{len(rows)} lines ({numbers})"


def _cells(lines: list[tuple[int, str]], delimiter: str | None) -> list[Line]:
    rows = []
    for number, line in lines:
        if delimiter is None:
            cells = re.findall(r'"[^"]*"|\S+', _SPACED_COMPLEX.sub(r"\1", line))
        else:
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            except csv.Error as error:
                raise InputError(f"line {number} cannot be split into cells ({error}).") from None
        cells = [cell.strip().strip("\"'").strip() for cell in cells]
        if any(cells):
            rows.append(Line(number, cells))
    return rows


def parse(cell: str, decimal: str) -> complex | None:
    """The number in a cell, such as -1.5e3, 1,5 or (1+2i), or None."""
    if decimal == "," and _GROUPED.fullmatch(cell):
        return float(cell.replace(".", ""))
    if "_" not in cell and cell[-1:].isdigit():
        with suppress(ValueError):
            return float(cell)
    text = cell.lower().translate(_FULL_WIDTH)
    if text in _TRUTHS:
        return _TRUTHS[text]
    if " " in text and re.search(r"[\d.,] +(?!\d{3}\b)[\d.,]", text):
        return None  # two numbers
    text = text.translate(_SPELLINGS).replace("+-", "-")
    if text[:1] + text[-1:] == "()" and "j" in text:
        text = text[1:-1]
    if "," in text:
        grouping = "." if decimal == "," else ","
        if re.match(rf"[+-]?[1-9][0-9]{{0,2}}(\{grouping}[0-9]{{3}})+(\{decimal}|$)", text):
            text = text.replace(grouping, "")
        text = text.replace(decimal, ".")
    if not _NUMBER.fullmatch(text):
        return None
    return complex(text) if text[-1] == "j" else float(text)


def is_missing(cell: str) -> bool:
    """Whether the cell is a program's way to say that there is no number. Na is sodium."""
    return bool(_MISSING.fullmatch(cell))


def is_word(cell: str, decimal: str) -> bool:
    """Whether the cell is text. An accountant's (1.5) or 1.5- is a number that we cannot read."""
    bare = re.sub(r"^\((.*)\)$|^(.*)-$", r"\1\2", cell) if cell[-1:] in ")-" else cell
    return bool(cell) and parse(bare, decimal) is None and not is_missing(cell)


def decimal_mark(lines: list[Line], delimiter: str | None) -> str:
    cells = [cell for line in lines for cell in line.cells if "," in cell]
    cells = [cell for cell in cells if parse(cell, ",") is not None or parse(cell, ".") is not None]
    if not cells:
        if delimiter != "," and (grouped := _with_points_between_thousands(lines, delimiter)):
            raise InputError(
                f"the point in {grouped!r} could mark decimals or thousands. "
                'Pass --decimal "." for decimals, or --decimal "," for thousands.'
            )
        return "."
    if any(parse(cell, ".") is None for cell in cells):
        return ","
    if any("." in cell or cell.count(",") > 1 for cell in cells):
        return "."
    points = (re.fullmatch(r"[-+]?\d*\.\d+", cell) for line in lines[1:] for cell in line.cells)
    if delimiter == ";" and not any(points):
        return ","
    raise InputError(
        f"the comma in {cells[0]!r} could mark decimals or thousands. "
        'Pass --decimal "," for decimals, or --decimal "." for thousands.'
    )


def _with_points_between_thousands(lines: list[Line], delimiter: str | None) -> str | None:
    """A cell that shows it: every point fits a grouping, and smaller numbers stand without one."""
    grouped: dict[int, str] = {}
    small = set()
    for line in lines:
        for column, cell in enumerate(line.cells):
            if _GROUPED.fullmatch(cell):
                grouped.setdefault(column, cell)
            elif re.fullmatch(r"[+-]?\d{1,3}", cell):
                small |= {column} if line is not lines[0] or not column else set()
            elif "." in cell and parse(cell, ".") is not None:
                return None
    # Semicolons come from the countries of the decimal comma. A first column may only count.
    is_telling = small & grouped.keys() or (delimiter == ";" and small - {0})
    return next(iter(grouped.values()), None) if is_telling else None


def _delimiter(lines: list[str], decimal: str | None) -> str | None:
    """Decided by the rows of numbers, since a title may hold any character."""
    bare = [DATE_OR_TIME.sub("d", _QUOTED.sub("d", line)).strip(" ") for line in lines[-200:]]
    numeric = [line for line in bare if not re.search(r"[^\W\dedijEDIJ]", line)] or bare[-1:]
    sample = "\n".join(numeric[-50:])
    for delimiter in ";|":
        if delimiter in sample:
            return delimiter
    unlabelled = "\t".join(
        cell for cell in re.split("[\t\n]", sample) if not re.search(r"[^\W\deijEIJ]", cell)
    )
    if "\t" in sample and not re.search(r"[\d.] +[-+]?[\d.]|,\s", unlabelled):
        return "\t"  # unless the tabs only pad cells that something else divides
    if "," not in sample or decimal == ",":
        return None
    if decimal == "." or re.search(r"\.|,\D|\D,|^,|,$|,\d+,", sample, re.M):
        return ","
    return _comma_or_decimal(bare, numeric)


def _comma_or_decimal(lines: list[str], numeric: list[str]) -> str | None:
    """Every comma stands between digits, and no number has a point."""
    sample = "\n".join(numeric)
    if re.search(r"\d\s+[-+]?\d", sample.replace("\n", "/")):
        return None  # 1,5 2,5
    if re.search(r",0\d|(?<![\d,])-0,", sample):
        return None  # 1,05 or -0,5
    if len(lines) > len(numeric) and "," in lines[-len(numeric) - 1]:
        return ","  # a header of several names
    example = next(line for line in numeric if "," in line)
    raise InputError(
        f"{example[:30]!r} could be one number with a decimal comma, or two whole numbers. "
        'Pass --decimal "," for one, or --decimal "." for two.'
    )
