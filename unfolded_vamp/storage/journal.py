"""The proof of which files in a folder a run has written. Nothing else is ever replaced or deleted.

The file `.written` gets a line with the SHA-256 and the name of each file, before that file takes
its place. A file is the run's own only while its content is one of those listed under its name.
TensorBoard's files grow by themselves, so they carry a random mark in their name instead, which is
listed too.
"""

import hashlib
import itertools
import os
import re
import sys
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import ClassVar, Self
from urllib.parse import quote, unquote

NAME = ".written"
_LINE = re.compile(r"([0-9a-f]{64}|mark) (\S+)")


class Journal:
    """Within its `with` block, the writes of atomic.py into the folder go through it.

    Args:
        inputs: files and folders that the run reads. It spares them even if it wrote them.
    """

    _open: ClassVar[list["Journal"]] = []

    def __init__(self, folder: Path, inputs: Iterable[Path] = ()) -> None:
        self.folder = folder
        self.file = folder / NAME
        self.inputs = [each.resolve() for each in inputs]

    def __enter__(self) -> Self:
        self._open.append(self)
        return self

    def __exit__(self, *error: object) -> None:
        self._open.remove(self)

    @classmethod
    def over(cls, path: Path) -> "Journal | None":
        """The innermost open journal whose folder holds this path."""
        return next((each for each in cls._open[::-1] if each._name(path) is not None), None)

    @classmethod
    def mark_in(cls, folder: Path) -> str:
        """An ending for the names of files that another library writes into this folder."""
        journal = cls.over(folder)
        if journal is None:
            return ""
        mark = f".{uuid.uuid4().hex[:16]}"
        journal._append(f"mark {mark}")
        return mark

    def note(self, path: Path, content: Path) -> None:
        """`path` is about to get the content of this file."""
        self._append(f"{_digest(content)} {quote(os.fsencode(str(self._name(path))))}")

    def place_for(self, path: Path) -> Path:
        """`path`, or a name beside it if a file is there that the run must not replace."""
        others = (path.with_stem(f"{path.stem}_{k}") for k in itertools.count(2))
        for candidate in itertools.chain([path], others):
            if not os.path.lexists(candidate) or self.may_replace(candidate):
                break
        if candidate != path:
            print(f"{path} is not this run's file, so it writes {candidate.name}.", file=sys.stderr)
        return candidate

    def may_replace(self, path: Path) -> bool:
        return self._owns(path, self._entries().get(str(self._name(path)), set())) and (
            path.resolve() not in self.inputs
        )

    def own_files(self) -> list[Path]:
        entries = self._entries()
        marks = tuple(name for name, digests in entries.items() if "mark" in digests)
        files = [self.folder / name for name in entries if name not in marks]
        own = [
            each for each in files if self._owns(each, entries.get(str(self._name(each)), set()))
        ]
        marked = (self.folder / "tensorboard").rglob("*")
        return sorted([*own, *(each for each in marked if each.name.endswith(marks))])

    def is_input(self, path: Path) -> bool:
        return any(map(path.resolve().is_relative_to, self.inputs))

    @property
    def has_entries(self) -> bool:
        return bool(self._entries())

    def _lines(self) -> list[str]:
        return self.file.read_text("utf-8", "replace").splitlines() if self.file.is_file() else []

    def _entries(self) -> dict[str, set[str]]:
        entries: dict[str, set[str]] = {}
        for line in filter(None, map(_LINE.fullmatch, self._lines())):
            entries.setdefault(unquote(line[2], errors="surrogateescape"), set()).add(line[1])
        return entries

    def _owns(self, path: Path, digests: set[str]) -> bool:
        return (
            bool(digests) and path.is_file() and not path.is_symlink() and _digest(path) in digests
        )

    def _name(self, path: Path) -> str | None:
        """Within the folder. A link to a subfolder elsewhere counts as a part of it."""
        spellings = [(path.absolute(), self.folder.absolute())] * (".." not in path.parts)
        for inner, outer in (
            *spellings,
            (path.parent.resolve() / path.name, self.folder.resolve()),
        ):
            if inner.is_relative_to(outer):
                return inner.relative_to(outer).as_posix()
        return None

    def _append(self, line: str) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        with self.file.open("a", encoding="utf-8") as file:
            file.write(f"\n{line}")  # which also ends a line that a full disk has cut short


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
