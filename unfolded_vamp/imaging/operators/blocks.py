"""Block compressed sensing: I ⊗ Phi, up to the order of the pixels, with the spectrum of Phi."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief
from unfolded_vamp.core.checks import check_finite
from unfolded_vamp.core.conversion import as_tensor
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import cached
from unfolded_vamp.imaging.operators.masks import check_plane
from unfolded_vamp.linalg.lmmse import LinearEstimator
from unfolded_vamp.operators.matrix import Dense, Equalized, Matrix
from unfolded_vamp.operators.matrix_free import MatrixFree


class BlockMatrix(MatrixFree):
    """Block compressed sensing: one matrix measures each square block of an image.

    y holds `Phi @ block.ravel()` for one block after another, row by row. Only Phi is decomposed,
    so the LMMSE estimate is exact at any size of the image, whatever the rows of Phi.

    Args:
        Phi: of the shape (measurements, side²). An `nn.Parameter` is trained.
        shape: the image's (rows, columns), both multiples of the side.
    """

    is_decomposed = True

    def __init__(self, Phi: Any, shape: Sequence[int]) -> None:
        self.Phi = as_tensor("Phi", Phi)
        check_finite("Phi", self.Phi)
        self.sides = self.image_shape = check_plane(shape)
        side = math.isqrt(self.Phi.shape[1]) if self.Phi.dim() == 2 else 0
        if side < 2 or side**2 != self.Phi.shape[1] or not len(self.Phi):
            raise InputError(
                f"Phi has the shape {tuple(self.Phi.shape)}: it needs a row for each measurement, "
                "and a column for each pixel of a square block, such as 1,089 for 33 x 33."
            )
        padded = tuple(length + -length % side for length in self.sides)
        if padded != self.sides:
            raise InputError(
                f"Blocks of {side} x {side} do not tile the shape {self.sides}: pad the image to "
                f"{padded}, and crop the estimate."
            )
        self._measure_by(Dense(self.Phi, is_live=True), self.sides)

    def _measure_by(self, block: Dense, sides: tuple[int, ...]) -> None:
        self.block = block
        self.sides = self.image_shape = sides
        self.side = math.isqrt(block.shape[-1])
        self.count = math.prod(sides) // self.side**2
        super().__init__((self.count * block.shape[-2], math.prod(sides)), block)
        self.dtype = block.dtype

    def _with_block(self, block: Dense) -> "BlockMatrix":
        other = BlockMatrix.__new__(BlockMatrix)
        other._measure_by(block, self.sides)
        return other

    def _current(self, dtype: torch.dtype, device: torch.device) -> Matrix:
        return self._with_block(Dense(self.Phi, is_live=True).checked(dtype, device))

    def blocks(self, x: Tensor) -> Tensor:
        """From flattened images (..., N) to their flattened blocks (..., count, side²)."""
        grid = x.unflatten(-1, (-1, self.side, self.sides[1] // self.side, self.side))
        return grid.transpose(-3, -2).flatten(-4, -3).flatten(-2)

    def image(self, blocks: Tensor) -> Tensor:
        """The inverse of `blocks`."""
        squares = blocks.unflatten(-1, (self.side, self.side))
        return squares.unflatten(-3, (-1, self.sides[1] // self.side)).transpose(-3, -2).flatten(-4)

    def forward(self, x: Tensor) -> Tensor:
        x = self._operand("x", x)
        return self._block_for(x).forward(self.blocks(x)).flatten(-2)

    def adjoint(self, y: Tensor) -> Tensor:
        y = self._operand("y", y)
        return self.image(self._block_for(y).adjoint(y.unflatten(-1, (self.count, -1))))

    def _block_for(self, values: Tensor) -> Dense:
        return Dense(self.Phi.to(values.device)) if self.is_live else self.block

    def _column_norms(self) -> Tensor:
        return self.image(self.block.norms.expand(self.count, -1))

    def estimator(self, y: Tensor, average: bool) -> LinearEstimator:
        return _BlockEstimator(self, y, average)

    def fastest(self) -> Matrix:
        return self

    def footprint(self, average: bool) -> int:
        return self.count * self.block.footprint(average)

    def fingerprint(self) -> Tensor:
        return self.block.entries

    def snapshot(self) -> Matrix:
        return self._with_block(self.block.snapshot())

    @cached
    def equalized(self) -> Equalized:
        Phi, scale, gain = self.block.equalized
        matrix = self._with_block(Dense(Phi.to_dense()[0]))
        return Equalized(matrix, self.image(scale.expand(1, self.count, -1))[None], gain)


class _BlockEstimator(LinearEstimator):
    """The estimator of Phi, which takes each block for a signal."""

    def __init__(self, A: BlockMatrix, y: Tensor, average: bool) -> None:
        self.A = A
        self.S = y.shape[1]
        self.inner = A.block.estimator(y.reshape(1, self.S * A.count, -1), average)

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
