"""Arrays as operators."""

import torch
from torch import Tensor

from unfolded_vamp.linalg.matrix import DenseMatrix
from unfolded_vamp.operators.base import Operator, operand


class Dense(Operator):
    """A matrix of the shape (M, N) or (B, M, N)."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix
        self.shape = tuple(matrix.shape)
        self.dtype = matrix.dtype
        self.device = matrix.device

    def forward(self, x: Tensor) -> Tensor:
        return DenseMatrix(self.matrix).forward(operand("x", x, self.shape[-1], self.dtype))

    def adjoint(self, y: Tensor) -> Tensor:
        return DenseMatrix(self.matrix).adjoint(operand("y", y, self.shape[-2], self.dtype))

    def column_norms(self) -> Tensor:
        return DenseMatrix(self.matrix).norms

    def checked(self, dtype: torch.dtype, device: torch.device) -> DenseMatrix:
        matrix = self.matrix.to(device, torch.promote_types(self.dtype, dtype))
        return DenseMatrix(matrix if torch.is_grad_enabled() else matrix.detach())
