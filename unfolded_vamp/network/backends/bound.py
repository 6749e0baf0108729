"""A network, a prepared matrix and a kernel, bound together for many small calls.

A whole call checks the arguments, the layers and the matrix, and chooses a kernel. For one signal
that takes several times as long as the kernel. So a call that went well leaves a `Bound`, and the
next one only sees that nothing has changed. Whatever is in doubt takes the whole way again.
"""

import copy
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from unfolded_vamp.core import backend
from unfolded_vamp.network.backends.compiled import GLOBAL_HOOKS, OWN_HOOKS, Plan, is_plain
from unfolded_vamp.network.backends.compiled_controller import ControlledPlan
from unfolded_vamp.network.inputs import Inputs
from unfolded_vamp.network.state import Estimate
from unfolded_vamp.operators.prepared import Prepared

_MOST_BOUND = 8  # kinds of call for each matrix
_MOST_SIGNALS = 64  # from which the checks no longer count
_bound: "WeakKeyDictionary[Prepared, dict[Any, Bound]]" = WeakKeyDictionary()


class Bound:
    """It compares values where it can, since a version counter misses a change through `.data`."""

    def __init__(
        self, network: Any, A: Prepared, plan: Plan | ControlledPlan, inputs: Inputs
    ) -> None:
        self.network, self.plan, self.inputs = network, plan, inputs
        self.tables = [table for module in network.modules() for table in _tables_of(module)]
        self.weights = list(network.parameters())
        self.shifts = [layer.shift.numpy(force=True) for layer in network.layers]
        self.seen = ([table.copy() for table in self.tables], *self._values(A))

    def _values(self, A: Prepared) -> tuple[Any, ...]:
        """The kernel has views of the controller's weights, so it needs only their places."""
        places = [weight.data_ptr() for weight in self.weights]
        return places, b"".join(self.shifts), np.asarray(A.source).tobytes()

    def is_current(self, A: Prepared) -> bool:
        try:
            return self.seen == (self.tables, *self._values(A))
        except (RuntimeError, TypeError, ValueError):  # other tensors, or ones that want a gradient
            return False

    def run(self, y: Tensor, noise_var: float) -> Estimate | None:
        """None unless all signals are sound."""
        inputs = copy.copy(self.inputs)
        inputs.y = y.reshape(inputs.y.shape)
        if isinstance(self.plan, Plan):
            estimate = self.plan.run(inputs, noise_var)
        else:
            estimate, _, is_crowded = self.plan.run(inputs, noise_var)
            if is_crowded.any():
                return None
        assert estimate.explains_y is not None
        return estimate if estimate.explains_y.numpy().all() else None


def _tables_of(module: Any) -> list[dict[Any, Any]]:
    """Its attributes, its hooks, and the dicts that hold its parameters and its parts."""
    own = vars(module)
    return [
        own,
        *OWN_HOOKS(own),
        *(each for each in own.values() if isinstance(each, dict) and each),
    ]


def bind(network: Any, A: Any, y: Tensor, joint: bool, plan: Any, inputs: Inputs) -> None:
    """After a call whose estimate needed no repair."""
    is_frozen = isinstance(plan, ControlledPlan) or (plan is not None and plan.key is not None)
    if not is_frozen or type(A) is not Prepared or type(A.source) not in (Tensor, np.ndarray):
        return
    if y.dtype != inputs.y.dtype or len(A.shape) == 3 or inputs.y.shape[1] > _MOST_SIGNALS:
        return
    calls = _bound.setdefault(A, {})
    if len(calls) >= _MOST_BOUND:
        calls.clear()
    with suppress(RuntimeError, TypeError):  # for a tensor that NumPy cannot view
        calls[id(network), y.shape, y.dtype, joint] = Bound(network, A, plan, inputs)


def by_bound(network: Any, A: Any, y: Any, noise_var: Any, joint: Any) -> Estimate | None:
    """The estimate, if an earlier call of this kind has left all that it takes."""
    if type(A) is not Prepared or type(y) is not Tensor or type(noise_var) is not float:
        return None
    if not is_plain(y) or any(GLOBAL_HOOKS) or backend.chosen() == "torch":
        return None
    bound = _bound.get(A, {}).get((id(network), y.shape, y.dtype, joint))
    if bound is None or not bound.is_current(A):
        return None
    if torch.is_grad_enabled() and any(weight.requires_grad for weight in bound.weights):
        return None
    backend.note_backend("numba")
    return bound.run(y, noise_var)
