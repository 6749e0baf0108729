"""CSV files in which a name stays text, whatever a spreadsheet would make of it."""

import csv
import io
import re
from collections.abc import Sequence
from typing import Any

_FORMULA = ("=", "+", "-", "@", "\t", "\r")  # what a spreadsheet runs, at the start of a cell


def as_text_cell(name: str) -> str:
    return "'" * name.lstrip(" ").startswith(_FORMULA) + name


def as_csv(rows: Sequence[Sequence[Any]], names: Sequence[str]) -> bytes:
    """`names` are the cells that hold text."""
    text = io.StringIO()
    # In quotes, no part of a name becomes a cell where a spreadsheet splits at semicolons.
    risky = any(re.search("[;\t]", name) for name in names)
    quoting: Any = csv.QUOTE_ALL if risky else csv.QUOTE_MINIMAL
    csv.writer(text, lineterminator="\n", quoting=quoting).writerows(rows)
    return text.getvalue().encode(errors="replace")
