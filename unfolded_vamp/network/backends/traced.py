"""The network as one graph, for `torch.export`, `torch.compile(fullgraph=True)` and `torch.vmap`.

Such a graph may not branch on values, so the decompositions of a prepared matrix are made
beforehand and become its constants. The batch is taken whole, and nothing is checked but shapes.
"""

from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.network.backends.eager import results
from unfolded_vamp.network.backends.pinning import pin
from unfolded_vamp.network.estimate import Estimate
from unfolded_vamp.network.inputs import check_shapes
from unfolded_vamp.network.residual_check import coherent_columns, doubted


def run_traced(
    network: Any, A: Any, y: Tensor, noise_var: float | Tensor, all_layers: bool, joint: bool
) -> Estimate:
    """The estimate, for a prepared A."""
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
