"""One call of a network: check the arguments, choose how the layers run, and check the result.

The layers run in PyTorch (backends/eager.py), in the compiled kernel (backends/compiled.py), or as
one graph for `torch.export`, `torch.compile(fullgraph=True)` and `torch.vmap`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_vamp.core import backend
from unfolded_vamp.core.tensors import full_precision
from unfolded_vamp.core.tracing import any_transformed, is_traced, traced
from unfolded_vamp.network.backends.compiled import Plan, layer_table_of
from unfolded_vamp.network.backends.eager import results, run_eager
from unfolded_vamp.network.backends.kernel_types import Array
from unfolded_vamp.network.backends.pinning import pin
from unfolded_vamp.network.inputs import Inputs, check_shapes
from unfolded_vamp.network.residual_check import checked, coherent_columns, doubted
from unfolded_vamp.network.state import Estimate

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
    joint: bool,
    schedule: Tensor | None,
) -> Estimate:
    """`UnfoldedVAMP.forward`: check the arguments, run the layers, and check the result."""
    layers = None if schedule is not None or _is_in_training() else layer_table_of(network)
    # The kernel's table shows that the layers' weights are plain, and spares a walk through them.
    are_plain = layers is not None and not isinstance(network.prior, nn.Module)
    are_plain = are_plain and network.controller is None
    weights = () if are_plain else network.parameters()
    if not is_traced() and any_transformed([A, y, noise_var, *weights]):
        with traced(True):
            return call(network, A, y, noise_var, all_layers, joint, schedule)
    with full_precision(y.device.type if isinstance(y, Tensor) else "cpu"):
        if is_traced() and getattr(A, "pinnable", False):
            return run_traced(network, A, y, noise_var, all_layers, joint)
        inputs = Inputs(A, y, network.needs_complex, checks_y=layers is None, joint=joint)
        if network.likelihood is not None:
            inputs.check_y()
            inputs.check_reading(network.likelihood)
        estimate = _run_by(layers, network, inputs, noise_var, all_layers, schedule)
        if is_traced() or _is_in_training():  # a graph may not branch on values
            return estimate
        return checked(network, inputs, estimate, noise_var)


def run(network: Any, inputs: Inputs, noise_var: float | Tensor, all_layers: bool) -> Estimate:
    """The estimate for a batch, unchecked: from the kernel if that covers the call."""
    return _run_by(layer_table_of(network), network, inputs, noise_var, all_layers, None)


def _run_by(
    layers: Array | None,
    network: Any,
    inputs: Inputs,
    noise_var: float | Tensor,
    all_layers: bool,
    schedule: Tensor | None,
) -> Estimate:
    plan = None if layers is None else Plan.of(network, layers, inputs, noise_var)
    backend.note_backend("torch" if plan is None else "numba")
    if plan is not None:  # a y that is not finite fails the kernel's own check of its result
        return plan.run(backend.kernel(_KERNEL), inputs, noise_var, all_layers)
    if layers is not None:
        inputs.check_y()
    return run_eager(network, inputs, noise_var, all_layers, schedule)


def _is_in_training() -> bool:
    return not is_traced() and _IN_TRAINING.get()


def run_traced(
    network: Any, A: Any, y: Tensor, noise_var: float | Tensor, all_layers: bool, joint: bool
) -> Estimate:
    """The estimate as one graph, for a prepared A.

    A graph may not branch on values, so the decompositions of A are made beforehand and become its
    constants. The batch is taken whole, and nothing is checked but shapes.
    """
    check_shapes(tuple(A.shape), tuple(y.shape), joint)
    snapshots = y.shape[-2] if joint else 1
    dtype = torch.promote_types(y.dtype, torch.float32)
    if torch.compiler.is_dynamo_compiling():  # importing the compiler takes two seconds
        from unfolded_vamp.network.backends.dynamo import pin_while_compiling

        pin_while_compiling(id(network), A.key, dtype, y.device)
    else:
        pin(network, A, dtype, y.device)
    ready = A.pinned
    shape = (*y.shape[:-1], A.shape[-1])
    y = y.to(ready.dtype).reshape(y.shape[0] if len(A.shape) == 3 else 1, -1, y.shape[-1])
    noise = noise_var.reshape(-1, 1) if isinstance(noise_var, Tensor) else noise_var
    noise = (torch.zeros_like(y.real[..., 0]).reshape(-1, snapshots) + noise).to(y.real.dtype)
    noise = noise.view(*y.shape[:2], 1)

    estimators = network.estimators(ready, y, noise, snapshots=snapshots)
    last, layer_means = results(estimators, network.unfold(estimators), all_layers)
    mean, variance, support = (part.expand(*y.shape[:2], -1).reshape(shape) for part in last[:3])
    if layer_means is not None:
        layer_means = layer_means.reshape(len(network.layers), *shape)
    estimate = Estimate(mean, variance, support, layer_means)
    coherent = coherent_columns(network, ready)
    return estimate if coherent is None else doubted(estimate, coherent)
