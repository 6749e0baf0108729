"""The unknown of `recover` where an operator knows its shape, and where y sees past its frame."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import cropped
from unfolded_vamp.operators.base import Operator
from unfolded_vamp.recovery.extension import Basis


@dataclass(frozen=True)
class View:
    """The operator and the image that the solvers get, of which the user wants the `frame`."""

    operator: Operator
    shape: tuple[int, ...] | None
    basis: Basis | None
    frame: tuple[slice, ...] = ()

    @classmethod
    def of(cls, A: Operator, shape: tuple[int, ...] | None, basis: Basis | None) -> "View":
        """The view whose unknown is the whole scene, if that goes on past the frame."""
        if (scene := A.scene()) is None:
            return cls(A, shape, basis)
        wider, frame = scene
        assert wider.image_shape is not None
        return cls(wider, wider.image_shape, basis and basis.resized(wider.image_shape), frame)

    def framed(self, values: Tensor) -> Tensor:
        """The flat images, cut out of the flat scenes (S, ·)."""
        if not self.frame:
            return values
        assert self.shape is not None
        return cropped(values.unflatten(-1, self.shape), self.frame).flatten(1)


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
