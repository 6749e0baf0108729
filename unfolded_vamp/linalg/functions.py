"""A matrix from functions of our own, which need no check of their adjoint."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.linalg.matrix import Matrix
from unfolded_vamp.linalg.matrix_free import MatrixFree
from unfolded_vamp.linalg.products import Product


class Functions(MatrixFree):
    """Each function works in the precision and on the device of its argument.

    Args:
        normal: gives Aᴴ A x, if that can be had for less than two products.
        norms: gives the column norms, if they are known.
        trainable: whether the functions hold tensors that want a gradient.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        dtype: torch.dtype,
        device: torch.device,
        forward: Product,
        adjoint: Product,
        normal: Product | None = None,
        norms: Callable[[], Tensor] | None = None,
        trainable: bool = False,
    ) -> None:
        Matrix.__init__(self, shape, dtype, device, trainable and torch.is_grad_enabled())
        self._forward = forward
        self._adjoint = adjoint
        self._normal = normal
        self._norms = norms

    def forward(self, x: Tensor) -> Tensor:
        return self._applied(x, self._forward, self._adjoint)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._applied(y, self._adjoint, self._forward)

    def normal(self, x: Tensor) -> Tensor:
        if self._normal is None:
            return super().normal(x)
        return self._applied(x, self._normal, self._normal)

    def column_norms(self) -> Tensor:
        if self._norms is None:
            return super().column_norms()
        return self._norms().to(self.device, self.dtype.to_real())

    def narrowed(self) -> Matrix:
        return in_single_precision(self)

    def _applied(self, values: Tensor, product: Product, transposed: Product) -> Tensor:
        values = values.to(torch.promote_types(values.dtype, self.dtype))
        if self.trainable or not values.requires_grad:
            return product(values)
        return Linear.apply(values, product, transposed)


class Linear(torch.autograd.Function):
    """The gradient of a product is the adjoint product, also where it runs outside of torch."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, product: Product, transposed: Product) -> Tensor:
        ctx.transposed = transposed
        return product(values.detach())

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return ctx.transposed(gradient), None, None


def in_single_precision(A: Matrix) -> Any:
    """A copy of a matrix whose products follow the precision of their argument."""
    other = copy.copy(A)
    other.dtype = torch.complex64 if A.dtype.is_complex else torch.float32
    return other
