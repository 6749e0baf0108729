"""Matrices that are known by their products, and materialised only if they are small."""

import math

import torch
from torch import Tensor

from unfolded_vamp.core.limits import check_entries
from unfolded_vamp.core.tensors import cached, scattered
from unfolded_vamp.linalg import probes
from unfolded_vamp.linalg.iterative import IterativeEstimator
from unfolded_vamp.linalg.lanczos import Quadrature, lanczos_quadrature
from unfolded_vamp.linalg.lmmse import LinearEstimator
from unfolded_vamp.linalg.matrix import DenseMatrix, Matrix

SMALL = 2**22  # entries up to which one decomposition is cheaper than conjugate gradients


class MatrixFree(Matrix):
    """One matrix, in the dtype and on the device of the `parts` that it is made of."""

    def __init__(self, shape: tuple[int, ...], *parts: Matrix) -> None:
        trainable = any(part.trainable for part in parts)
        super().__init__(shape, parts[0].dtype, parts[0].device, trainable)
        self.in_domain_of(*parts)

    def column_norms(self) -> Tensor:
        return probes.column_norms(self) if self.dense is None else self.dense.norms

    def to_dense(self) -> Tensor:
        check_entries("A", self.shape, "Leave it as an operator")
        return probes.materialised(self)

    def estimator(self, y: Tensor, average: bool) -> LinearEstimator:
        if average:
            return IterativeEstimator(self, y, self.quadrature)
        return self._materialised.estimator(y, average)

    def after(self, other: Matrix) -> Matrix:
        return Product(self, other)

    def divided(self, norms: Tensor) -> Matrix:
        return Scaled(self, norms.reciprocal().flatten()).fastest()

    def right_multiplied(self, basis: Tensor) -> Matrix:
        return self._materialised.right_multiplied(basis)

    def rows(self, places: Tensor) -> Matrix:
        return Rows(self, places)

    def real_form(self) -> Matrix:
        return RealForm(self)

    @property
    def dense(self) -> DenseMatrix | None:
        return self._materialised if math.prod(self.shape) <= SMALL else None

    @cached
    def quadrature(self) -> Quadrature:
        """The spectrum of A, as far as the average variance needs it."""
        return lanczos_quadrature(self)

    @cached
    def _materialised(self) -> DenseMatrix:
        return DenseMatrix(self.to_dense()).in_domain_of(self)


class Product(MatrixFree):
    """left @ right."""

    def __init__(self, left: Matrix, right: Matrix) -> None:
        super().__init__((left.shape[0], right.shape[1]), left, right)
        self.left = left
        self.right = right

    def forward(self, x: Tensor) -> Tensor:
        return self.left.forward(self.right.forward(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.right.adjoint(self.left.adjoint(y))

    def column_norms(self) -> Tensor:
        if (factors := self.right.diagonal) is None:
            return super().column_norms()
        return self.left.norms * factors.abs()


class Scaled(MatrixFree):
    """A diag(factors)."""

    def __init__(self, A: Matrix, factors: Tensor) -> None:
        super().__init__(A.shape, A)
        self.A = A
        self.factors = factors
        self.trainable |= factors.requires_grad

    def forward(self, x: Tensor) -> Tensor:
        return self.A.forward(x * self.factors)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.A.adjoint(y) * self.factors

    def column_norms(self) -> Tensor:
        return self.A.norms * self.factors.abs()


class Rows(MatrixFree):
    """Some rows of A."""

    def __init__(self, A: Matrix, places: Tensor) -> None:
        super().__init__((len(places), A.shape[1]), A)
        self.A = A
        self.places = places

    def forward(self, x: Tensor) -> Tensor:
        return self.A.forward(x)[..., self.places]

    def adjoint(self, y: Tensor) -> Tensor:
        return self.A.adjoint(scattered(y, self.places, self.A.shape[0]))


class RealForm(MatrixFree):
    """The real part of A above its imaginary part."""

    def __init__(self, A: Matrix) -> None:
        super().__init__((2 * A.shape[0], A.shape[1]), A)
        self.dtype = A.dtype.to_real()
        self.real_domain = False
        self.A = A

    def forward(self, x: Tensor) -> Tensor:
        y = self.A.forward(x.to(self.A.dtype))
        return torch.cat([y.real, y.imag], -1)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.A.adjoint(torch.complex(*y.chunk(2, -1))).real

    def normal(self, x: Tensor) -> Tensor:
        return self.A.normal(x.to(self.A.dtype)).real

    def narrowed(self) -> Matrix:
        return RealForm(self.A.narrowed())

    def column_norms(self) -> Tensor:
        return self.A.norms


class ChannelWise(MatrixFree):
    """I ⊗ A: the same matrix for each of several equal parts of x."""

    def __init__(self, A: Matrix, channels: int) -> None:
        super().__init__((channels * A.shape[0], channels * A.shape[1]), A)
        self.A = A
        self.channels = channels
        if A.scene is not None:
            self.scene = A.scene._replace(matrix=ChannelWise(A.scene.matrix, channels))

    def forward(self, x: Tensor) -> Tensor:
        return self.A.forward(self._apart(x)).reshape(*x.shape[:-1], -1)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.A.adjoint(self._apart(y)).reshape(*y.shape[:-1], -1)

    def normal(self, x: Tensor) -> Tensor:
        return self.A.normal(self._apart(x)).reshape(x.shape)

    def narrowed(self) -> Matrix:
        return ChannelWise(self.A.narrowed(), self.channels)

    def column_norms(self) -> Tensor:
        return self.A.norms.flatten().tile(self.channels)

    def _apart(self, values: Tensor) -> Tensor:
        return values.reshape(1, -1, values.shape[-1] // self.channels)
