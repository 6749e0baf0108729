"""One operator for each channel of a colour image."""

import torch
from torch import Tensor

from unfolded_vamp.linalg.matrix import Matrix
from unfolded_vamp.linalg.matrix_free import ChannelWise
from unfolded_vamp.operators.base import Operator, operand


class EachChannel(Operator):
    """`A` measures the channels one after another, so that a denoiser can see them together."""

    def __init__(self, A: Operator, shape: tuple[int, ...]) -> None:
        self.A = A
        self.channels = shape[0]
        self.image_shape = shape
        self.measured_shape = (self.channels, *(A.measured_shape or A.shape[:1]))
        self.dtype = A.dtype
        self.device = A.device
        super().__init__((self.channels * A.shape[0], self.channels * A.shape[1]))

    def forward(self, x: Tensor) -> Tensor:
        x = operand("x", x, self.shape[1], torch.float32)
        return self.A.forward(x.unflatten(-1, (self.channels, -1))).flatten(-2)

    def adjoint(self, y: Tensor) -> Tensor:
        y = operand("y", y, self.shape[0], torch.float32)
        return self.A.adjoint(y.unflatten(-1, (self.channels, -1))).flatten(-2)

    def gathered(self, y: Tensor) -> Tensor:
        if getattr(y, "shape", ())[-1:] == self.shape[:1]:
            return y
        y = self.A.gathered(y)
        if getattr(y, "shape", ())[-2:] == (self.channels, self.A.shape[0]):
            return y.reshape(*y.shape[:-2], -1)
        return super().gathered(y)

    def scene(self) -> "tuple[Operator, tuple[slice, ...]] | None":
        if (scene := self.A.scene()) is None:
            return None
        wider, frame = scene
        assert wider.image_shape is not None
        return EachChannel(wider, (self.channels, *wider.image_shape)), frame

    def checked(self, dtype: torch.dtype, device: torch.device) -> Matrix:
        return ChannelWise(self.A.checked(dtype, device), self.channels)
