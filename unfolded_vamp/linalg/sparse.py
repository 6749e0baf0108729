"""Sparse matrices, which stay sparse unless they are small."""

import warnings

import torch
from torch import Tensor

from unfolded_vamp.core.limits import check_entries
from unfolded_vamp.core.tensors import cached, power, root
from unfolded_vamp.linalg.matrix import Matrix
from unfolded_vamp.linalg.matrix_free import MatrixFree

# PyTorch calls this layout a beta, once. Silencing that at each use would not be thread-safe.
with warnings.catch_warnings(action="ignore"):
    torch.zeros(1, 1).to_sparse_csr()


class SparseMatrix(MatrixFree):
    """A matrix from a coalesced COO tensor. Its products run on compressed rows of A and of Aᴴ."""

    def __init__(self, entries: Tensor) -> None:
        shape = tuple(entries.shape)
        Matrix.__init__(self, shape, entries.dtype, entries.device, entries.requires_grad)
        self.entries = entries

    def forward(self, x: Tensor) -> Tensor:
        return multiply(self._rows, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return multiply(self._adjoint_rows, y)

    def column_norms(self) -> Tensor:
        squares = power(self.entries.values())
        columns = self.entries.indices()[1]
        return root(squares.new_zeros(self.shape[1]).index_add(0, columns, squares))

    def to_dense(self) -> Tensor:
        check_entries("A", self.shape, "Leave it sparse")
        return self.entries.to_dense()

    def snapshot(self) -> Matrix:
        return SparseMatrix(self.entries.clone())

    @cached
    def _rows(self) -> Tensor:
        return _compressed(self.entries)

    @cached
    def _adjoint_rows(self) -> Tensor:
        return _compressed(conjugate_transpose(self.entries).coalesce())


def conjugate_transpose(entries: Tensor) -> Tensor:
    places = entries.indices().flip(0)
    values = entries.values().conj().resolve_conj()
    return torch.sparse_coo_tensor(places, values, entries.shape[::-1], check_invariants=False)


def _compressed(entries: Tensor) -> Tensor:
    if entries.requires_grad:  # only the COO layout has a gradient that stays sparse
        return entries
    return entries.to_sparse_csr()


def multiply(matrix: Tensor, x: Tensor) -> Tensor:
    columns = x.reshape(-1, x.shape[-1]).mT.contiguous()
    product = torch.sparse.mm(matrix.to(x.dtype), columns)
    return product.mT.contiguous().view(*x.shape[:-1], -1)
