"""Families of problems that bring their own operators and their own score, as images do."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.checks import check_count
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.problems.random import stream_generator


class Task(ABC):
    """What `data.task` chooses. The streams "train", "validation" and "test" share no problems.

    Attributes:
        name: of the task, of its `data` and `model` groups, and of its shipped weights.
        metric: what `score` gives, as TensorBoard names it.
        start: the d and e that "auto" stands for.
        batch_size: the default of `training.signals`.
        held_out: the default of `training.validation_problems`.
    """

    name: str
    metric: str
    start: tuple[float, float]
    batch_size: int
    held_out: int

    def __init__(self, seed: int) -> None:
        self.seed = check_count("seed", seed, at_least=0)

    def draw(self, stream: str, index: int, count: int, rank: int = 0) -> dict[str, Any]:
        """Batch number `index` of a stream, in the form that `VAMPModule` takes."""
        return self.batch(stream, count, stream_generator(self.seed, stream, index, rank))

    @property
    @abstractmethod
    def prior(self) -> Prior:
        """For a model that names none."""

    @abstractmethod
    def check_prior(self, prior: Prior) -> None:
        """Raise unless a network with this prior can solve these problems."""

    @abstractmethod
    def batch(self, stream: str, count: int, generator: torch.Generator) -> dict[str, Any]:
        """`count` problems, under the keys "x", "y", "A" and "noise_var"."""

    @abstractmethod
    def score(self, mean: Tensor, x: Tensor) -> Tensor:
        """The field's measure of quality, for each signal."""
