"""The tensors that an operator holds, for training and storing them."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor, nn

from unfolded_vamp.operators.base import Operator


def trainable_tensors(A: Any) -> dict[str, Tensor]:
    """Each leaf in A that wants a gradient, once, under the path of attributes that leads to it."""
    return {
        name: each for name, each in _held(A, "A", set()) if each.requires_grad and each.is_leaf
    }


def _held(value: Any, path: str, seen: set[int]) -> Iterator[tuple[str, Tensor]]:
    if id(value) in seen:
        return
    seen.add(id(value))
    parts: dict[Any, Any] = {}
    if isinstance(value, Tensor):
        yield path, value
    elif isinstance(value, nn.Module):
        parts = dict(value.named_parameters())
    elif isinstance(value, Operator):
        parts = vars(value)
    elif isinstance(value, dict):
        parts = value
    elif isinstance(value, list | tuple):
        parts = dict(enumerate(value))
    for name, part in parts.items():
        yield from _held(part, f"{path}.{name}", seen)
