"""The one form of a batch, from the task that draws it to the loss that scores it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.network.inputs import Inputs

KEYS = ("x", "y", "A", "noise_var")  # of the dictionaries that users give and get in its place


@dataclass(eq=False)
class Batch:
    """Problems y = A x + n, usually S signals on each of K matrices.

    Attributes:
        A: (K, M, N), or one matrix or operator. None if the training module is to measure x.
        y: (K, S, M), or (S, M) for one matrix. None along with A.
        x: (K, S, N) or (S, N). None if the true signals are not known.
        noise_var: one number, or one for each signal.
        snapshots: how many signals in a row share their support.
        known: the parameters of the prior that the network may know, such as the sparsity.
        is_varied: whether it is one of a range of problems, and not the configured one.
        is_drawn: whether the training module drew y, which was thus not measured.
        checked: A and y as a network takes them, once the training module has completed the batch.
    """

    A: Any
    y: Any
    x: Any
    noise_var: Any
    snapshots: int = 1
    known: Mapping[str, Any] = field(default_factory=dict)
    is_varied: bool = False
    is_drawn: bool = False
    checked: Inputs | None = None

    @property
    def inputs(self) -> Inputs:
        assert self.checked is not None
        return self.checked

    @property
    def arrays(self) -> tuple[Any, Any, Any, Any]:
        """A, y, x and noise_var."""
        return self.A, self.y, self.x, self.noise_var

    @property
    def size(self) -> int:
        """The number of signals."""
        return math.prod(self.y.shape[:-1])

    def as_dict(self) -> dict[str, Any]:
        return {key: value for key in KEYS if (value := getattr(self, key)) is not None}

    def first(self, count: int) -> "Batch":
        """The first `count` problems, and the others of their last matrix if there are several."""
        matrices = -(-count // self.y.shape[1])
        place = (slice(matrices), slice(count))
        return replace(self, A=self.A[:matrices], y=self.y[place], x=self.x[place])

    def to(self, device: torch.device) -> "Batch":
        tensors = {key: each for key, each in self.as_dict().items() if isinstance(each, Tensor)}
        return replace(self, **{key: each.to(device) for key, each in tensors.items()})  # type: ignore[arg-type]

    def in_groups(self, snapshots: int) -> "Batch":
        """A completed batch, with an axis for each group's snapshots, which lie in a row."""
        if snapshots == 1:
            return self
        inputs, noise_var = self.inputs.in_groups(snapshots), self.noise_var
        x, y = (
            None if part is None else part.reshape(*inputs.shape, -1) for part in (self.x, self.y)
        )
        if isinstance(noise_var, Tensor) and noise_var.numel() > 1:
            noise_var = noise_var.reshape(inputs.shape)
        return replace(self, x=x, y=y, noise_var=noise_var, snapshots=snapshots, checked=inputs)
