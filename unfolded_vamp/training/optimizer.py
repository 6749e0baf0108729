"""Adam with a full matrix of second moments."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.9
_MEMORY = 0.99
_RIDGE = 1e-4  # of the mean eigenvalue


class FullMatrixAdam(torch.optim.Optimizer):
    """Step along E[g gᵀ]^(−½) E[g], where Adam takes only the diagonal of E[g gᵀ].

    Neighbouring layers can largely stand in for each other, so the loss has narrow valleys across
    the axes, which Adam follows slowly. With two parameters per layer, the full matrix is cheap.
    A step without gradients changes nothing.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    def step(self, closure: Any = None) -> Any:
        loss = closure() if closure else None
        (group,) = self.param_groups
        weights = group["params"]
        if all(weight.grad is None for weight in weights):
            return loss
        gradients = [0 * each.data if each.grad is None else each.grad for each in weights]
        g = torch.cat([gradient.flatten() for gradient in gradients])
        state = self.state[weights[0]]
        state["count"] = state.get("count", 0) + 1
        state["mean"] = state.get("mean", 0 * g).lerp(g, 1 - _MOMENTUM)
        state["square"] = state.get("square", 0 * g.outer(g)).lerp(g.outer(g), 1 - _MEMORY)

        w, U = torch.linalg.eigh(state["square"].cpu().double() / (1 - _MEMORY ** state["count"]))
        scale = (w.clamp_min(0) + _RIDGE * w.mean() + 1e-30).rsqrt()
        direction = U @ (scale * (U.T @ state["mean"].cpu().double()))
        parts = direction.split([weight.numel() for weight in weights])
        for weight, part in zip(weights, parts, strict=True):
            weight.data -= group["lr"] * part.to(weight).view_as(weight)
        return loss
