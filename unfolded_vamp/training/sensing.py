"""The matrix or operator that measures the training signals, and its parameters if it has any."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import narrowed, power
from unfolded_vamp.operators.convert import as_operator
from unfolded_vamp.operators.matrix import Matrix
from unfolded_vamp.operators.prepared import Prepared, trainable_tensors

_NEWTON_STEPS = 2  # back to the fixed power after an optimiser's step. Each squares the error
_NO_EFFECT = 1e-12  # a squared gradient of ln ‖A‖² this small is rounding: the power cannot change


class Sensing(nn.Module):
    """A, with its `nn.Parameter`s as this module's own.

    Attributes:
        A: the operator or parameter as it was given. A fixed array is held in single precision.
        operator: the same, with its decomposition cached while it does not change.
    """

    def __init__(self, A: Any) -> None:
        super().__init__()
        operator = as_operator(A)
        if len(operator.shape) != 2:
            raise InputError(
                f"A must be (M, N), not {operator.shape}. To give each example its own, put them "
                "into the batches, under the key 'A' of a dict."
            )
        tensors = trainable_tensors(operator).values()
        self.weights = nn.ParameterList(each for each in tensors if isinstance(each, nn.Parameter))
        if len(self.weights) < len(tensors):
            warnings.warn(
                "A holds a tensor that requires a gradient, but only an nn.Parameter is trained.",
                stacklevel=3,
            )
        if any(weight.layout != torch.strided for weight in self.weights):
            raise InputError(
                "PyTorch's optimisers cannot train a sparse tensor: write an Operator that holds "
                "its values as an nn.Parameter."
            )
        if not self.weights and hasattr(type(A), "__array__"):
            A = narrowed(operator.to_dense().detach())
        vars(self)["A"] = A  # or a parameter would be registered twice
        self.operator = Prepared(A)
        self._log_power: float | None = None

    @property
    def is_trained(self) -> bool:
        return len(self.weights) > 0

    @torch.no_grad()
    def current(self) -> Matrix:
        """A as it is now."""
        device = self.weights[0].device if self.weights else self.operator.device
        return self.operator.checked(torch.float32, device)

    def entries(self) -> Tensor | None:
        """A copy for checkpoints, unless A is too large or is more than its entries."""
        with torch.no_grad():
            A = self.current()
            return (
                None
                if A.dense is None or A.real_domain
                else narrowed(A.dense.entries).cpu().clone()
            )

    def keep_gradient_tangent(self) -> None:
        """Remove from the gradient what would change the power ‖A‖²."""
        log_power, normal = self._log_power_and_gradient()
        if self._log_power is None:
            self._log_power = log_power
        gradients = [0 * each.data if each.grad is None else each.grad for each in self.weights]
        _move(gradients, normal, -_dot(gradients, normal))

    def restore_power(self) -> None:
        """Newton's method along the gradient of ln ‖A‖². It simply rescales a plain matrix."""
        for _ in range(_NEWTON_STEPS if self._log_power is not None else 0):
            log_power, normal = self._log_power_and_gradient()
            _move([each.data for each in self.weights], normal, (self._log_power or 0) - log_power)

    def _log_power_and_gradient(self) -> tuple[float, Sequence[Tensor]]:
        with torch.enable_grad():
            A = self.operator.checked(torch.float32, self.weights[0].device)
            log_power = power(A.norms).sum().log()
        if not log_power.requires_grad:  # as where A knows that its columns keep their norms
            return log_power.item(), [torch.zeros_like(each) for each in self.weights]
        gradients = torch.autograd.grad(log_power, list(self.weights), materialize_grads=True)
        return log_power.item(), gradients


def _dot(a: Sequence[Tensor], b: Sequence[Tensor]) -> float:
    return sum(float((u.conj() * v).real.sum()) for u, v in zip(a, b, strict=True))


def _move(tensors: Sequence[Tensor], normal: Sequence[Tensor], change: float) -> None:
    """Add the multiple of `normal` that changes their product with it by `change`."""
    size = _dot(normal, normal)
    if size > _NO_EFFECT:
        for tensor, direction in zip(tensors, normal, strict=True):
            tensor.add_(direction, alpha=change / size)
