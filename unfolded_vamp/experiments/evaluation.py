"""The one loop of evaluation: every method on the same problems, block by block, with its time."""

import time
import zipfile
from collections.abc import Callable, Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from torch import Tensor

from unfolded_vamp.core.progress import progress_bar
from unfolded_vamp.storage.atomic import replacing

Name = TypeVar("Name", bound=Hashable)
_SAVE_EVERY = 2.0  # seconds


class Method(NamedTuple):
    """Something to be scored on blocks of problems.

    Attributes:
        run: takes a block. Its time counts.
        score: turns that result and the block into C numbers for each problem, in the shape
            (C, ...). None if `run` gives those itself.
        setup: work on a block that methods share, such as a decomposition. It counts for each.
        identity: plain values that decide its results, so that stored scores can be trusted.
    """

    run: Callable[[Any], Any]
    score: Callable[[Any, Any], Any] | None = None
    setup: Callable[[Any], Any] | None = None
    identity: Any = None


class Scores(NamedTuple):
    """C numbers for each problem, in the shape (C, problems), and the seconds that each took."""

    values: np.ndarray
    seconds: np.ndarray


class StoredScores:
    """The scores of the first `done` problems, saved now and then for a run that resumes.

    Leaving its `with` block saves them too. With no path, nothing is saved.

    Attributes:
        totals: for each method, the sums (C,) of its scores so far.
    """

    def __init__(self, path: Path | None = None) -> None:
        self.path = path
        self.done = self._saved = 0
        self.totals: dict[Any, np.ndarray] = {}
        self._blocks: dict[Any, list[Scores]] = {}
        self._saved_at = time.monotonic()
        if path is not None and path.exists():
            self._load(path)

    @property
    def scores(self) -> dict[Any, Scores]:
        for blocks in self._blocks.values():
            values, seconds = zip(*blocks, strict=True)
            blocks[:] = [Scores(np.concatenate(values, 1), np.concatenate(seconds))]
        return {name: blocks[0] for name, blocks in self._blocks.items()}

    def add(self, block: Mapping[Any, Scores]) -> int:
        """Append the next problems, and return how many they are."""
        for name, scores in block.items():
            self._blocks.setdefault(name, []).append(scores)
            self.totals[name] = self.totals.get(name, 0) + scores.values.sum(1)
        self.done += len(scores.seconds)
        if time.monotonic() - self._saved_at > _SAVE_EVERY:
            self._save()
        return len(scores.seconds)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._save()

    def _save(self) -> None:
        if self.path is None or self._saved == self.done:
            return
        arrays: dict[str, Any] = {}
        for name, (values, seconds) in self.scores.items():
            arrays |= {f"values/{name}": values, f"seconds/{name}": seconds.sum()}
        with replacing(self.path) as file:
            np.savez(file, **arrays)
        self._saved, self._saved_at = self.done, time.monotonic()

    def _load(self, path: Path) -> None:
        try:
            with path.open("rb") as file, np.load(file) as stored:
                names = [key.removeprefix("values/") for key in stored if key.startswith("values/")]
                block = {n: _timed(stored[f"values/{n}"], stored[f"seconds/{n}"]) for n in names}
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return  # a damaged file costs only the time to score its problems again
        self._saved = self.add(block)


def evaluate(
    methods: Mapping[Name, Method],
    draw: Callable[[int], Any],
    count: int,
    size: int,
    *,
    label: str = "",
    progress: bool = False,
    stored: StoredScores | None = None,
    spread: Callable[..., Iterable[dict[Name, Scores]]] = map,
    until: Callable[[StoredScores], bool] = lambda _: False,
) -> dict[Name, Scores]:
    """Score each method on the first `count` problems.

    Args:
        draw: gives the block with this number. A block has `size` problems.
        label: of the progress bar.
        stored: the scores of an earlier run, which this one goes on from and adds to.
        spread: like `map`, but it may work on several blocks at once.
        until: is asked after each block whether the scores so far are enough.
    """

    def scores_of(number: int) -> dict[Name, Scores]:
        wanted = count - number * size  # the last block may carry some more
        found = _score_block(draw(number), methods).items()
        return {name: Scores(each[:, :wanted], took[:wanted]) for name, (each, took) in found}

    stored = stored or StoredScores()
    bar = progress_bar(
        desc=label, total=count, initial=stored.done, unit=" problems", smoothing=0.05,
        disable=not progress,
    )  # fmt: skip
    with bar, stored:
        for scores in spread(scores_of, range(-(-stored.done // size), -(-count // size))):
            bar.update(stored.add(scores))
            if until(stored):
                break
    return stored.scores


def _score_block(block: Any, methods: Mapping[Name, Method]) -> dict[Name, Scores]:
    shared: dict[Any, float] = {None: 0.0}
    results = {}
    for name, method in methods.items():
        if method.setup is not None and method.setup not in shared:
            start = time.perf_counter()
            method.setup(block)
            shared[method.setup] = time.perf_counter() - start
        start = time.perf_counter()
        found = method.run(block)
        if method.score is None and isinstance(found, Tensor):
            found = found.float().cpu()  # which waits for an accelerator to finish
        seconds = time.perf_counter() - start + shared[method.setup]
        values = found if method.score is None else method.score(found, block)
        values = values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)
        results[name] = _timed(values.reshape(len(values), -1), seconds)
    return results


def _timed(values: np.ndarray, seconds: float) -> Scores:
    """The problems of a block share its time equally."""
    return Scores(values, np.full(values.shape[1], seconds / values.shape[1]))
