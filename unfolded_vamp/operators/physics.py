"""Linear physics as in DeepInverse, known by their methods `A` and `A_adjoint`."""

import math
from collections.abc import Callable
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_vamp.core.checks import check_count, check_each
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.operators.base import CPU, Operator, operand


class Physics(Operator):
    """It acts on batches of images. Here both x and y are flattened.

    Args:
        image_shape: of one image, such as (channels, rows, columns).
    """

    image_shape: tuple[int, ...]
    measured_shape: tuple[int, ...]

    def __init__(self, source: Any, image_shape: Any) -> None:
        if image_shape is None:
            raise InputError(
                "This physics does not know the shape of an image: pass "
                "as_operator(physics, shape=(channels, rows, columns))."
            )
        check_each("shape", image_shape, check_count)
        self.source = source
        self.image_shape = tuple(image_shape)
        tensors = (
            chain(source.parameters(), source.buffers()) if isinstance(source, nn.Module) else []
        )
        held = [each for each in tensors if each.dim()]
        self.device = held[0].device if held else CPU
        self.measured_shape = self._measured_shape()
        super().__init__((math.prod(self.measured_shape), math.prod(self.image_shape)))

    def forward(self, x: Tensor) -> Tensor:
        return _flat(self.source.A, operand("x", x, self.shape[1], torch.float32), self.image_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        y = operand("y", y, self.shape[0], torch.float32)
        return _flat(self.source.A_adjoint, y, self.measured_shape)

    def _measured_shape(self) -> tuple[int, ...]:
        """From one image of zeros, in whichever dtype the physics takes."""
        failures = []
        for dtype in (torch.float32, torch.float64, torch.complex64, torch.complex128):
            try:
                y = self.source.A(
                    torch.zeros(1, *self.image_shape, dtype=dtype, device=self.device)
                )
            except Exception as error:  # the user's own code, so it may be of any kind
                failures.append(error)
                continue
            if not isinstance(y, Tensor) or len(y) != 1:
                raise InputError(
                    "The physics must give one tensor for one image. If it holds a mask or a "
                    "filter for each image, pass a list with one operator for each."
                )
            return tuple(y.shape[1:])
        raise InputError(
            f"The physics cannot measure an image of the shape {self.image_shape}: check shape=, "
            f"which has no batch axis. It raised {type(failures[0]).__name__}: {failures[0]}"
        ) from failures[0]


def is_physics(A: Any) -> bool:
    return callable(getattr(A, "A_adjoint", None)) and callable(getattr(A, "A", None))


def _flat(product: Callable[[Tensor], Tensor], values: Tensor, shape: tuple[int, ...]) -> Tensor:
    return product(values.reshape(-1, *shape)).reshape(*values.shape[:-1], -1)
