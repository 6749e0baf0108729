"""Write a file beside its target and rename it, so that no reader ever sees half of one."""

import csv
import io
import json
import os
import re
import tempfile
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.storage.journal import Journal

_FORMULA = ("=", "+", "-", "@", "\t", "\r")  # what a spreadsheet runs, at the start of a cell


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file to write to, which becomes `path` only if the block ends without an error.

    In the folder of a run, it takes another name where a file is in the way that is not the run's.
    """
    journal = Journal.over(path)
    draft = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if journal is not None:
            path = journal.place_for(path)
            journal.note(path, draft)
        draft.replace(path)
    except OSError as error:
        raise OSError(
            f"Cannot write {path}: {error.strerror or error}. Free space or choose another folder; "
            "earlier files are unchanged."
        ) from error
    finally:
        if draft.exists():
            draft.unlink()


def check_writable(folder: Path) -> None:
    """Raise now if files cannot be written into `folder` later. Leaves nothing behind."""
    try:
        existing = next(each for each in (folder, *folder.absolute().parents) if each.exists())
        with tempfile.TemporaryFile(dir=existing):
            pass
    except OSError as error:
        raise InputError(
            f"Cannot write into {folder} ({error.strerror}): choose another folder."
        ) from None


def write_bytes(path: Path, data: bytes) -> None:
    with replacing(path) as file:
        file.write(data)


def write_json(path: Path, value: Any) -> None:
    text = json.dumps(value, indent=2, allow_nan=False, ensure_ascii=False, default=str)
    write_bytes(path, f"{text}\n".encode())


def write_table(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """A CSV file with one column per key that holds single values."""
    keys = [key for row in rows for key, value in row.items() if not isinstance(value, dict)]
    columns = list(dict.fromkeys(keys))
    table: list[list[Any]] = [columns, *([row.get(key) for key in columns] for row in rows)]
    cells = [[as_text_cell(each) if _is_name(each) else each for each in row] for row in table]
    write_bytes(path, as_csv(cells, [each for row in cells for each in row if _is_name(each)]))


def _is_name(cell: Any) -> bool:
    """Text, but no number that was typed, such as the -5 of a sweep."""
    return isinstance(cell, str) and not re.fullmatch(r"[+-]?[\d.]+(e[+-]?\d+)?", cell)


def write_figure(path: Path, figure: Any) -> None:
    """A Matplotlib figure, in the format of the path's suffix."""
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)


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
