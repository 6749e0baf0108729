"""A matrix or operator that keeps its decompositions from call to call."""

from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree

from unfolded_vamp.core.tensors import outlasting
from unfolded_vamp.linalg.matrix import Matrix
from unfolded_vamp.operators.base import Operator
from unfolded_vamp.operators.convert import as_operator


class Prepared(Operator):
    """Whatever `as_operator` takes, decomposed once per dtype and device.

    It follows its source: each call looks whether that has changed, and then starts afresh.
    """

    def __init__(self, source: Any) -> None:
        self.source = source
        current = as_operator(source)
        self.shape = current.shape
        self.dtype = current.dtype
        self.device = current.device
        self.pinned: Matrix | None = None  # the ready form in the last traced graph
        self._held: dict[tuple[torch.dtype, torch.device], tuple[Tensor, Matrix]] = {}

    @property
    def pinnable(self) -> bool:
        """Whether its decompositions outlast a call, so that a traced graph can hold them."""
        return not getattr(self.source, "requires_grad", False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        Prepared.__init__(self, state["source"])

    def __getstate__(self) -> dict[str, Any]:
        return {"source": self.source}

    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return id(self)

    def forward(self, x: Tensor) -> Tensor:
        return as_operator(self.source).forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return as_operator(self.source).adjoint(y)

    def checked(self, dtype: torch.dtype, device: torch.device) -> Matrix:
        return as_operator(self.source).checked(dtype, device)

    def ready(self, dtype: torch.dtype, device: torch.device) -> Matrix:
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


# With its own __eq__ and __hash__, `torch.export` takes it among a network's arguments.
_pytree.register_constant(Prepared)
