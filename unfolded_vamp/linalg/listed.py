"""A batch of matrices of any kinds, which may differ in their number of rows."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from unfolded_vamp.core.tensors import padded
from unfolded_vamp.linalg.lmmse import LinearEstimator
from unfolded_vamp.linalg.matrix import Matrix


class Listed(Matrix):
    """Matrix k acts on entry k of the first axis. Zeros fill A x up to the longest."""

    def __init__(self, matrices: Sequence[Matrix]) -> None:
        first = matrices[0]
        shape = (len(matrices), max(A.shape[-2] for A in matrices), first.shape[-1])
        super().__init__(shape, first.dtype, first.device, any(A.trainable for A in matrices))
        self.matrices = matrices
        self.in_domain_of(*matrices)

    def forward(self, x: Tensor) -> Tensor:
        signals = x.expand(len(self.matrices), -1, -1).split(1)
        return padded([A.forward(each)[0] for A, each in zip(self.matrices, signals, strict=True)])

    def adjoint(self, y: Tensor) -> Tensor:
        pairs = zip(self.matrices, y.split(1), strict=True)
        return torch.cat([A.adjoint(each[..., : A.shape[-2]]) for A, each in pairs])

    def column_norms(self) -> Tensor:
        return torch.stack([A.norms.flatten() for A in self.matrices])

    def to_dense(self) -> Tensor:
        return padded([A.to_dense().mT for A in self.matrices]).mT

    def estimator(self, y: Tensor, average: bool) -> LinearEstimator:
        raise NotImplementedError("Each of the parts has its own.")

    def parts(self, most: int | None = None) -> Iterator[Matrix]:
        return iter(self.matrices)

    def after(self, other: Matrix) -> Matrix:
        return Listed([A.after(other) for A in self.matrices])

    def divided(self, norms: Tensor) -> Matrix:
        return Listed([A.divided(n) for A, n in zip(self.matrices, norms.split(1), strict=True)])

    def right_multiplied(self, basis: Tensor) -> Matrix:
        return Listed([A.right_multiplied(basis) for A in self.matrices])

    def rows(self, places: Tensor) -> Matrix:
        return Listed([A.rows(places[places < A.shape[-2]]) for A in self.matrices])

    def real_form(self) -> Matrix:
        return Listed([A.real_form() for A in self.matrices])

    def fastest(self) -> Matrix:
        return Listed([A.fastest() for A in self.matrices])

    def snapshot(self) -> Matrix:
        return Listed([A.snapshot() for A in self.matrices])
