"""What is done to the rows of A and y alike, so that the noise left in them is white."""

import math

import torch
from torch import Tensor

from unfolded_vamp.core.tensors import power, scattered
from unfolded_vamp.linalg.probes import gaussian, signs
from unfolded_vamp.operators.matrix import Dense, Matrix
from unfolded_vamp.operators.matrix_free import MatrixFree, Scaled

_PROBES = 4  # so that no sum is small by chance
_ROUNDING = 1e-24  # of a column's energy: what is left of a constant column


class RowMap(MatrixFree):
    """Weigh the rows, and drop those of weight 0.

    With `centre`, a Householder reflection also turns a constant offset onto the first row, which
    is then dropped. Unlike subtracting the mean, that keeps the rows independent.
    """

    def __init__(self, weights: Tensor, centre: bool, like: Matrix) -> None:
        self.places = weights.nonzero()[:, 0]
        super().__init__((len(self.places) - centre, len(weights)), like)
        self.weights = weights[self.places]
        self.mirror = None
        if centre:
            mirror = self.weights / self.weights.norm()
            mirror[0] += 1
            self.mirror = mirror * (2**0.5 / mirror.norm())

    def forward(self, x: Tensor) -> Tensor:
        x = x[..., self.places] * self.weights
        return x if self.mirror is None else _reflected(x, self.mirror)[..., 1:]

    def adjoint(self, y: Tensor) -> Tensor:
        if self.mirror is not None:
            y = _reflected(torch.nn.functional.pad(y, (1, 0)), self.mirror)
        return scattered(y * self.weights, self.places, self.shape[1])


class Centring(MatrixFree):
    """Subtract the mean of the rows."""

    def __init__(self, like: Matrix) -> None:
        super().__init__((like.shape[-2],) * 2, like)

    def forward(self, x: Tensor) -> Tensor:
        return x - x.mean(-1, keepdim=True)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.forward(y)


def with_rows(rows: Matrix, A: Matrix) -> Matrix:
    """rows @ A. A column that is zero but for rounding, as after centring, becomes zero."""
    z = gaussian(_PROBES, rows.shape[0], A.dtype, A.device)
    back = rows.adjoint(z).expand(math.prod(A.shape[:-2]), -1, -1)
    # Signs at random make the same sums without their cancellation.
    scrambled = back * signs(_PROBES, A.shape[-2], A.dtype, A.device)
    left, whole = (power(A.adjoint(each)).sum(-2, keepdim=True) for each in (back, scrambled))
    kept = left > _ROUNDING * whole
    if A.dense is None:
        return Scaled(rows.after(A), kept.flatten().to(A.dtype.to_real()))
    mapped = rows.forward(A.dense.stack.mT) * kept.mT
    return Dense(mapped.mT.contiguous().view(*A.shape[:-2], -1, A.shape[-1]))


def _reflected(x: Tensor, mirror: Tensor) -> Tensor:
    return x - (x * mirror).sum(-1, keepdim=True) * mirror
