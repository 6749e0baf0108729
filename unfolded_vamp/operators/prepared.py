"""An operator that keeps its decompositions from call to call, and the tensors that it trains."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor, nn

from unfolded_vamp.core.tensors import outlasting
from unfolded_vamp.operators.base import Operator
from unfolded_vamp.operators.convert import as_operator
from unfolded_vamp.operators.listed import OperatorList
from unfolded_vamp.operators.matrix import Matrix

_KEYS = count()
_ALIVE: "WeakValueDictionary[str, Prepared]" = WeakValueDictionary()


@dataclass(init=False, repr=False, eq=False)
class Prepared(Operator):
    """Whatever `as_operator` takes, decomposed once per dtype and device.

    It follows its source: each call looks whether that has changed, and then starts afresh.

    Attributes:
        key: all that `torch.export` sees of it among a network's arguments, and rebuilds it from.
    """

    key: str

    def __init__(self, source: Any = None, *, key: str | None = None) -> None:
        if key is not None:
            self.__dict__ = vars(_ALIVE[key])
            return
        self.source = source
        current = as_operator(source)
        self.shape = current.shape
        self.image_shape = current.image_shape
        self.measured_shape = current.measured_shape
        self.dtype = current.dtype
        self.device = current.device
        self.pinned: Matrix | None = None  # the ready form in the last traced graph
        self._held: dict[tuple[torch.dtype, torch.device], tuple[Tensor, Matrix]] = {}
        self._fixed = not (trainable_tensors(current) or isinstance(current, OperatorList))
        self.key = str(next(_KEYS))
        _ALIVE[self.key] = self

    @property
    def pinnable(self) -> bool:
        """Whether the decompositions outlast a call, so that a traced graph can hold them."""
        return self._fixed and not (getattr(self.source, "requires_grad", False))

    def __setstate__(self, state: dict[str, Any]) -> None:
        Prepared.__init__(self, state["source"])

    def __getstate__(self) -> dict[str, Any]:
        return {"source": self.source}

    def forward(self, x: Tensor) -> Tensor:
        return as_operator(self.source).forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return as_operator(self.source).adjoint(y)

    def column_norms(self) -> Tensor:
        return as_operator(self.source).column_norms()

    def gathered(self, y: Any) -> Any:
        has_forms = len(self.shape) == 3 or self.measured_shape is not None
        return as_operator(self.source).gathered(y) if has_forms else y

    def scene(self) -> tuple[Operator, tuple[slice, ...]] | None:
        return self.source.scene() if isinstance(self.source, Operator) else None

    def checked(self, dtype: torch.dtype, device: torch.device) -> Matrix:
        return as_operator(self.source).checked(dtype, device)

    def ready(self, dtype: torch.dtype, device: torch.device) -> Matrix:
        held = self._held.get((dtype, device))
        if held is not None and _is_copy(held[0], self.source):  # which spares all checks of it
            return held[1]
        with outlasting():
            source = as_operator(self.source)
            current = source.checked(dtype, device)
            # What is derived from a trainable A belongs to one backward pass.
            if current.trainable or device.type == "meta":
                return source._for_solvers(current)
            key = (current.dtype, device)
            if key not in self._held or not self._held[key][0].equal(current.fingerprint()):
                snapshot = current.snapshot()
                self._held[key] = (snapshot.fingerprint(), source._for_solvers(snapshot))
            return self._held[key][1]


def _is_copy(entries: Tensor, source: Any) -> bool:
    """Whether `source` is a constant tensor with these entries. NumPy compares far faster."""
    if type(source) is not Tensor or source.requires_grad or source.layout != torch.strided:
        return False
    alike = source.is_cpu and entries.is_cpu and source.dtype == entries.dtype
    return alike and np.array_equal(source.numpy(force=True), entries.numpy(force=True))


torch.export.register_dataclass(Prepared, serialized_type_name="unfolded_vamp.Prepared")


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
