"""One operator for each entry of the first axis, as in MRI with a mask for each scan."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.conversion import as_tensor
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import padded
from unfolded_vamp.linalg.listed import Listed
from unfolded_vamp.linalg.matrix import DenseMatrix, Matrix
from unfolded_vamp.operators.base import Operator


class OperatorList(Operator):
    """B operators with the same N. Where their M differ, zeros fill A x up to the longest."""

    def __init__(self, operators: Sequence[Operator]) -> None:
        shapes = [tuple(A.shape) for A in operators]
        if any(shape[1:] != shapes[0][-1:] for shape in shapes):
            raise InputError(
                "The operators of a list must be (M, N) each, with the same N, and these are "
                f"{', '.join(map(str, dict.fromkeys(shapes)))}."
            )
        images = {A.image_shape for A in operators}
        self.image_shape = images.pop() if len(images) == 1 else None
        self.operators = list(operators)
        self.shape = (len(shapes), max(shapes)[0], shapes[0][1])
        self.device = operators[0].device

    def forward(self, x: Tensor) -> Tensor:
        pairs = self._paired("x", x)
        return padded([A.forward(each) for A, each in pairs])

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.stack([A.adjoint(each[..., : A.shape[0]]) for A, each in self._paired("y", y)])

    def column_norms(self) -> Tensor:
        return torch.stack([A.column_norms() for A in self.operators])

    def gathered(self, y: Any) -> Any:
        """From a list of each operator's y, or from one tensor that is padded as A x is."""
        parts = [as_tensor("y", each) for _, each in self._paired("y", y)]
        for k, (A, part) in enumerate(zip(self.operators, parts, strict=True)):
            M = A.shape[0]
            fits = part.shape[-1:] in ((M,), self.shape[1:2]) and not part[..., M:].any()
            if not fits or part.shape[:-1] != parts[0].shape[:-1]:
                raise InputError(
                    f"Operator {k} has {M} rows, and its y has the shape {tuple(part.shape)}: give "
                    "a list with one y for each operator, each with the same number of signals."
                )
        return padded(parts)

    def checked(self, dtype: torch.dtype, device: torch.device) -> Matrix:
        matrices = [A.checked(dtype, device) for A in self.operators]
        common = reduce(torch.promote_types, (A.dtype for A in matrices))
        pairs = zip(self.operators, matrices, strict=True)
        if len({A.real_domain for A in matrices}) > 1:
            raise InputError("Some operators of the list need a real x: make that all or none.")
        return Listed(
            [A if A.dtype == common else each.checked(common, device) for each, A in pairs]
        )

    def _for_solvers(self, A: Matrix) -> Matrix:
        pairs = zip(self.operators, A.parts(), strict=True)
        parts = [operator._for_solvers(part) for operator, part in pairs]
        if not A.real_domain and all(
            part is part.dense and part.shape == A.shape[1:] for part in parts
        ):
            return DenseMatrix(torch.stack([part.to_dense() for part in parts]))  # solved together
        return Listed(parts)

    def _paired(self, name: str, values: Any) -> list[tuple[Operator, Any]]:
        if not hasattr(values, "__len__") or len(values) != len(self.operators):
            raise InputError(
                f"There are {len(self.operators)} operators, so the first axis of {name} needs as "
                "many entries."
            )
        return list(zip(self.operators, values, strict=True))
