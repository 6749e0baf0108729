"""Operators of other libraries, which follow SciPy's `LinearOperator` protocol."""

from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_vamp.core.conversion import as_tensor
from unfolded_vamp.linalg.probes import gaussian
from unfolded_vamp.operators.base import Operator, operand


class Foreign(Operator):
    """Anything with a `shape`, a `matvec` and an `rmatvec` on NumPy arrays, as in PyLops."""

    _real_domain = False  # whether it is meant for a real x, and may refuse a complex dtype

    def __init__(self, source: Any) -> None:
        super().__init__(source.shape)
        self.source = source
        # Some operators allocate their result like their input, and would drop an imaginary part.
        is_complex = np.dtype(getattr(source, "dtype", None)).kind == "c"
        self.dtype = torch.complex128 if is_complex else torch.float64
        self._takes_matrices: dict[str, bool] = {}
        if is_complex:
            with suppress(Exception):  # whatever fails here, the dot test names it
                self._real_domain = not np.any(source.rmatvec(self._probes(self.shape[0])[0]).imag)

    def forward(self, x: Tensor) -> Tensor:
        real = torch.float64 if self._real_domain else self.dtype
        return self._multiply("mat", operand("x", x, self.shape[1], real))

    def adjoint(self, y: Tensor) -> Tensor:
        if not hasattr(self.source, "rmatvec"):
            raise NotImplementedError
        return self._multiply("rmat", operand("y", y, self.shape[0], self.dtype))

    def _multiply(self, prefix: str, values: Tensor) -> Tensor:
        vectors = values.detach().reshape(-1, values.shape[-1]).numpy(force=True)
        if len(vectors) > 1 and self._can_batch(prefix, vectors.shape[1]):
            result = getattr(self.source, f"{prefix}mat")(vectors.T.copy()).T
        else:
            result = self._one_by_one(prefix, vectors)
        product = as_tensor("The operator's product", result)
        return product.to(values.device).reshape(*values.shape[:-1], -1)

    def _one_by_one(self, prefix: str, vectors: np.ndarray) -> np.ndarray:
        multiply = getattr(self.source, f"{prefix}vec")
        # Copies both ways, since an operator may work in place or reuse its output.
        return np.stack([np.array(multiply(vector.copy())).ravel() for vector in vectors])

    def _probes(self, size: int) -> np.ndarray:
        return gaussian(2, size, self.dtype, self.device)[0].numpy()

    def _can_batch(self, prefix: str, size: int) -> bool:
        """SciPy's own `matmat` hands `matvec` columns (N, 1), which many functions misread."""
        if prefix not in self._takes_matrices:
            vectors = self._probes(size)
            vectors = vectors.real if self._real_domain and prefix == "mat" else vectors
            expected = self._one_by_one(prefix, vectors)
            try:
                found = getattr(self.source, f"{prefix}mat")(vectors.T.copy()).T
                agrees = np.linalg.norm(found - expected) <= 1e-5 * np.linalg.norm(expected)
            except Exception:  # whatever the reason, single vectors do work
                agrees = False
            self._takes_matrices[prefix] = bool(agrees)
        return self._takes_matrices[prefix]
