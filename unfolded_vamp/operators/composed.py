"""One operator after another."""

import torch
from torch import Tensor

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.operators.base import Operator, ReadyOperator


class Composed(Operator):
    """The product `left @ right`, which is never formed unless it is small."""

    def __init__(self, left: Operator, right: Operator) -> None:
        if len(left.shape) != 2 or len(right.shape) != 2 or left.shape[1] != right.shape[0]:
            raise InputError(
                f"Operators of the shapes {left.shape} and {right.shape} cannot be composed: "
                "they must be (M, K) and (K, N)."
            )
        self.shape = (left.shape[0], right.shape[1])
        self.device = right.device
        self.left = left
        self.right = right

    def forward(self, x: Tensor) -> Tensor:
        return self.left.forward(self.right.forward(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.right.adjoint(self.left.adjoint(y))

    def checked(self, dtype: torch.dtype, device: torch.device) -> Operator:
        right = self.right.checked(dtype, device)
        left = self.left.checked(right.dtype, device)
        if left.dtype != right.dtype:
            right = self.right.checked(left.dtype, device)
        return _CheckedProduct(left, right)


class _CheckedProduct(ReadyOperator, Composed):
    def __init__(self, left: Operator, right: Operator) -> None:
        Composed.__init__(self, left, right)
        ReadyOperator.__init__(self, self.shape, left, right)
