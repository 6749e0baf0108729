"""One small matrix that measures each square block of an image."""

import math

from torch import Tensor

from unfolded_vamp.core.belief import Belief
from unfolded_vamp.core.tensors import cached
from unfolded_vamp.linalg.lmmse import LinearEstimator
from unfolded_vamp.linalg.matrix import DenseMatrix, Equalized, Matrix
from unfolded_vamp.linalg.matrix_free import MatrixFree


class BlockDiagonal(MatrixFree):
    """I ⊗ Phi, up to the order of the pixels. So it has the spectrum of Phi."""

    is_decomposed = True

    def __init__(self, Phi: DenseMatrix, sides: tuple[int, ...]) -> None:
        self.Phi = Phi
        self.sides = sides
        self.side = math.isqrt(Phi.shape[-1])
        self.count = math.prod(sides) // self.side**2
        super().__init__((self.count * Phi.shape[-2], math.prod(sides)), Phi)

    def blocks(self, x: Tensor) -> Tensor:
        """From flattened images (..., N) to their flattened blocks (..., count, side²)."""
        grid = x.unflatten(-1, (-1, self.side, self.sides[1] // self.side, self.side))
        return grid.transpose(-3, -2).flatten(-4, -3).flatten(-2)

    def image(self, blocks: Tensor) -> Tensor:
        """The inverse of `blocks`."""
        squares = blocks.unflatten(-1, (self.side, self.side))
        return squares.unflatten(-3, (-1, self.sides[1] // self.side)).transpose(-3, -2).flatten(-4)

    def forward(self, x: Tensor) -> Tensor:
        return self.Phi.forward(self.blocks(x)).flatten(-2)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.image(self.Phi.adjoint(y.unflatten(-1, (self.count, -1))))

    def column_norms(self) -> Tensor:
        return self.image(self.Phi.norms.expand(self.count, -1))

    def estimator(self, y: Tensor, average: bool) -> LinearEstimator:
        return _BlockEstimator(self, y, average)

    def fastest(self) -> Matrix:
        return self

    def footprint(self, average: bool) -> int:
        return self.count * self.Phi.footprint(average)

    def fingerprint(self) -> Tensor:
        return self.Phi.entries

    def snapshot(self) -> Matrix:
        return BlockDiagonal(self.Phi.snapshot(), self.sides)

    @cached
    def equalized(self) -> Equalized:
        Phi, scale, gain = self.Phi.equalized
        matrix = BlockDiagonal(DenseMatrix(Phi.to_dense()[0]), self.sides)
        return Equalized(matrix, self.image(scale.expand(1, self.count, -1))[None], gain)


class _BlockEstimator(LinearEstimator):
    """The estimator of Phi, which takes each block for a signal."""

    def __init__(self, A: BlockDiagonal, y: Tensor, average: bool) -> None:
        self.A = A
        self.S = y.shape[1]
        self.inner = A.Phi.estimator(y.reshape(1, self.S * A.count, -1), average)

    def measure(self, y: Tensor) -> None:
        self.inner.measure(y.reshape(1, self.S * self.A.count, -1))

    def __call__(self, belief: Belief, noise_var: Tensor) -> Belief:
        before = Belief(self._per_block(belief.mean), self._per_block(belief.precision))
        after = self.inner(before, self._per_block(noise_var))
        return Belief(self._per_signal(after.mean), self._per_signal(after.precision))

    def log_det(self, ridge: Tensor) -> Tensor:
        return self.inner.log_det(self._per_block(ridge)).view(1, self.S, -1).sum(-1, keepdim=True)

    def _per_block(self, values: Tensor) -> Tensor:
        """From one value for each signal, or for each of its entries."""
        values = values.expand(1, self.S, values.shape[-1] if values.dim() else 1)
        if values.shape[-1] == 1:
            return values.repeat_interleave(self.A.count, 1)
        return self.A.blocks(values).flatten(1, 2)

    def _per_signal(self, values: Tensor) -> Tensor:
        values = values.unflatten(1, (self.S, self.A.count))
        return values[:, :, 0] if values.shape[-1] == 1 else self.A.image(values)
