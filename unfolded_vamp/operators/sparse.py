"""Sparse tensors and SciPy's sparse arrays."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_vamp.core.checks import all_finite, check_shape
from unfolded_vamp.core.conversion import as_floats, as_tensor
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.linalg.sparse import SparseMatrix, conjugate_transpose, multiply
from unfolded_vamp.operators.base import Operator, operand


class Sparse(Operator):
    """A matrix from a coalesced COO tensor."""

    def __init__(self, entries: Tensor) -> None:
        self.entries = entries
        self.shape = tuple(entries.shape)
        self.dtype = entries.dtype
        self.device = entries.device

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
        return multiply(self.entries, operand("x", x, self.shape[1], self.dtype))

    def adjoint(self, y: Tensor) -> Tensor:
        y = operand("y", y, self.shape[0], self.dtype)
        return multiply(conjugate_transpose(self.entries), y)

    def checked(self, dtype: torch.dtype, device: torch.device) -> SparseMatrix:
        entries = self.entries.to(device, torch.promote_types(self.dtype, dtype))
        return SparseMatrix(entries if torch.is_grad_enabled() else entries.detach())
