"""Operators made of several: one for each signal of a batch, or one for each colour channel."""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.conversion import as_tensor
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import padded
from unfolded_vamp.linalg.lmmse import LinearEstimator
from unfolded_vamp.linalg.probes import LinearMap
from unfolded_vamp.operators.base import Operator
from unfolded_vamp.operators.matrix import Dense, Matrix
from unfolded_vamp.operators.matrix_free import MatrixFree


class OperatorList(MatrixFree):
    """Operator k acts on entry k of the first axis, as in MRI with a mask for each scan.

    All have the same N. Where their M differ, zeros fill A x up to the longest.
    """

    def __init__(self, operators: Sequence[Any]) -> None:
        shapes = [tuple(A.shape) for A in operators]
        if any(shape[-1] != shapes[0][-1] or math.prod(shape[:-2]) > 1 for shape in shapes):
            raise InputError(
                "The operators of a list must be (M, N) each, with the same N, and these are "
                f"{', '.join(map(str, dict.fromkeys(shapes)))}."
            )
        rows = max(shape[-2] for shape in shapes)
        super().__init__((len(shapes), rows, shapes[0][-1]), *operators)
        images = {A.image_shape for A in operators}
        self.image_shape = images.pop() if len(images) == 1 else None
        self.operators = list(operators)

    def forward(self, x: Tensor) -> Tensor:
        x = x if self.is_live else x.expand(len(self.operators), -1, -1)
        return padded([A.forward(each[None])[0] for A, each in self._paired("x", x)])

    def adjoint(self, y: Tensor) -> Tensor:
        pairs = self._paired("y", y)
        return torch.cat([A.adjoint(each[None, ..., : A.shape[-2]]) for A, each in pairs])

    def gathered(self, y: Any) -> Any:
        """One tensor, from a list of each operator's y or from a tensor that is padded like A x."""
        if not self.is_live:
            return y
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

    def _paired(self, name: str, values: Any) -> list[tuple[Any, Any]]:
        if not hasattr(values, "__len__") or len(values) != len(self.operators):
            raise InputError(
                f"There are {len(self.operators)} operators, so the first axis of {name} needs as "
                "many entries."
            )
        return list(zip(self.operators, values, strict=True))

    def _current(self, dtype: torch.dtype, device: torch.device) -> Matrix:
        matrices = [A.checked(dtype, device) for A in self.operators]
        common = reduce(torch.promote_types, (A.dtype for A in matrices))
        pairs = zip(self.operators, matrices, strict=True)
        if len({A.real_domain for A in matrices}) > 1:
            raise InputError("Some operators of the list need a real x: make that all or none.")
        return OperatorList(
            [A if A.dtype == common else each.checked(common, device) for each, A in pairs]
        )

    def _for_solvers(self, A: Matrix) -> Matrix:
        if not self.is_live:
            return A.fastest()
        pairs = zip(self.operators, A.parts(), strict=True)
        parts = [operator._for_solvers(part) for operator, part in pairs]
        if not A.real_domain and all(
            part is part.dense and part.shape == A.shape[1:] for part in parts
        ):
            return Dense(torch.stack([part.to_dense() for part in parts]))  # solved together
        return OperatorList(parts)

    def _column_norms(self) -> Tensor:
        return torch.stack([A.norms.flatten() for A in self.operators])

    def _entries(self) -> Tensor:
        return padded([A.to_dense().mT for A in self.operators]).mT

    @property
    def dense(self) -> None:
        return None

    def estimator(self, y: Tensor, average: bool) -> LinearEstimator:
        raise NotImplementedError("Each of the parts has its own.")

    def parts(self, most: int | None = None) -> Iterator[Matrix]:
        return iter(self.operators)

    def after(self, other: Matrix) -> Matrix:
        return OperatorList([A.after(other) for A in self.operators])

    def divided(self, norms: Tensor) -> Matrix:
        pairs = zip(self.operators, norms.split(1), strict=True)
        return OperatorList([A.divided(each) for A, each in pairs])

    def right_multiplied(self, basis: Tensor) -> Matrix:
        return OperatorList([A.right_multiplied(basis) for A in self.operators])

    def selected_rows(self, places: Tensor) -> Matrix:
        return OperatorList([A.selected_rows(places[places < A.shape[-2]]) for A in self.operators])

    def real_form(self) -> Matrix:
        return OperatorList([A.real_form() for A in self.operators])

    def fastest(self) -> Matrix:
        return OperatorList([A.fastest() for A in self.operators])

    def snapshot(self) -> Matrix:
        return OperatorList([A.snapshot() for A in self.operators])


class EachChannel(MatrixFree):
    """I ⊗ A, which measures the channels one after another, so that a prior sees them together.

    Args:
        shape: of x, as (channels, rows, columns).
    """

    image_shape: tuple[int, ...]

    def __init__(self, A: Any, shape: tuple[int, ...]) -> None:
        self.A = A
        self.channels = shape[0]
        super().__init__((self.channels * A.shape[0], self.channels * A.shape[1]), A)
        self.image_shape = shape
        if self.is_live:
            self.measured_shape = (self.channels, *(A.measured_shape or A.shape[:1]))
        elif (scene := A.wider_scene) is not None:
            wider = EachChannel(scene.matrix, (self.channels, *scene.sides))
            self.wider_scene = scene._replace(matrix=wider)

    def forward(self, x: Tensor) -> Tensor:
        return self._by_channel(self.A.forward, self._operand("x", x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self._by_channel(self.A.adjoint, self._operand("y", y))

    def normal(self, x: Tensor) -> Tensor:
        return self._by_channel(self.A.normal, x)

    def _by_channel(self, product: LinearMap, values: Tensor) -> Tensor:
        apart = values.reshape(1, -1, values.shape[-1] // self.channels)
        return product(apart).reshape(*values.shape[:-1], -1)

    def gathered(self, y: Any) -> Any:
        if getattr(y, "shape", ())[-1:] == self.shape[:1]:
            return y
        y = self.A.gathered(y)
        if getattr(y, "shape", ())[-2:] == (self.channels, self.A.shape[0]):
            return y.reshape(*y.shape[:-2], -1)
        return super().gathered(y)

    def scene(self) -> tuple[Operator, tuple[slice, ...]] | None:
        if (scene := self.A.scene()) is None:
            return None
        wider, frame = scene
        return EachChannel(wider, (self.channels, *wider.image_shape)), frame

    def _current(self, dtype: torch.dtype, device: torch.device) -> Matrix:
        return EachChannel(self.A.checked(dtype, device), self.image_shape)

    def narrowed(self) -> Matrix:
        return EachChannel(self.A.narrowed(), self.image_shape)

    def _column_norms(self) -> Tensor:
        return self.A.norms.flatten().tile(self.channels)
