"""Matrices whose LMMSE estimate needs no solver."""

from collections.abc import Callable

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief
from unfolded_vamp.core.tensors import cached
from unfolded_vamp.linalg.lmmse import LinearEstimator
from unfolded_vamp.linalg.matrix import Equalized, Matrix
from unfolded_vamp.linalg.matrix_free import MatrixFree
from unfolded_vamp.linalg.products import Products


class Structured(MatrixFree):
    """A with an estimator of its own. Equalising its columns would spoil that, so they stay."""

    is_decomposed = True

    def __init__(self, A: Matrix, estimator: Callable[[Tensor, bool], LinearEstimator]) -> None:
        super().__init__(A.shape, A)
        self.A = A
        self._estimator = estimator

    def forward(self, x: Tensor) -> Tensor:
        return self.A.forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.A.adjoint(y)

    def column_norms(self) -> Tensor:
        return self.A.norms

    def estimator(self, y: Tensor, average: bool) -> LinearEstimator:
        return self._estimator(y, average)

    def fastest(self) -> Matrix:
        return self

    @cached
    def equalized(self) -> Equalized:
        one = torch.ones(1, 1, 1, dtype=self.dtype.to_real(), device=self.device)
        return Equalized(self, one, one)


class OrthonormalRows(Structured):
    """A Aᴴ = I."""

    def __init__(self, A: Matrix) -> None:
        super().__init__(A, A.estimator)

    def estimator(self, y: Tensor, average: bool) -> LinearEstimator:
        return _OrthonormalEstimator(self, y) if average else super().estimator(y, average)

    def narrowed(self) -> Matrix:
        return OrthonormalRows(self.A.narrowed())

    def rows(self, places: Tensor) -> Matrix:
        return OrthonormalRows(super().rows(places))


class _OrthonormalEstimator(LinearEstimator):
    """The spectral estimator where A Aᴴ = I, so that B = A and w = 1."""

    def __init__(self, A: Products, y: Tensor) -> None:
        self.A = A
        self.y = y

    def __call__(self, belief: Belief, noise_var: Tensor) -> Belief:
        M, N = self.A.shape
        ridge = noise_var * belief.precision
        mean = belief.mean + self.A.adjoint((self.y - self.A.forward(belief.mean)) / (1 + ridge))
        return Belief(mean, belief.precision / (1 - M / N + M / N * ridge / (1 + ridge)))

    def log_det(self, ridge: Tensor) -> Tensor:
        return self.A.shape[0] * ridge.reciprocal().log1p()
