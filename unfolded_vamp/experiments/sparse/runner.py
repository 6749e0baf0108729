"""The evaluation of sparse problems, on any number of threads and processes."""

import copy
import hashlib
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from unfolded_vamp.core.backend import use_backend
from unfolded_vamp.experiments.batch import Batch
from unfolded_vamp.experiments.evaluation import Method, Scores, StoredScores, evaluate
from unfolded_vamp.experiments.scores import keep_largest, nmse
from unfolded_vamp.experiments.sparse import detection
from unfolded_vamp.experiments.sparse.source import ProblemSource
from unfolded_vamp.operators.matrix import Dense
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.stored_form import describe_prior

_BLOCK_PROBLEMS = 50
_BLOCK_ENTRIES = 2**21  # of the matrices in one block


class Block(NamedTuple):
    """The problems that are drawn, decomposed and scored together."""

    number: int
    batch: Batch
    A: Dense
    top_s: int | None
    prior: Prior | None = None  # which a network gets in place of its own
    detects: bool = False

    def nmse(self, estimates: Tensor) -> Tensor:
        """The scores (C, K, G) of estimates (C, K, S, N). A group's is that of all its entries."""
        x = self.batch.x
        if self.batch.snapshots == 1:
            return nmse(estimates, x, self.top_s)
        groups = (len(x), -1, self.batch.snapshots * x.shape[-1])
        estimates = keep_largest(estimates, self.top_s).reshape(*estimates.shape[:-3], *groups)
        return self.batch.snapshots * nmse(estimates, x.reshape(groups), None)

    def scores(self, mean: Tensor, statistic: Tensor) -> Tensor:
        """The score of one estimate, followed by `detection.counts` if the task is to detect."""
        score = self.nmse(mean[None])
        if not self.detects:
            return score
        return torch.cat([score, detection.counts(statistic, self.batch.x, self.batch.snapshots)])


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
            return Block(number, problems, A, source.top_s, None, source.detects)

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
        knows_prior: bool,
        label: str = "",
    ) -> dict[str, np.ndarray]:
        """Each method's mean of ‖x̂ − x‖² / ‖x‖² on one matrix of each source, as (C, sources).

        Args:
            signals: for each matrix.
            knows_prior: whether a network gets the prior of each source.
        """

        def draw(number: int) -> Block:
            source = sources[number]
            problems = source.draw(stream, number, 1, signals).to(self.device)
            A = Dense(problems.A, constant=True)
            return Block(number, problems, A, None, source.prior if knows_prior else None)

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

        identities = {name: method.identity for name, method in methods.items()}
        key = _digest([*problems, count, size, identities])
        stored = self._from_all(StoredScores(self.folder and self.folder / f"{key}.npz"))[0]
        stored.path = stored.path if self.rank == 0 else None
        with self._pool() as pool:
            return evaluate(
                methods, draw, count, size, label=label, progress=self.progress, stored=stored,
                spread=partial(self._map, pool),
            )  # fmt: skip

    def _map(self, pool: ThreadPoolExecutor, work: Any, numbers: range) -> Iterator[Any]:
        """Each process works on its share of the blocks, and gets all results in their order."""
        work = torch.inference_mode()(work)
        ahead = self.ranks * self.threads * 4  # keeps the queue, and so the memory, bounded
        mine = iter(numbers[self.rank :: self.ranks])
        queue = [pool.submit(work, number) for number in islice(mine, ahead)]
        for _ in numbers[:: self.ranks]:
            result = queue.pop(0).result() if queue else None
            queue += [pool.submit(work, number) for number in islice(mine, 1)]
            yield from filter(None, self._from_all(result))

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
