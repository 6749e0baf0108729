"""All that a numerical routine knows of a matrix."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

Product = Callable[[Tensor], Tensor]


class Products(Protocol):
    """A x and Aᴴ y, along the last axis of signals (K, S, ·).

    Attributes:
        trainable: whether the products depend on tensors that want a gradient.
    """

    shape: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device
    trainable: bool

    def forward(self, x: Tensor) -> Tensor: ...

    def adjoint(self, y: Tensor) -> Tensor: ...
