"""Training batches and fixed validation and test batches, drawn on the fly."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from lightning import LightningDataModule
from torch import Tensor

from unfolded_vamp.core.checks import check_count
from unfolded_vamp.core.errors import InputTypeError
from unfolded_vamp.experiments.batch import Batch
from unfolded_vamp.experiments.task import Task
from unfolded_vamp.network.backends.eager import check_gradient_memory
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.training.sensing import Sensing


class TaskDataModule(LightningDataModule):
    """The problems of a `Task`.

    A batch follows from (seed, step, rank), so ranks differ and a resumed run repeats nothing.
    Every rank validates on the same problems, so all of them agree on the best checkpoint.

    Args:
        task: which draws the batches.
        batch_size: signals per step. None takes the task's.
        held_out: the most problems for a validation, a test or a prediction. None takes the task's.
        steps_per_epoch: None makes one endless epoch.
    """

    sensing: Sensing | None = None  # an A that the module applies, since it is large or changes

    def __init__(
        self,
        task: Task,
        batch_size: int | None = None,
        held_out: int | None = None,
        steps_per_epoch: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(task, Task):
            raise InputTypeError("task must be a Task.")
        self.task = task
        batch_size = task.batch_size if batch_size is None else batch_size
        self.batch_size = check_count("batch_size", batch_size)
        self.held_out = check_count("held_out", task.held_out if held_out is None else held_out)
        self.steps_per_epoch = steps_per_epoch and check_count("steps_per_epoch", steps_per_epoch)

    def batch(self, stream: str, index: int, count: int | None = None, rank: int = 0) -> Any:
        """Batch number `index` of a stream, or its first `count` problems."""
        return self.task.draw(stream, index, self.batch_size, rank, count)

    def available(self, stream: str) -> int:
        """How many problems a held-out stream has."""
        return self.task.available(stream, self.held_out)

    def train_dataloader(self) -> "_Endless":
        return _Epoch(self) if self.steps_per_epoch else _Endless(self)

    def val_dataloader(self) -> "_HeldOut":
        varied = self.task.varied_for_validation(self.batch_size, self.held_out)
        return _HeldOut(self, "validation", varied)

    def test_dataloader(self) -> "_HeldOut":
        return _HeldOut(self, "test")

    def predict_dataloader(self) -> "_HeldOut":
        return _HeldOut(self, "test")


class _Endless:
    def __init__(self, data: TaskDataModule) -> None:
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
    """The batches of a held-out stream, and then any varied ones."""

    def __init__(
        self, data: TaskDataModule, stream: str, varied: Sequence[Callable[[], Batch]] = ()
    ) -> None:
        self.data = data
        self.stream = stream
        self.varied = varied
        self.count = data.available(stream)
        self.batches = -(-self.count // data.batch_size)

    def __len__(self) -> int:
        return self.batches + len(self.varied)

    def __iter__(self) -> Iterator[Any]:
        for index in range(self.batches):
            yield self.data.batch(self.stream, index, self.count - index * self.data.batch_size)
        for draw in self.varied:
            yield draw()


def check_training_batch(task: Task, batch_size: int, network: UnfoldedVAMP) -> None:
    """A batch of one signal shows how large each is. A task's own default needs no check."""
    if batch_size <= task.batch_size:
        return
    batch = task.draw("train", 0, 1)
    x = batch.get("x") if isinstance(batch, Mapping) else getattr(batch, "x", batch)
    entries = x.numel() if isinstance(x, Tensor) else 1
    remedy = "Lower training.signals, or the batch_size"
    check_gradient_memory(network, batch_size, entries, remedy)
