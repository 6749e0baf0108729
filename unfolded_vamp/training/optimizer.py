"""The optimiser: Adam, with a full matrix of second moments where the weights are few."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.training.recipe import TrainingSettings

_FEW_WEIGHTS = 200  # beside d and e, up to which a full matrix of moments costs less than a step
_MOMENTUM = 0.9
_MEMORY = 0.99
_RIDGE = 1e-4  # of the mean eigenvalue


def has_many_weights(network: UnfoldedVAMP) -> bool:
    weights = (weight for name, weight in network.named_parameters() if not name.endswith(".shift"))
    return sum(weight.numel() for weight in weights if weight.requires_grad) > _FEW_WEIGHTS


def optimizer_for(network: UnfoldedVAMP, lr: float, weight_decay: float) -> torch.optim.Optimizer:
    """The decay acts on a prior's matrices, and not on gains, biases, d or e."""
    weights = [weight for weight in network.parameters() if weight.requires_grad]
    if not has_many_weights(network):
        return FullMatrixAdam(weights, lr, weight_decay)
    groups = [
        {
            "params": [weight for weight in weights if weight.dim() > 1],
            "weight_decay": weight_decay,
        },
        {"params": [weight for weight in weights if weight.dim() <= 1], "weight_decay": 0.0},
    ]
    return torch.optim.AdamW(groups, lr)


def set_rates(scheduler: Any, settings: TrainingSettings) -> None:
    """Make a schedule that is under way, and its optimiser, follow these settings."""
    groups = scheduler.optimizer.param_groups
    scheduler.base_lrs = [settings.lr] * len(groups)
    for group in groups:
        group["initial_lr"] = settings.lr
        group["lr"] = settings.lr * settings.rate_at(scheduler.last_epoch)
    groups[0]["weight_decay"] = settings.weight_decay


class FullMatrixAdam(torch.optim.Optimizer):
    """Step along E[g gᵀ]^(−½) E[g], where Adam takes only the diagonal of E[g gᵀ].

    Neighbouring layers can largely stand in for each other, so the loss has narrow valleys across
    the axes, which Adam follows slowly. With two parameters per layer, the full matrix is cheap.
    A step without gradients changes nothing.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float, weight_decay: float = 0.0) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})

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
        direction *= state["square"].diagonal().cpu() > 0  # or rounding would move what is frozen
        parts = direction.split([weight.numel() for weight in weights])
        for weight, part in zip(weights, parts, strict=True):
            if weight.dim() > 1:
                weight.data *= 1 - group["lr"] * group["weight_decay"]
            weight.data -= group["lr"] * part.to(weight).view_as(weight)
        return loss
