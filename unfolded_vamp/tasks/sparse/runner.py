"""Score methods on common problems, block by block, on any number of threads and processes."""

import copy
import hashlib
import json
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from unfolded_vamp.core.backend import use_backend
from unfolded_vamp.core.progress import progress_bar
from unfolded_vamp.operators.matrix import Dense
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.stored_form import describe_prior
from unfolded_vamp.tasks.base import Problems
from unfolded_vamp.tasks.scores import keep_largest, nmse
from unfolded_vamp.tasks.sparse import detection
from unfolded_vamp.tasks.sparse.ledger import Ledger, Scores
from unfolded_vamp.tasks.sparse.source import ProblemSource

_BLOCK_PROBLEMS = 50
_BLOCK_ENTRIES = 2**21  # of the matrices in one block


class Block(NamedTuple):
    """The problems that are drawn, decomposed and scored together."""

    number: int
    problems: Problems
    A: Dense
    top_s: int | None
    prior: Prior | None = None  # which a network is told in place of its own
    snapshots: int = 1
    detects: bool = False

    def nmse(self, estimates: Tensor) -> Tensor:
        """The scores (C, K, G) of estimates (C, K, S, N). A group's is that of all its entries."""
        x = self.problems.x
        if self.snapshots == 1:
            return nmse(estimates, x, self.top_s)
        groups = (len(x), -1, self.snapshots * x.shape[-1])
        estimates = keep_largest(estimates, self.top_s).reshape(*estimates.shape[:-3], *groups)
        return self.snapshots * nmse(estimates, x.reshape(groups), None)

    def scores(self, mean: Tensor, statistic: Tensor) -> Tensor:
        """The score of one estimate, followed by `detection.counts` if the task is to detect."""
        score = self.nmse(mean[None])
        if not self.detects:
            return score
        return torch.cat([score, detection.counts(statistic, self.problems.x, self.snapshots)])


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

    Attributes:
        signals_per_matrix: how many problems in a row share a random matrix, and its decomposition.
    """

    signals_per_matrix = 1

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
        shared = self.group_size(source)
        most = _BLOCK_PROBLEMS if shared == 1 else max(1, 2 * _BLOCK_PROBLEMS // shared)
        matrices = min(most, max(1, _BLOCK_ENTRIES // (source.data.M * source.data.N)))
        if source.matrix is not None:
            fixed = Dense(source.matrix[None].to(self.device), constant=True)
            matrices = 2 * _BLOCK_PROBLEMS
        size = matrices * shared

        def draw(number: int) -> Block:
            L = source.data.snapshots
            problems = source.draw(stream, number, matrices, shared)
            problems = problems.first(L * (count - number * size)).to(self.device)
            A = fixed or Dense(problems.A, constant=True)
            return Block(number, problems, A, source.top_s, None, L, source.detects)

        identity = [_identity(source), stream, *([shared] if shared > 1 else [])]
        return self._score(identity, draw, count, size, methods, label)

    def group_size(self, source: ProblemSource) -> int:
        """How many problems in a row share a random matrix, and so are not quite independent."""
        return self.signals_per_matrix if source.matrix is None else 1

    def score_each(
        self,
        sources: Sequence[ProblemSource],
        stream: str,
        signals: int,
        methods: Mapping[str, Method],
        tells_prior: bool,
        label: str = "",
    ) -> dict[str, np.ndarray]:
        """Each method's mean of ‖x̂ − x‖² / ‖x‖² on one matrix of each source, as (C, sources).

        Args:
            signals: for each matrix.
            tells_prior: whether a network gets the prior of each source.
        """

        def draw(number: int) -> Block:
            source = sources[number]
            problems = source.draw(stream, number, 1, signals).to(self.device)
            A = Dense(problems.A, constant=True)
            return Block(number, problems, A, None, source.prior if tells_prior else None)

        identity = [_identity(sources[0]), [_settings(each) for each in sources], stream]
        scores = self._score(identity, draw, len(sources) * signals, signals, methods, label)
        sizes = np.array([source.data.N for source in sources])
        return {
            name: values.reshape(len(values), -1, signals).mean(-1, dtype=float) * sizes
            for name, (values, _) in scores.items()
        }

    def _score(
        self,
        problems: list[Any],
        draw: Callable[[int], Block],
        count: int,
        size: int,
        methods: Mapping[str, Method],
        label: str,
    ) -> dict[str, Scores]:
        """Score `count` problems in blocks of `size`. `problems` is their identity."""

        def work(number: int) -> dict[str, Scores]:
            scores = _score_block(draw(number), methods)
            wanted = count - number * size  # the last matrix may carry some more
            return {name: Scores(each[:, :wanted], took) for name, (each, took) in scores.items()}

        identities = {name: method.identity for name, method in methods.items()}
        key = _digest([*problems, count, size, identities])
        ledger = Ledger(self.folder and self.folder / f"{key}.npz", count)
        ledger = self._from_all(ledger)[0]
        ledger.path = ledger.path if self.rank == 0 else None
        todo = range(-(-ledger.done // size), -(-count // size))
        bar = progress_bar(
            desc=label, total=count, initial=ledger.done, unit=" problems", smoothing=0.05,
            disable=not self.progress,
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

    def sharing_matrices(self, signals: int) -> "Runner":
        other = copy.copy(self)
        other.signals_per_matrix = signals
        return other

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
    arrays = [
        part for part in (source.own_matrix, source.examples, source.basis) if part is not None
    ]
    digests = [hashlib.sha256(part.numpy().tobytes()).hexdigest() for part in arrays]
    return [_settings(source), source.seed, digests]


def _settings(source: ProblemSource) -> dict[str, Any]:
    settings = vars(source.data) | {"prior": describe_prior(source.prior)}
    if settings.get("snapshots") == 1:  # single signals are no groups
        del settings["snapshots"]
    if (likelihood := settings.pop("likelihood")) is not None:
        settings["likelihood"] = describe_prior(likelihood)
    return settings


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, default=str).encode()).hexdigest()[:20]
