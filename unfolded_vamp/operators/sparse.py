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
    """A sparse tensor of any layout. It is read anew for each use, since it may be in training."""

    def __init__(self, entries: Tensor) -> None:
        self.shape = check_shape(entries.shape)
        self.entries = entries
        current = self._coalesced()
        self.dtype = current.dtype
        self.device = current.device
        if not all_finite(values := current.values()):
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
        return cls(torch.sparse_coo_tensor(places, values, shape, check_invariants=True).coalesce())

    def forward(self, x: Tensor) -> Tensor:
        return multiply(self._coalesced(), operand("x", x, self.shape[1], self.dtype))

    def adjoint(self, y: Tensor) -> Tensor:
        y = operand("y", y, self.shape[0], self.dtype)
        return multiply(conjugate_transpose(self._coalesced()), y)

    def checked(self, dtype: torch.dtype, device: torch.device) -> SparseMatrix:
        entries = self._coalesced().to(device, torch.promote_types(self.dtype, dtype))
        return SparseMatrix(entries if torch.is_grad_enabled() else entries.detach())

    def _coalesced(self) -> Tensor:
        entries = as_floats(self.entries.to_sparse()).coalesce()
        return entries.to_dense().to_sparse() if entries.dense_dim() else entries
