"""The network as one graph, for `torch.export`, `torch.compile(fullgraph=True)` and `torch.vmap`.

Such a graph may not branch on values, so the decompositions of a prepared matrix are made
beforehand and become its constants. The batch is taken whole, and nothing is checked but shapes.
"""

from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Posterior
from unfolded_vamp.core.tensors import power
from unfolded_vamp.network.batch import check_shapes
from unfolded_vamp.network.estimators import NEAR_ONE
from unfolded_vamp.network.pinning import pin
from unfolded_vamp.priors.base import Prior


def run_traced(
    network: Any, A: Any, y: Tensor, noise_var: float | Tensor, all_layers: bool
) -> tuple[Posterior, Tensor | None]:
    """The last posterior, and each layer's mean if asked for, in the batch shape of y."""
    check_shapes(tuple(A.shape), tuple(y.shape))
    dtype = torch.promote_types(y.dtype, torch.float32)
    if torch.compiler.is_dynamo_compiling():  # importing the compiler takes two seconds
        from unfolded_vamp.network.dynamo import pin_while_compiling

        pin_while_compiling(id(network), A.key, dtype, y.device)
    else:
        pin(network, A, dtype, y.device)
    ready = A.pinned
    shape = (*y.shape[:-1], A.shape[-1])
    y = y.to(ready.dtype).reshape(y.shape[0] if y.dim() == 3 else 1, -1, y.shape[-1])
    noise = noise_var.reshape(-1) if isinstance(noise_var, Tensor) else noise_var
    noise = (torch.zeros_like(y.real[..., 0]).flatten() + noise).to(y.real.dtype)
    noise = noise.view(*y.shape[:2], 1)

    d, e = (part.to(noise.dtype).unbind() for part in (network.d, network.e))
    unit = _unit(network.prior, noise)
    steps = list(network.unfold(ready, y, noise, d, e, unit, all_layers))
    last = steps[-1].posterior
    parts = (last.mean, last.variance, last.support_probability)
    mean, variance, support = (part.expand(*y.shape[:2], -1) for part in parts)
    posterior = Posterior(mean.reshape(shape), variance.reshape(shape), support.reshape(shape))
    if not all_layers:
        return posterior, None
    return posterior, torch.stack([step.posterior.mean.reshape(shape) for step in steps])


def _unit(prior: Prior, like: Tensor) -> float | Tensor:
    """`UnfoldedVAMP.unit`, without a look at the prior's values."""
    if prior.whitening is not None:
        return 1.0
    mean, variance = prior.moments()
    energy = (power(like.new_zeros(()) + mean) + variance).detach().mean()
    return torch.where((energy < NEAR_ONE[0]) | (energy > NEAR_ONE[1]), energy.sqrt(), 1)
