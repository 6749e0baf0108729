"""Score methods on common problems, block by block, on any number of threads and processes."""

import copy
import hashlib
import json
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from tqdm import tqdm

from unfolded_vamp.core.backend import use_backend
from unfolded_vamp.evaluation.ledger import Ledger, Scores
from unfolded_vamp.linalg.matrix import DenseMatrix
from unfolded_vamp.priors.stored_form import describe_prior
from unfolded_vamp.problems.scores import nmse
from unfolded_vamp.problems.source import Problems, ProblemSource

_BLOCK_PROBLEMS = 50
_BLOCK_ENTRIES = 2**21  # of the matrices in one block


class Block(NamedTuple):
    """The problems that are drawn, decomposed and scored together."""

    number: int
    problems: Problems
    A: DenseMatrix
    top_s: int | None

    def nmse(self, estimates: Tensor) -> Tensor:
        """The scores (C, K, S) of estimates (C, K, S, N)."""
        return nmse(estimates, self.problems.x, self.top_s)


class Method(NamedTuple):
    """Something to be scored.

    Attributes:
        identity: plain values that decide its results, so that stored ones can be trusted.
        score: gives C numbers per problem of a block, in the shape (C, K, S).
        spectrum: which shared decomposition it needs and is charged for: "plain" or "equalized".
    """

    identity: Any
    score: Callable[[Block], Tensor]
    spectrum: str | None = None


class Runner:
    """Every block runs on one thread, so results do not depend on how blocks are shared out.

    Args:
        folder: where finished blocks are kept, for a run that resumes. None keeps nothing.
        device: where the methods run.
        threads: how many blocks this process works on at once.
        progress: whether to show a bar with the time left.
    """

    def __init__(
        self,
        folder: Path | None = None,
        device: torch.device | str = "cpu",
        threads: int = 1,
        progress: bool = False,
    ) -> None:
        together = dist.is_available() and dist.is_initialized()
        self.rank, self.ranks = (dist.get_rank(), dist.get_world_size()) if together else (0, 1)
        self.folder = folder if self.rank == 0 else None
        self.device = torch.device(device)
        self.threads = threads
        self.progress = progress and self.rank == 0

    def score(
        self,
        source: ProblemSource,
        stream: str,
        count: int,
        methods: Mapping[str, Method],
        label: str = "",
    ) -> dict[str, Scores]:
        """Score each method on the first `count` problems of a stream."""
        count = source.available(stream, count)
        if not methods or not count:
            return {}
        fixed = None
        size = min(_BLOCK_PROBLEMS, max(1, _BLOCK_ENTRIES // (source.data.M * source.data.N)))
        if source.matrix is not None:
            fixed = DenseMatrix(source.matrix[None].to(self.device), constant=True)
            size = 2 * _BLOCK_PROBLEMS

        def work(number: int) -> dict[str, Scores]:
            problems = source.draw(stream, number, size, 1).first(count - number * size)
            problems = problems.to(self.device)
            A = fixed or DenseMatrix(problems.A, constant=True)
            return _score_block(Block(number, problems, A, source.top_s), methods)

        identities = {name: method.identity for name, method in methods.items()}
        key = _digest([_identity(source), stream, count, size, identities])
        ledger = Ledger(self.folder and self.folder / f"{key}.npz", count)
        ledger = self._from_all(ledger)[0]
        ledger.path = ledger.path if self.rank == 0 else None
        todo = range(-(-ledger.done // size), -(-count // size))
        bar = tqdm(
            desc=label, total=count, initial=ledger.done, unit=" problems", smoothing=0.05,
            disable=not self.progress, mininterval=0.5,
        )  # fmt: skip
        with bar, ledger, self._pool() as pool:
            ahead = self.ranks * self.threads * 4  # keeps the queue, and so the memory, bounded
            mine = iter(todo[self.rank :: self.ranks])
            queue = [pool.submit(work, number) for _, number in zip(range(ahead), mine)]  # noqa: B905
            for _ in todo[:: self.ranks]:
                result = queue.pop(0).result() if queue else None
                if (number := next(mine, None)) is not None:
                    queue.append(pool.submit(work, number))
                for scores in filter(None, self._from_all(result)):
                    bar.update(ledger.add(scores))
        return ledger.scores

    def without_bar(self) -> "Runner":
        other = copy.copy(self)
        other.progress = False
        return other

    def _from_all(self, value: Any) -> list[Any]:
        values = [value] * self.ranks
        if self.ranks > 1:
            dist.all_gather_object(values, value)
        return values

    @contextmanager
    def _pool(self) -> Iterator[ThreadPoolExecutor]:
        before = torch.get_num_threads()
        pool = ThreadPoolExecutor(self.threads, initializer=torch.set_num_threads, initargs=(1,))
        try:
            with use_backend("torch"):  # a change midway would alter the scores' last digits
                yield pool
        finally:
            pool.shutdown(cancel_futures=True)
            torch.set_num_threads(before)


@torch.inference_mode()
def _score_block(block: Block, methods: Mapping[str, Method]) -> dict[str, Scores]:
    shared: dict[str | None, float] = {None: 0.0}
    results = {}
    for name, method in methods.items():
        if method.spectrum not in shared:
            start = time.perf_counter()
            for group in block.A.parts():
                A = group.equalized.matrix if method.spectrum == "equalized" else group
                _ = A.dense and A.dense.spectrum
            shared[method.spectrum] = time.perf_counter() - start
        start = time.perf_counter()
        values = method.score(block).flatten(1).cpu().numpy().astype(np.float32)
        results[name] = Scores(values, time.perf_counter() - start + shared[method.spectrum])
    return results


def _identity(source: ProblemSource) -> list[Any]:
    arrays = [part for part in (source.own_matrix, source.examples) if part is not None]
    settings = vars(source.data) | {"prior": describe_prior(source.prior)}
    if (likelihood := settings.pop("likelihood")) is not None:
        settings["likelihood"] = describe_prior(likelihood)
    digests = [hashlib.sha256(part.numpy().tobytes()).hexdigest() for part in arrays]
    return [settings, source.seed, digests]


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, default=str).encode()).hexdigest()[:20]
