"""The optimiser: Adam, with a full matrix of second moments where the weights are few."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.tensors import power
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.training.recipe import TrainingSettings

_FEW_WEIGHTS = 200  # beside d and e, up to which a full matrix of moments costs less than a step
_MOMENTUM = 0.9
_MEMORY = 0.99
_RIDGE = 1e-4  # of the mean eigenvalue


def has_many_weights(network: UnfoldedVAMP) -> bool:
    weights = (weight for name, weight in network.named_parameters() if not name.endswith(".shift"))
    return sum(weight.numel() for weight in weights if weight.requires_grad) > _FEW_WEIGHTS


def optimizer_for(
    network: UnfoldedVAMP, of_A: Iterable[Tensor], settings: TrainingSettings
) -> torch.optim.Optimizer:
    """The decay acts on the network's matrices, and not on gains, biases, d, e or A."""
    weights = [weight for weight in network.parameters() if weight.requires_grad]
    many = has_many_weights(network)
    groups: list[dict[str, Any]] = [{"params": weights}]
    if many:
        groups = [
            {"params": [weight for weight in weights if weight.dim() > 1]},
            {"params": [weight for weight in weights if weight.dim() <= 1], "weight_decay": 0.0},
        ]
    for weight in of_A:  # these come in the user's units, so each has a rate in proportion
        size = float(power(weight.detach()).mean().sqrt()) or 1.0
        groups.append({"params": [weight], "weight_decay": 0.0, "size": size})
    kind = torch.optim.AdamW if many else FullMatrixAdam
    return kind(groups, lr=settings.lr, weight_decay=settings.weight_decay)


def set_rates(scheduler: Any, settings: TrainingSettings) -> None:
    """Make a schedule that is under way, and its optimiser, follow these settings."""
    groups = scheduler.optimizer.param_groups
    for group in groups:
        group["initial_lr"] = settings.matrix_lr * group["size"] if "size" in group else settings.lr
        group["lr"] = group["initial_lr"] * settings.rate_at(scheduler.last_epoch)
    scheduler.base_lrs = [group["initial_lr"] for group in groups]
    groups[0]["weight_decay"] = settings.weight_decay


class FullMatrixAdam(torch.optim.Optimizer):
    """Step along E[g gᵀ]^(−½) E[g], where Adam takes only the diagonal of E[g gᵀ].

    Neighbouring layers can largely stand in for each other, so the loss has narrow valleys across
    the axes, which Adam follows slowly. With two parameters per layer, the full matrix is cheap.
    That holds for the first group of parameters; any others take Adam's steps. A step without
    gradients changes nothing.
    """

    def __init__(self, parameters: Iterable[Any], lr: float, weight_decay: float = 0.0) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})

    def step(self, closure: Any = None) -> Any:
        loss = closure() if closure else None
        first, *others = self.param_groups
        self._full_step(first)
        for group in others:
            for weight in (each for each in group["params"] if each.grad is not None):
                self._diagonal_step(weight, group["lr"])
        return loss

    def _diagonal_step(self, weight: Any, lr: float) -> None:
        g = weight.grad
        state = self.state[weight]
        state["count"] = state.get("count", 0) + 1
        state["mean"] = state.get("mean", 0 * g).lerp(g, 1 - _MOMENTUM)
        state["square"] = state.get("square", 0 * g.real).lerp(power(g), 1 - _MEMORY)
        square = state["square"] / (1 - _MEMORY ** state["count"])
        weight.data -= lr * state["mean"] * (square + 1e-30).rsqrt()

    def _full_step(self, group: dict[str, Any]) -> None:
        weights = group["params"]
        if all(weight.grad is None for weight in weights):
            return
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
