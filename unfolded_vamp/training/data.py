"""Endless training batches and fixed validation batches, drawn on the fly."""

import itertools
from collections.abc import Iterator

from lightning import LightningDataModule

from unfolded_vamp.problems.source import Problems, ProblemSource


class ProblemData(LightningDataModule):
    """A batch follows from (seed, step, rank), so ranks differ and a resumed run repeats nothing.

    Every rank validates on the same problems, so all of them agree on the best checkpoint.
    """

    def __init__(
        self, source: ProblemSource, matrices: int, signals: int, validation_problems: int
    ) -> None:
        super().__init__()
        self.source = source
        self.matrices = matrices
        self.signals = signals
        self.validation_problems = source.available("validation", validation_problems)

    def train_dataloader(self) -> "_Training":
        return _Training(self)

    def val_dataloader(self) -> "_Validation":
        return _Validation(self)


class _Training:
    def __init__(self, data: ProblemData) -> None:
        self.data = data

    def __iter__(self) -> Iterator[Problems]:
        data = self.data
        trainer = self.data.trainer
        assert trainer is not None
        for index in itertools.count(trainer.global_step * trainer.accumulate_grad_batches):
            yield data.source.draw("train", index, data.matrices, data.signals, trainer.global_rank)


class _Validation:
    def __init__(self, data: ProblemData) -> None:
        self.source = data.source
        self.count = data.validation_problems
        self.size = data.signals

    def __len__(self) -> int:
        return -(-self.count // self.size)

    def __iter__(self) -> Iterator[Problems]:
        for index in range(len(self)):
            problems = self.source.draw("validation", index, 1, self.size)
            yield problems.first(self.count - index * self.size)
