"""One call of a network: check the arguments, choose how the layers run, and check the result.

The layers run in PyTorch (backends/eager.py), in a compiled kernel (backends/compiled*.py), or as
one graph for `torch.export`, `torch.compile(fullgraph=True)` and `torch.vmap`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_vamp.core import backend
from unfolded_vamp.core.tensors import full_precision
from unfolded_vamp.core.tracing import any_transformed, is_traced, traced
from unfolded_vamp.network.backends.bound import bind, by_bound
from unfolded_vamp.network.backends.compiled import Plan, layer_table_of
from unfolded_vamp.network.backends.compiled_controller import Controlled, ControlledPlan
from unfolded_vamp.network.backends.eager import eager_controlled, results, run_eager
from unfolded_vamp.network.backends.kernel_types import Array
from unfolded_vamp.network.backends.pinning import pin
from unfolded_vamp.network.controller import is_controlled
from unfolded_vamp.network.inputs import Inputs, check_shapes
from unfolded_vamp.network.residual_check import checked, coherent_columns, doubted
from unfolded_vamp.network.state import Estimate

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
    is_usual = schedule is None and not all_layers and not is_traced() and not _is_in_training()
    if is_usual and (estimate := by_bound(network, A, y, noise_var, joint)) is not None:
        return estimate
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
        inputs = Inputs(A, y, network.needs_complex, checks_y=False, joint=joint)
        if network.likelihood is not None:
            inputs.check_y()
            inputs.check_reading(network.likelihood)
        plan = _plan_of(layers, network, inputs, noise_var, all_layers)
        estimate = _run_by(plan, network, inputs, noise_var, all_layers, schedule)
        if is_traced() or _is_in_training():  # a graph may not branch on values
            return estimate
        result = checked(network, inputs, estimate, noise_var)
        if is_usual and result is estimate:
            bind(network, A, y, joint, plan, inputs)
        return result


def run(network: Any, inputs: Inputs, noise_var: float | Tensor, all_layers: bool) -> Estimate:
    """The estimate for a batch, unchecked: from the kernel if that covers the call."""
    plan = _plan_of(layer_table_of(network), network, inputs, noise_var, all_layers)
    return _run_by(plan, network, inputs, noise_var, all_layers, None)


def run_controlled(
    network: Any, inputs: Inputs, noise_var: float | Tensor
) -> tuple[Estimate, Tensor]:
    """The estimate with the controller at work, and the noise (K, groups) that it ends with."""
    is_covered = layer_table_of(network) is not None
    plan = ControlledPlan.of(network, inputs, noise_var) if is_covered else None
    backend.note_backend("torch" if plan is None else "numba")
    if plan is None:
        return eager_controlled(network, inputs, noise_var)
    return _reviewed(network, inputs, noise_var, plan.run(inputs, noise_var))


def _plan_of(
    layers: Array | None, network: Any, inputs: Inputs, noise_var: Any, all_layers: bool
) -> Plan | ControlledPlan | None:
    if layers is None or network.basis is not None:
        return None
    if network.controller is not None and is_controlled(network, inputs.A, inputs.snapshots):
        return None if all_layers else ControlledPlan.of(network, inputs, noise_var)
    return Plan.of(network, layers, inputs, noise_var)


def _run_by(
    plan: Plan | ControlledPlan | None,
    network: Any,
    inputs: Inputs,
    noise_var: float | Tensor,
    all_layers: bool,
    schedule: Tensor | None,
) -> Estimate:
    backend.note_backend("torch" if plan is None else "numba")
    if isinstance(plan, Plan):  # a y that is not finite fails the kernel's own check of its result
        estimate = plan.run(inputs, noise_var, all_layers)
        if estimate.explains_y is not None and not estimate.explains_y.all():
            inputs.check_y()
        return estimate
    inputs.check_y()
    if plan is None:
        return run_eager(network, inputs, noise_var, all_layers, schedule)
    return _reviewed(network, inputs, noise_var, plan.run(inputs, noise_var))[0]


def _reviewed(
    network: Any, inputs: Inputs, noise_var: float | Tensor, found: Controlled
) -> tuple[Estimate, Tensor]:
    """Crowded groups run again in PyTorch, which has their second answer."""
    estimate, noises, is_crowded = found.estimate, *map(torch.from_numpy, found[1:])
    if not is_crowded.any():
        return estimate, noises
    L, noise = inputs.snapshots, inputs.per_signal("noise_var", noise_var)
    for k, A in enumerate(inputs.A.parts(1)):
        if (wanted := is_crowded[k]).any():
            y, levels = (each[k].unflatten(0, (-1, L))[wanted] for each in (inputs.y, noise))
            batch = (None,) * (len(A.shape) - 2)
            crowded = Inputs(A, y[batch], joint=True)
            again, found_noise = eager_controlled(network, crowded, levels[batch])
            noises[k, wanted] = found_noise[0].to(noises)
            for whole, part in zip(estimate.posterior, again.posterior, strict=True):
                whole.view(len(noises), -1, L, inputs.N)[k, wanted] = part.view(-1, L, inputs.N)
    return replace(estimate, explains_y=None), noises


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
