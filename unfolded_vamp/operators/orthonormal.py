"""Operators with orthonormal rows, whose LMMSE estimate needs no solver."""

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief
from unfolded_vamp.core.checks import check_count
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import kept
from unfolded_vamp.linalg.lmmse import LinearEstimator
from unfolded_vamp.linalg.probes import gaussian
from unfolded_vamp.operators.base import Equalized, Operator
from unfolded_vamp.operators.checked import TOLERANCE, Checked, Product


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

    def checked(self, dtype: torch.dtype, device: torch.device) -> Operator:
        return _OrthonormalRows(self, dtype, device)

    def ready(self, dtype: torch.dtype, device: torch.device) -> Operator:
        return self.checked(dtype, device)


class _OrthonormalRows(Checked):
    def __init__(self, source: Operator, dtype: torch.dtype, device: torch.device) -> None:
        super().__init__(source, dtype, device)
        y = gaussian(1, self.shape[0], self.dtype, device)
        error = (self.forward(self.adjoint(y)) - y).norm() / y.norm()
        if not y.is_meta and not error < TOLERANCE:
            raise InputError(
                "The operator needs orthonormal rows: forward(adjoint(y)) must give y. Scale it, "
                "or subclass Operator, which takes any rows."
            )

    def column_norms(self) -> Tensor:
        """Taken as equal, since equalising them would spoil the rows."""
        M, N = self.shape
        return torch.full((N,), (M / N) ** 0.5, dtype=self.dtype.to_real(), device=self.device)

    def estimator(self, y: Tensor, average: bool) -> LinearEstimator:
        return _OrthonormalEstimator(self, y) if average else super().estimator(y, average)

    def ready(self, dtype: torch.dtype, device: torch.device) -> Operator:
        return self

    @kept
    def equalized(self) -> Equalized:
        one = torch.ones(1, 1, 1, dtype=self.dtype.to_real(), device=self.device)
        return Equalized(self, one, one)


class _OrthonormalEstimator(LinearEstimator):
    """The spectral estimator where A Aᴴ = I, so that B = A and w = 1."""

    def __init__(self, A: Operator, y: Tensor) -> None:
        self.A = A
        self.y = y

    def __call__(self, belief: Belief, noise_var: Tensor) -> Belief:
        M, N = self.A.shape
        load = noise_var * belief.precision
        mean = belief.mean + self.A.adjoint((self.y - self.A.forward(belief.mean)) / (1 + load))
        return Belief(mean, belief.precision / (1 - M / N + M / N * load / (1 + load)))

    def log_det(self, load: Tensor) -> Tensor:
        return self.A.shape[0] * load.reciprocal().log1p()
