"""Sparse tensors and SciPy's sparse arrays, which stay sparse unless they are small."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_vamp.core.checks import all_finite, check_shape
from unfolded_vamp.core.conversion import as_floats, as_tensor
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.limits import check_entries
from unfolded_vamp.core.tensors import cached, power, root
from unfolded_vamp.operators.matrix import Matrix
from unfolded_vamp.operators.matrix_free import MatrixFree

# PyTorch calls this layout a beta, once. Silencing that at each use would not be thread-safe.
with warnings.catch_warnings(action="ignore"):
    torch.zeros(1, 1).to_sparse_csr()


class Sparse(MatrixFree):
    """A sparse matrix, whose products run on compressed rows of A and of Aᴴ.

    Args:
        entries: of any sparse layout if the matrix is live, and else coalesced COO.
    """

    def __init__(self, entries: Tensor, is_live: bool = False) -> None:
        current = _coalesced(entries) if is_live else entries
        shape = check_shape(entries.shape)
        Matrix.__init__(self, shape, current.dtype, current.device, current.requires_grad)
        self.entries = entries
        self.is_live = is_live
        if is_live and not all_finite(values := current.values()):
            first = int((~values.isfinite()).nonzero()[0])
            raise InputError(
                f"A{current.indices()[:, first].tolist()} is {values[first].item()}: remove or "
                "replace values that are not finite."
            )

    @classmethod
    def from_scipy(cls, matrix: Any) -> "Sparse":
        shape = check_shape(matrix.shape)
        entries = matrix.tocoo()
        places = torch.from_numpy(np.stack([entries.row, entries.col]).astype(np.int64))
        values = as_tensor("A", entries.data)
        tensor = torch.sparse_coo_tensor(places, values, shape, check_invariants=True)
        return cls(tensor.coalesce(), is_live=True)

    def forward(self, x: Tensor) -> Tensor:
        rows = _coalesced(self.entries) if self.is_live else self._rows
        return _multiplied(rows, self._operand("x", x))

    def adjoint(self, y: Tensor) -> Tensor:
        rows = _transposed(_coalesced(self.entries)) if self.is_live else self._adjoint_rows
        return _multiplied(rows, self._operand("y", y))

    def _current(self, dtype: torch.dtype, device: torch.device) -> Matrix:
        entries = _coalesced(self.entries).to(device, torch.promote_types(self.dtype, dtype))
        return Sparse(entries if torch.is_grad_enabled() else entries.detach())

    def _column_norms(self) -> Tensor:
        squares = power(self.entries.values())
        columns = self.entries.indices()[1]
        return root(squares.new_zeros(self.shape[1]).index_add(0, columns, squares))

    def _entries(self) -> Tensor:
        check_entries("A", self.shape, "Leave it sparse")
        return self.entries.to_dense()

    def snapshot(self) -> Matrix:
        return Sparse(self.entries.clone())

    @cached
    def _rows(self) -> Tensor:
        return _compressed(self.entries)

    @cached
    def _adjoint_rows(self) -> Tensor:
        return _compressed(_transposed(self.entries).coalesce())


def _coalesced(entries: Tensor) -> Tensor:
    entries = as_floats(entries.to_sparse()).coalesce()
    return entries.to_dense().to_sparse() if entries.dense_dim() else entries


def _transposed(entries: Tensor) -> Tensor:
    """Aᴴ."""
    places = entries.indices().flip(0)
    values = entries.values().conj().resolve_conj()
    return torch.sparse_coo_tensor(places, values, entries.shape[::-1], check_invariants=False)


def _compressed(entries: Tensor) -> Tensor:
    if entries.requires_grad:  # only the COO layout has a gradient that stays sparse
        return entries
    return entries.to_sparse_csr()


def _multiplied(matrix: Tensor, x: Tensor) -> Tensor:
    dtype = torch.promote_types(matrix.dtype, x.dtype)
    columns = x.reshape(-1, x.shape[-1]).mT.contiguous().to(dtype)
    product = torch.sparse.mm(matrix.to(dtype), columns)
    return product.mT.contiguous().view(*x.shape[:-1], -1)
