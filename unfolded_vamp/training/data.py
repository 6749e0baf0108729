"""Training batches and fixed validation and test batches, drawn on the fly."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any, NamedTuple

import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader

from unfolded_vamp.core.checks import check_count, check_finite, check_keys
from unfolded_vamp.core.conversion import as_tensor
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import narrowed
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.problems.ranges import ProblemRange, RangeSettings
from unfolded_vamp.problems.settings import DEFAULT_DENSITY, DataSettings
from unfolded_vamp.problems.source import ProblemSource
from unfolded_vamp.problems.task import Task
from unfolded_vamp.training.batches import DEFAULT_SNR_DB, signals_in
from unfolded_vamp.training.sensing import Sensing

_RANGE_BATCHES = (
    48  # of a validation: each has another problem, and they differ far more than signals
)
_RANGE_SIGNALS = 64  # of a varied batch at most, for the same reason


class Varied(NamedTuple):
    """A batch of a varied problem, and the share of non-zeros in it if that varies too."""

    batch: Any
    rho: float | None


class DrawnData(LightningDataModule, ABC):
    """Batches that follow from (seed, step, rank), so ranks differ and a resumed run repeats none.

    Every rank validates on the same problems, so all of them agree on the best checkpoint.
    """

    source: ProblemSource | Task

    def __init__(self, batch_size: int, steps_per_epoch: int | None, held_out: int) -> None:
        super().__init__()
        self.batch_size = check_count("batch_size", batch_size)
        self.steps_per_epoch = steps_per_epoch and check_count("steps_per_epoch", steps_per_epoch)
        self.held_out = check_count("held_out", held_out)

    @abstractmethod
    def batch(self, stream: str, index: int, count: int | None = None, rank: int = 0) -> Any:
        """Batch number `index` of a stream, or its first `count` problems."""

    def available(self, stream: str) -> int:
        """How many problems a held-out stream has."""
        return self.held_out

    def train_dataloader(self) -> "_Endless":
        return _Epoch(self) if self.steps_per_epoch else _Endless(self)

    def val_dataloader(self) -> "_HeldOut":
        return _HeldOut(self, "validation")

    def test_dataloader(self) -> "_HeldOut":
        return _HeldOut(self, "test")

    def predict_dataloader(self) -> "_HeldOut":
        return _HeldOut(self, "test")


class TaskDataModule(DrawnData):
    """The problems of a task, in one endless epoch."""

    source: Task

    def __init__(self, source: Task, batch_size: int | None, held_out: int | None) -> None:
        super().__init__(batch_size or source.batch_size, None, held_out or source.held_out)
        self.source = source

    def batch(self, stream: str, index: int, count: int | None = None, rank: int = 0) -> Any:
        return self.source.draw(stream, index, min(count or self.batch_size, self.batch_size), rank)


class ProblemDataModule(DrawnData):
    """Problems y = A x + n. Without arguments, they are the paper's.

    A batch follows from (seed, step, rank), so a resumed run repeats nothing.

    Args:
        A: your matrix or operator (M, N), in place of random ones. The noise is then 30 dB unless
            you say. Its `nn.Parameter`s are trained.
        signals: your examples in rows, or a DataLoader of them, in place of synthetic signals. Of
            these, 15% are held out for validation and 15% for the test.
        batch_size: signals per matrix and step.
        matrices: per step.
        steps_per_epoch: None makes one endless epoch.
        held_out: the most problems for a validation, a test or a prediction.
        source: problems that are already set up, in place of A, signals, seed and settings.
        range: any keys of `range.*`, such as {"share": 0.2}, to train on a range of problems around
            the configured one. None keeps to that one.
        settings: any key of `data.*`, such as snr_db, noise_var or s.
    """

    source: ProblemSource
    range_settings: RangeSettings | None = None
    range: ProblemRange | None = None

    def __init__(
        self,
        A: Any = None,
        signals: Any = None,
        *,
        seed: int = 0,
        batch_size: int = 128,
        matrices: int = 1,
        steps_per_epoch: int | None = 100,
        held_out: int = 2048,
        source: ProblemSource | None = None,
        range: Mapping[str, Any] | None = None,
        **settings: Any,
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, held_out)
        self.sensing = None  # an A that the module applies, since it is large or changes
        sensing = None if A is None or source else Sensing(A)
        matrix = None if sensing is None else sensing.entries()
        if sensing is not None and (sensing.is_trained or matrix is None):
            self.sensing = sensing
            matrix = _stand_in(sensing) if matrix is None else matrix
        self.source = source or source_for(matrix, signals, seed, settings)
        self.matrices = check_count("matrices", matrices)
        if range is not None:
            check_keys("range", range, [field.name for field in fields(RangeSettings)])
            self.range_settings = RangeSettings(**range)

    @property
    def examples(self) -> Tensor:
        """The signals that training sees, to start a prior from. None of them is held out."""
        return self.source.training_signals()

    def fit_range_to(self, prior: Prior, trains_A: bool) -> None:
        """Set the range up for a network with this prior. It decides what is free to vary."""
        settings = self.range_settings
        source = self.source.with_matrix(self.source.fixed_matrix()) if trains_A else self.source
        is_on = settings is not None and settings.share > 0
        self.range = ProblemRange(source, settings, prior) if settings and is_on else None

    def batch(self, stream: str, index: int, count: int | None = None, rank: int = 0) -> Any:
        if stream == "train" and self.range is not None and self.range.varies(index):
            return self.varied_batch(stream, index, min(self.batch_size, _RANGE_SIGNALS), rank)
        return self._drawn(self.source, stream, index, self.batch_size, count, rank)

    def varied_batch(self, stream: str, index: int, signals: int, rank: int = 0) -> Varied:
        assert self.range is not None
        source = self.range.varied(stream, index, rank)
        rho = source.data.s / source.data.N if "sparsity" in self.range.free else None
        return Varied(self._drawn(source, stream, index, signals, None, rank), rho)

    def val_dataloader(self) -> "_HeldOut":
        return _HeldOut(self, "validation") if self.range is None else _WithRange(self)

    def _drawn(
        self,
        source: ProblemSource,
        stream: str,
        index: int,
        size: int,
        count: int | None,
        rank: int,
    ) -> Any:
        """The first `count` problems of a batch with `size` signals per matrix."""
        matrices = self.matrices if stream == "train" else 1
        if self.sensing is not None:
            x = source.signals(stream, index, matrices * size, rank)
            return {"x": x[:count], "noise_var": source.noise_var}
        problems = source.draw(stream, index, matrices, size, rank)
        return problems if count is None else problems.first(count)

    def available(self, stream: str) -> int:
        return self.source.available(stream, self.held_out)


def _stand_in(sensing: Sensing) -> Tensor:
    """One row with the mean power of A's rows: all that the signals' source needs to know of A."""
    A = sensing.current()
    with torch.no_grad():
        row = A.norms.reshape(1, -1) / A.shape[0] ** 0.5
    return narrowed(row if A.real_domain else row.to(A.dtype)).cpu()


def source_for(
    matrix: Tensor | None, signals: Any, seed: int, settings: dict[str, Any]
) -> ProblemSource:
    """The problems of a user's matrix and signals, either of which may be None."""
    check_keys("", settings, [field.name for field in fields(DataSettings)])
    defaults: dict[str, Any] = {}
    if isinstance(signals, DataLoader):
        signals = torch.cat([signals_in(batch) for batch in signals])
    examples = None if signals is None else narrowed(as_tensor("signals", signals).detach())
    for name, values in (("signals", examples), ("A", matrix)):
        if values is not None:
            if values.dim() != 2 or values.shape[1] != defaults.setdefault("N", values.shape[1]):
                raise InputError(
                    f"A must be (M, N) and signals (count, N), and {name} is {tuple(values.shape)}."
                )
            check_finite(name, values)
    if defaults:
        N = defaults["N"]
        defaults |= {"M": max(1, N // 2) if matrix is None else len(matrix), "top_s": False}
        defaults |= {"s": max(1, round(DEFAULT_DENSITY * N)), "power_profile": 1.0}
    if settings.get("noise_var") is None and (defaults or "snr_db" in settings):
        settings = {"snr_db": DEFAULT_SNR_DB} | settings | {"noise_var": None}
    data = DataSettings(**defaults | settings)
    if (matrix is not None and len(matrix) != data.M) or defaults.get("N", data.N) != data.N:
        raise InputError("M and N follow from A and the signals: leave them out.")
    return ProblemSource(data, seed, matrix, examples)


class _Endless:
    def __init__(self, data: DrawnData) -> None:
        self.data = data

    def __iter__(self) -> Iterator[Any]:
        data = self.data
        trainer = data.trainer
        first = trainer.global_step * trainer.accumulate_grad_batches if trainer else 0
        rank = trainer.global_rank if trainer else 0
        for index in itertools.islice(itertools.count(first), data.steps_per_epoch):
            yield data.batch("train", index, rank=rank)


class _Epoch(_Endless):
    def __len__(self) -> int:
        return self.data.steps_per_epoch or 0


class _HeldOut:
    def __init__(self, data: DrawnData, stream: str) -> None:
        self.data = data
        self.stream = stream
        self.count = data.available(stream)
        self.size = data.batch_size

    def __len__(self) -> int:
        return -(-self.count // self.size)

    def __iter__(self) -> Iterator[Any]:
        for index in range(len(self)):
            yield self.data.batch(self.stream, index, self.count - index * self.size)


class _WithRange(_HeldOut):
    """The validation batches of the configured problem, and then some varied ones."""

    data: ProblemDataModule

    def __init__(self, data: ProblemDataModule) -> None:
        super().__init__(data, "validation")
        self.own = super().__len__()
        self.varied = min(_RANGE_BATCHES, -(-data.held_out // self.size))

    def __len__(self) -> int:
        return self.own + self.varied

    def __iter__(self) -> Iterator[Any]:
        yield from itertools.islice(super().__iter__(), self.own)
        signals = min(_RANGE_SIGNALS, self.size, self.count)
        for index in range(self.varied):
            yield self.data.varied_batch(self.stream, index, signals)
