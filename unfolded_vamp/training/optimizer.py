"""The optimisers: Adam, and better steps for few weights, for a controller or for convolutions."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.tensors import power
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.priors.network_prior import NetworkPrior
from unfolded_vamp.training.recipe import TrainingSettings

_FEW_WEIGHTS = 200  # beside d and e, up to which a full matrix of moments costs less than a step
_MOMENTUM = 0.9
_MEMORY = 0.99
_RIDGE = 1e-4  # of the mean eigenvalue
_GAIN = 0.5  # the rate of gains and d over that of kernels. At five times, d collapses early
_BASIS_STEPS = 20  # for so long, SOAP keeps its eigenvectors
_NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)  # five steps bring singular values to between 0.7 and 1.2


def has_many_weights(network: UnfoldedVAMP) -> bool:
    weights = (weight for name, weight in network.named_parameters() if not name.endswith(".shift"))
    return sum(weight.numel() for weight in weights if weight.requires_grad) > _FEW_WEIGHTS


def optimizer_for(
    network: UnfoldedVAMP, of_A: Iterable[Tensor], settings: TrainingSettings
) -> torch.optim.Optimizer:
    """The decay acts on the network's matrices, and not on gains, biases, d, e or A."""
    weights = [weight for weight in network.parameters() if weight.requires_grad]
    kind: Any = FullMatrixAdam
    groups: list[dict[str, Any]] = [{"params": weights}]
    if network.controller is not None and any(
        weight.requires_grad for weight in network.controller.parameters()
    ):
        kind, own = Soap, set(network.controller.parameters())
        groups = [
            {"params": [weight for weight in weights if weight in own]},
            {"params": [weight for weight in weights if weight not in own]},
        ]
    elif isinstance(prior := network.prior, NetworkPrior) and (
        kernels := prior.convolution_kernels()
    ):
        kind = Muon
        groups = [
            {"params": [weight for weight in weights if weight in kernels]},
            {"params": [weight for weight in weights if weight not in kernels], "gain": _GAIN},
        ]
    elif has_many_weights(network):
        kind = torch.optim.AdamW
        groups = [
            {"params": [weight for weight in weights if weight.dim() > 1]},
            {"params": [weight for weight in weights if weight.dim() <= 1], "weight_decay": 0.0},
        ]
    for weight in of_A:  # these come in the user's units, so each has a rate in proportion
        size = float(power(weight.detach()).mean().sqrt()) or 1.0
        groups.append({"params": [weight], "weight_decay": 0.0, "size": size})
    return kind(groups, lr=settings.lr, weight_decay=settings.weight_decay)


def set_rates(scheduler: Any, settings: TrainingSettings) -> None:
    """Make a schedule that is under way, and its optimiser, follow these settings."""
    groups = scheduler.optimizer.param_groups
    for group in groups:
        group["initial_lr"] = settings.matrix_lr * group["size"] if "size" in group else settings.lr
        group["initial_lr"] *= group.get("gain", 1)
        group["lr"] = group["initial_lr"] * settings.rate_at(scheduler.last_epoch)
    scheduler.base_lrs = [group["initial_lr"] for group in groups]
    groups[0]["weight_decay"] = settings.weight_decay


class _BesideAdam(torch.optim.Optimizer, ABC):
    """A method for the first group of parameters, while any others take Adam's steps.

    A step without gradients changes nothing.
    """

    def __init__(self, parameters: Iterable[Any], lr: float, weight_decay: float = 0.0) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})

    def step(self, closure: Any = None) -> Any:
        loss = closure() if closure else None
        first, *others = self.param_groups
        self._own_step(first)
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

    @abstractmethod
    def _own_step(self, group: dict[str, Any]) -> None: ...


class Soap(_BesideAdam):
    """Adam in the eigenbases of each matrix's E[G Gᵀ] and E[Gᵀ G] (Vyas et al., 2024).

    The controller's features are strongly correlated, which slows plain Adam down.
    """

    def _own_step(self, group: dict[str, Any]) -> None:
        for weight in (each for each in group["params"] if each.grad is not None):
            G, state = torch.atleast_2d(weight.grad), self.state[weight]
            count = state["count"] = state.get("count", 0) + 1
            for side, product in (("left", G @ G.T), ("right", G.T @ G)):
                state[side] = state.get(side, 0 * product).lerp(product, 1 - _MEMORY)
                if count < _BASIS_STEPS or count % _BASIS_STEPS == 0:
                    state[f"{side} basis"] = torch.linalg.eigh(state[side].cpu().double())[1].to(G)
            U, V = state["left basis"], state["right basis"]
            state["mean"] = state.get("mean", 0 * G).lerp(G, 1 - _MOMENTUM)
            state["square"] = state.get("square", 0 * G).lerp((U.T @ G @ V) ** 2, 1 - _MEMORY)
            square = state["square"] / (1 - _MEMORY**count)
            # The clamp holds the step in bounds just after the bases have turned.
            step = (U.T @ state["mean"] @ V * (square + 1e-20).rsqrt()).clamp(-2, 2)
            if weight.dim() > 1:
                weight.data *= 1 - group["lr"] * group["weight_decay"]
            weight.data -= group["lr"] * (U @ step @ V.T).view_as(weight)


class Muon(_BesideAdam):
    """Momentum with its singular values set to 1 (Jordan et al., 2024).

    PyTorch's own takes only matrices, and computes in bfloat16, which most CPUs emulate.
    """

    def _own_step(self, group: dict[str, Any]) -> None:
        for weight in (each for each in group["params"] if each.grad is not None):
            state = self.state[weight]
            state["mean"] = state.get("mean", 0 * weight.grad).lerp(weight.grad, 1 - _MOMENTUM)
            nesterov = weight.grad.lerp(state["mean"], _MOMENTUM).flatten(1)
            size = 0.2 * max(nesterov.shape) ** 0.5  # gives the entries the size of Adam's steps
            step = size * _orthogonalised(nesterov)
            weight.data *= 1 - group["lr"] * group["weight_decay"]
            weight.data -= group["lr"] * step.reshape(weight.shape)


def _orthogonalised(X: Tensor) -> Tensor:
    if len(X) > X.shape[1]:
        return _orthogonalised(X.T).T
    a, b, c = _NEWTON_SCHULZ
    X = X / X.norm().clamp_min(1e-12)
    for _ in range(5):
        gram = X @ X.T
        X = a * X + (b * gram + c * gram @ gram) @ X
    return X


class FullMatrixAdam(_BesideAdam):
    """Step along E[g gᵀ]^(−½) E[g], where Adam takes only the diagonal of E[g gᵀ].

    Neighbouring layers can largely stand in for each other, so the loss has narrow valleys across
    the axes, which Adam follows slowly. With two parameters per layer, the full matrix is cheap.
    """

    def _own_step(self, group: dict[str, Any]) -> None:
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
