"""The scores so far, saved now and then, so that a killed evaluation need not start again."""

import time
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from unfolded_vamp.storage.atomic import replacing

_SAVE_EVERY = 2.0  # seconds


class Scores(NamedTuple):
    """C numbers for each problem, in the shape (C, problems), and the time they took in all."""

    values: np.ndarray
    seconds: float


class Ledger:
    """The scores of the first `done` of `count` problems. Leaving its `with` block saves them."""

    def __init__(self, path: Path | None, count: int) -> None:
        self.path = path
        self.count = count
        self.scores: dict[str, Scores] = {}
        self.done = 0
        if path is not None and path.exists():
            self._load(path)
        self.saved = self.done
        self.saved_at = time.monotonic()

    def add(self, block: dict[str, Scores]) -> int:
        """Append the next problems, and return how many they are."""
        for name, (values, seconds) in block.items():
            size = values.shape[1]
            if name not in self.scores:
                self.scores[name] = Scores(np.zeros((len(values), self.count), np.float32), 0.0)
            self.scores[name].values[:, self.done : self.done + size] = values
            self.scores[name] = Scores(
                self.scores[name].values, self.scores[name].seconds + seconds
            )
        self.done += size
        if time.monotonic() - self.saved_at > _SAVE_EVERY:
            self._save()
        return size

    def __enter__(self) -> "Ledger":
        return self

    def __exit__(self, *error: object) -> None:
        self._save()

    def _save(self) -> None:
        if self.path is None or self.saved == self.done:
            return
        arrays: dict[str, Any] = {}
        for name, (values, seconds) in self.scores.items():
            arrays |= {f"values/{name}": values[:, : self.done], f"seconds/{name}": seconds}
        with replacing(self.path) as file:
            np.savez(file, **arrays)
        self.saved = self.done
        self.saved_at = time.monotonic()

    def _load(self, path: Path) -> None:
        try:
            with path.open("rb") as file, np.load(file) as stored:
                names = [key.removeprefix("values/") for key in stored if key.startswith("values/")]
                block = {
                    n: Scores(stored[f"values/{n}"], float(stored[f"seconds/{n}"])) for n in names
                }
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return  # a damaged file costs only the time to score its problems again
        self.saved_at = time.monotonic()
        self.add(block)
