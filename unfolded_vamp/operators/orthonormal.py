"""Operators with orthonormal rows, whose LMMSE estimate needs no solver."""

import torch
from torch import Tensor

from unfolded_vamp.core.checks import check_count
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.linalg.matrix import Matrix
from unfolded_vamp.linalg.probes import gaussian
from unfolded_vamp.linalg.products import Product
from unfolded_vamp.linalg.structured import OrthonormalRows
from unfolded_vamp.operators.base import Operator
from unfolded_vamp.operators.checked import TOLERANCE


class OrthonormalOperator(Operator):
    """An M x N matrix A with A Aᴴ = I, given by its products. Each layer needs just two of them.

    Its columns should have about equal norms, since they cannot be equalised.

    Args:
        forward: takes a tensor x of shape (..., N) to A x, of shape (..., M).
        adjoint: takes a tensor y of shape (..., M) to Aᴴ y, of shape (..., N).
        shape: (M, N).
    """

    def __init__(self, forward: Product, adjoint: Product, shape: tuple[int, int]) -> None:
        super().__init__(shape)
        check_count("M", shape[0], at_most=shape[1])
        vars(self).update(forward=forward, adjoint=adjoint)

    def forward(self, x: Tensor) -> Tensor:
        return vars(self)["forward"](x)

    def check(self, y: Tensor) -> bool:
        """Try both products in the dtype and on the device of y. Say if they are complex."""
        return self.checked(y.dtype, y.device).dtype.is_complex

    def checked(self, dtype: torch.dtype, device: torch.device) -> Matrix:
        A = super().checked(dtype, device)
        y = gaussian(1, self.shape[0], A.dtype, device)
        error = (A.forward(A.adjoint(y)) - y).norm() / y.norm()
        if not y.is_meta and not error < TOLERANCE:
            raise InputError(
                "The operator needs orthonormal rows: forward(adjoint(y)) must give y. Scale it, "
                "or subclass Operator, which takes any rows."
            )
        return OrthonormalRows(A)
