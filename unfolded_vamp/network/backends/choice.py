"""The one decision: whether a call runs as a graph, in the compiled kernel, or in PyTorch."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from torch import Tensor

from unfolded_vamp.core import backend
from unfolded_vamp.core.tensors import full_precision
from unfolded_vamp.core.tracing import any_transformed, is_traced, traced
from unfolded_vamp.network import soundness
from unfolded_vamp.network.backends.compiled import Plan
from unfolded_vamp.network.backends.eager import run_eager
from unfolded_vamp.network.backends.traced import run_traced
from unfolded_vamp.network.batch import Batch
from unfolded_vamp.network.estimate import Estimate

_KERNEL = "unfolded_vamp.network.backends.kernel:layers"
_IN_TRAINING: ContextVar[bool] = ContextVar("in training", default=False)


@contextmanager
def in_training() -> Iterator[None]:
    """Calls stay in PyTorch, and their results are not checked: the training judges them itself."""
    token = _IN_TRAINING.set(True)
    try:
        yield
    finally:
        _IN_TRAINING.reset(token)


def call(
    network: Any,
    A: Any,
    y: Any,
    noise_var: float | Tensor,
    all_layers: bool,
    schedule: Tensor | None,
) -> Estimate:
    """`UnfoldedVAMP.forward`: check the arguments, run the layers, and check the result."""
    if not is_traced() and any_transformed([A, y, noise_var, *network.parameters()]):
        with traced(True):
            return call(network, A, y, noise_var, all_layers, schedule)
    with full_precision(y.device.type if isinstance(y, Tensor) else "cpu"):
        if is_traced() and getattr(A, "pinnable", False):
            return run_traced(network, A, y, noise_var, all_layers)
        batch = Batch(A, y, network.prior.needs_complex)
        if network.likelihood is not None:
            batch.check_reading(network.likelihood)
        if is_traced() or _IN_TRAINING.get():  # a graph may not branch on values
            return run_eager(network, batch, noise_var, all_layers, schedule)
        estimate = run(network, batch, noise_var, all_layers, schedule)
        return soundness.checked(network, batch, estimate, noise_var)


def run(
    network: Any,
    batch: Batch,
    noise_var: float | Tensor,
    all_layers: bool = False,
    schedule: Tensor | None = None,
) -> Estimate:
    """The estimate for a batch, unchecked: from the kernel if that covers the call."""
    backend.note_backend("torch")
    plan = Plan.of(network, batch, noise_var) if schedule is None else None
    if plan is None:
        return run_eager(network, batch, noise_var, all_layers, schedule)
    if kernel := backend.compiled(_KERNEL, batch.y.dtype, plan.seconds(batch)):
        return plan.run(kernel, batch, noise_var, all_layers)
    with backend.counted(_KERNEL, batch.y.dtype):
        return run_eager(network, batch, noise_var, all_layers)
