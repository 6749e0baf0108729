"""Matrices that are known by their products, and materialised only if they are small."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.limits import check_entries
from unfolded_vamp.core.tensors import (
    cached,
    energy,
    scattered,
)
from unfolded_vamp.linalg import probes
from unfolded_vamp.linalg.krylov import Quadrature, lanczos_quadrature
from unfolded_vamp.linalg.lmmse import (
    IterativeEstimator,
    LinearEstimator,
    OrthonormalEstimator,
)
from unfolded_vamp.linalg.probes import BLOCK_ENTRIES
from unfolded_vamp.operators.matrix import WHITENING, Dense, Equalized, Matrix

SMALL = 2**22  # entries up to which one decomposition is cheaper than conjugate gradients
# Products of one factorisation, past which it costs more than a solver's fast transforms. With a
# variance for each subband, every iteration needs one.
_CHEAP = 2**27
_COHERENCE_PROBES = 15  # columns, whose median stands for all


class MatrixFree(Matrix):
    """One matrix, in the dtype and on the device of the `parts` that it is made of.

    Attributes:
        has_basis: whether one of the parts is the fast transform of a basis.
    """

    has_basis = False

    def __init__(self, shape: tuple[int, ...], *parts: Any) -> None:
        self.has_basis = any(getattr(part, "has_basis", False) for part in parts)
        if all(isinstance(part, Matrix) and not part.is_live for part in parts):
            trainable = any(part.trainable for part in parts)
            super().__init__(shape, parts[0].dtype, parts[0].device, trainable)
            self.in_domain_of(*parts)
        else:  # the parts' dtypes are not known before they are checked
            super().__init__(shape, torch.float64, parts[-1].device, False)
            self.is_live = True

    def _column_norms(self) -> Tensor:
        return probes.column_norms(self) if self.dense is None else self.dense.norms

    def _entries(self) -> Tensor:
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

    def selected_rows(self, places: Tensor) -> Matrix:
        return Rows(self, places)

    def real_form(self) -> Matrix:
        return RealForm(self)

    @property
    def dense(self) -> Dense | None:
        entries = math.prod(self.shape)
        is_cheap = not self.has_basis or entries * min(self.shape) <= _CHEAP
        return self._materialised if entries <= SMALL and is_cheap else None

    def coherence(self, columns: Tensor) -> Tensor:
        return self._typical_coherence.expand(1, len(columns))

    @cached
    def _typical_coherence(self) -> Tensor:
        """The LMMSE estimate of a unit vector is its column's whitened correlation with all."""
        N = self.shape[-1]
        count = min(N, max(3, min(_COHERENCE_PROBES, BLOCK_ENTRIES // N)))
        places = ((torch.arange(count, device=self.device) + 0.5) * (N / count)).long()
        units = (places[:, None] == torch.arange(N, device=self.device)).to(self.dtype)[None]
        y = self.forward(units)
        # So small a noise asks a solver for all of its accuracy.
        noise_var = 1e-3 * energy(y).mean() / min(self.shape[-2:]) + torch.finfo(self.dtype).tiny
        precision = (WHITENING * energy(y).mean() / noise_var).expand(1, count, 1)
        spread = self.estimator(y, True)(Belief(torch.zeros_like(units), precision), noise_var).mean
        own = spread[0].abs()[units[0] != 0]
        return ((spread * (1 - units))[0].abs().amax(-1) / own).nan_to_num(0).median()

    @cached
    def quadrature(self) -> Quadrature:
        """The spectrum of A, as far as the average variance needs it."""
        return lanczos_quadrature(self)

    @cached
    def _materialised(self) -> Dense:
        return Dense(self._entries()).in_domain_of(self)


class Product(MatrixFree):
    """`left @ right`, which is never formed unless it is small."""

    def __init__(self, left: Any, right: Any) -> None:
        if len(left.shape) != 2 or len(right.shape) != 2 or left.shape[1] != right.shape[0]:
            raise InputError(
                f"Operators of the shapes {left.shape} and {right.shape} cannot be composed: "
                "they must be (M, K) and (K, N)."
            )
        super().__init__((left.shape[0], right.shape[1]), left, right)
        self.image_shape = right.image_shape
        self.left = left
        self.right = right

    def _current(self, dtype: torch.dtype, device: torch.device) -> Matrix:
        right = self.right.checked(dtype, device)
        left = self.left.checked(right.dtype, device)
        if left.dtype != right.dtype:
            right = self.right.checked(left.dtype, device)
        return Product(left, right)

    def forward(self, x: Tensor) -> Tensor:
        return self.left.forward(self.right.forward(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.right.adjoint(self.left.adjoint(y))

    def _column_norms(self) -> Tensor:
        if (factors := self.right.diagonal) is None:
            return super()._column_norms()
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

    def _column_norms(self) -> Tensor:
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

    def _column_norms(self) -> Tensor:
        return self.A.norms


class Structured(MatrixFree):
    """A matrix whose LMMSE estimate needs no solver, as long as its columns are not equalised.

    Args:
        estimator: gives that estimate, as `Operator.estimator` does. None stands for A Aᴴ = I.
    """

    is_decomposed = True

    def __init__(
        self, A: Matrix, estimator: Callable[[Tensor, bool], LinearEstimator] | None = None
    ) -> None:
        super().__init__(A.shape, A)
        self.A = A
        self._estimator = estimator

    def forward(self, x: Tensor) -> Tensor:
        return self.A.forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.A.adjoint(y)

    def _column_norms(self) -> Tensor:
        return self.A.norms

    def estimator(self, y: Tensor, average: bool) -> LinearEstimator:
        if self._estimator is not None:
            return self._estimator(y, average)
        return OrthonormalEstimator(self, y) if average else self.A.estimator(y, average)

    def fastest(self) -> Matrix:
        return self

    def narrowed(self) -> Matrix:
        return self if self._estimator else Structured(self.A.narrowed())

    def selected_rows(self, places: Tensor) -> Matrix:
        rows = super().selected_rows(places)
        return rows if self._estimator else Structured(rows)

    @cached
    def equalized(self) -> Equalized:
        one = torch.ones(1, 1, 1, dtype=self.dtype.to_real(), device=self.device)
        return Equalized(self, one, one)
