"""What `recover` does for images alone, before its solvers and after them."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import cropped
from unfolded_vamp.linalg.probes import gaussian
from unfolded_vamp.operators.base import Operator
from unfolded_vamp.operators.bases import Basis
from unfolded_vamp.operators.matrix import Matrix
from unfolded_vamp.recovery.image_checks import Measured, check_images, grid_of
from unfolded_vamp.recovery.measurements import MeasurementModel
from unfolded_vamp.recovery.settings import Settings
from unfolded_vamp.recovery.solution import Solution

_CHUNK_ENTRIES = 2**18


@dataclass(frozen=True)
class View:
    """The operator and the image that the solvers get, of which the user wants the `frame`."""

    operator: Operator
    shape: tuple[int, ...] | None
    basis: Basis | None
    frame: tuple[slice, ...] = ()

    @classmethod
    def of(cls, A: Operator, shape: tuple[int, ...] | None, basis: Basis | None) -> "View":
        """With the whole scene as the unknown, if that goes on past the frame."""
        if (scene := A.scene()) is None:
            return cls(A, shape, basis)
        wider, frame = scene
        assert wider.image_shape is not None
        return cls(wider, wider.image_shape, basis and basis.resized(wider.image_shape), frame)

    def framed(self, values: Tensor) -> Tensor:
        """From the flat scenes (S, ·) to the flat images."""
        if not self.frame:
            return values
        assert self.shape is not None
        return cropped(values.unflatten(-1, self.shape), self.frame).flatten(1)


def images_at_once(M: int, N: int) -> int:
    """A sparse A is read once for all images of a chunk. Many coils make a chunk smaller."""
    return max(1, _CHUNK_ENTRIES // max(M, N))


def image_shape(A: Operator, given: Any) -> tuple[int, ...] | None:
    known = A.image_shape
    if given is None:
        return known
    if known is not None and len(known) > 1 and tuple(given)[-2:] != known[-2:]:
        raise InputError(f"shape={tuple(given)} does not fit A, which measures images of {known}.")
    return tuple(given)


def like_y(A: Operator, values: Any) -> Any:
    """A noise variance or a mask in the natural shape of y, flattened as y is."""
    natural = A.measured_shape or ()
    is_natural = (
        len(natural) > 1 and tuple(getattr(values, "shape", ()))[-len(natural) :] == natural
    )
    return A.gathered(values) if is_natural else values


def without_zero_rows(A: Matrix, y: Tensor, measured: MeasurementModel) -> MeasurementModel:
    """Scanners store zeros where nothing was measured. Those say nothing of the noise either."""
    if len(A.shape) == 3:
        return measured
    is_used = A.forward(gaussian(1, A.shape[-1], A.dtype, A.device)) != 0
    return (
        measured if is_used.all() else replace(measured, weights=measured.row_weights(y) * is_used)
    )


@torch.inference_mode()
def check_estimates(
    solution: Solution,
    x: Tensor,
    A: Matrix,
    y: Tensor,
    view: View,
    measured: MeasurementModel,
    settings: Settings,
) -> None:
    """Flag each image x (K · S, N) that does not fit y (K, S, M), or whose operator does not."""
    shape = view.shape or (view.basis and view.basis.sides)
    if not shape or len(shape) < 2 or measured.likelihood is not None or measured.intercept:
        return
    weights = measured.row_weights(y)
    places = torch.arange(len(x), device=x.device).view(y.shape[:2])
    for k, part in enumerate(A.parts(1)):
        M = part.shape[-2]
        grid = grid_of(view.operator.measured_shape, shape, M)
        count = images_at_once(*part.shape[-2:]) if measured.weights is None else 1
        for first in range(0, y.shape[1], count):
            place = places[k, first : first + count]
            own = y[k, None, first : first + count, :M]
            problem = Measured(part, own, weights[k, first, :M], (1, *shape)[-3:], grid)
            chunk = solution[place]
            check_images(chunk, x[place], problem, settings.model is not None)
            solution.flags[place] = chunk.flags
