"""Sparse matrices, which stay sparse unless they are small."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_vamp.core.checks import all_finite
from unfolded_vamp.core.conversion import as_floats, as_tensor
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.limits import check_entries
from unfolded_vamp.core.tensors import kept, power
from unfolded_vamp.operators.base import Operator, check_shape, operand


class Sparse(Operator):
    """A matrix from a coalesced COO tensor. Its products run on compressed rows of A and of Aᴴ."""

    def __init__(self, entries: Tensor) -> None:
        self.entries = entries
        self.shape = tuple(entries.shape)
        self.dtype = entries.dtype
        self.device = entries.device
        self.trainable = entries.requires_grad

    @classmethod
    def from_tensor(cls, matrix: Tensor) -> "Sparse":
        check_shape(matrix.shape)
        entries = as_floats(matrix.to_sparse()).coalesce()
        if entries.dense_dim():
            entries = entries.to_dense().to_sparse()
        if not all_finite(values := entries.values()):
            first = int((~values.isfinite()).nonzero()[0])
            raise InputError(
                f"A{entries.indices()[:, first].tolist()} is {values[first].item()}: remove or "
                "replace values that are not finite."
            )
        return cls(entries)

    @classmethod
    def from_scipy(cls, matrix: Any) -> "Sparse":
        shape = check_shape(matrix.shape)
        entries = matrix.tocoo()
        places = torch.from_numpy(np.stack([entries.row, entries.col]).astype(np.int64))
        values = as_tensor("A", entries.data)
        return cls.from_tensor(
            torch.sparse_coo_tensor(places, values, shape, check_invariants=True)
        )

    def forward(self, x: Tensor) -> Tensor:
        return _multiply(self._rows, operand("x", x, self.shape[1], self.dtype))

    def adjoint(self, y: Tensor) -> Tensor:
        return _multiply(self._adjoint_rows, operand("y", y, self.shape[0], self.dtype))

    def column_norms(self) -> Tensor:
        squares = power(self.entries.values().detach())
        columns = self.entries.indices()[1]
        return squares.new_zeros(self.shape[1]).index_add_(0, columns, squares).sqrt()

    def to_dense(self) -> Tensor:
        check_entries("A", self.shape, "Leave it sparse")
        return self.entries.to_dense()

    def checked(self, dtype: torch.dtype, device: torch.device) -> "Sparse":
        entries = self.entries.to(device, torch.promote_types(self.dtype, dtype))
        return Sparse(entries if torch.is_grad_enabled() else entries.detach())

    def snapshot(self) -> Operator:
        return Sparse(self.entries.clone())

    @kept
    def _rows(self) -> Tensor:
        return _compressed(self.entries)

    @kept
    def _adjoint_rows(self) -> Tensor:
        places = self.entries.indices().flip(0)
        values = self.entries.values().conj().resolve_conj()
        entries = torch.sparse_coo_tensor(places, values, self.shape[::-1], check_invariants=False)
        return _compressed(entries.coalesce())


def _compressed(entries: Tensor) -> Tensor:
    if entries.requires_grad:  # only the COO layout has a gradient that stays sparse
        return entries
    with warnings.catch_warnings(action="ignore"):  # torch calls the layout a beta
        return entries.to_sparse_csr()


def _multiply(matrix: Tensor, x: Tensor) -> Tensor:
    columns = x.reshape(-1, x.shape[-1]).mT.contiguous()
    product = torch.sparse.mm(matrix.to(x.dtype), columns)
    return product.mT.contiguous().view(*x.shape[:-1], -1)
