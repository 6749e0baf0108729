"""A small U-Net without biases, whose channels have gains that the caller sets for each image."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

STRIDE = 8  # of the coarsest level, in pixels


class Features(NamedTuple):
    """At a half, a quarter and an eighth of the resolution."""

    fine: Tensor
    middle: Tensor
    coarse: Tensor


class UNet(nn.Module):
    """It never works at full resolution, which makes it cheap on a CPU.

    Most of its weights are at the coarse levels, where they cost least. A call can take the
    features of the call before it, so that layers which share it can refine one another's work.

    Attributes:
        gains: how many each call takes.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        fine, middle, coarse = self.widths = (width, 2 * width, 3 * width)
        self.encoder = Block(fine)
        self.down = Conv(fine, middle, side=2, stride=2)
        self.middle = Block(middle)
        self.further_down = Conv(middle, coarse, side=2, stride=2)
        self.coarse = Block(coarse)
        self.further_up = Conv(coarse, 4 * middle, side=1, scale=0.3)
        self.up = Conv(middle, 4 * fine, side=1, scale=0.5)
        self.decoder = Block(fine)
        # In the order of their use: at each level its memory and its block, and then the way up.
        self._sizes = [fine, fine, middle, middle, coarse, coarse, coarse, middle, fine, fine]
        self.gains = sum(self._sizes)

    def forward(self, fine: Tensor, previous: Features | None, gains: Tensor) -> Features:
        """From features (B, width, H / 2, W / 2), with gains (B, self.gains) near 1."""
        each = iter(gains[..., None, None].split(self._sizes, 1))
        before = iter(previous or (None,) * 3)
        fine = self.encoder(_remembered(fine, before, each), next(each))
        middle = self.middle(_remembered(self.down(fine), before, each), next(each))
        coarse = self.coarse(_remembered(self.further_down(middle), before, each), next(each))
        middle = middle + F.pixel_shuffle(self.further_up(coarse * next(each)), 2)
        fine = fine + F.pixel_shuffle(self.up(middle * next(each)), 2)
        return Features(self.decoder(fine, next(each)) * next(each), middle, coarse)


class Conv(nn.Module):
    """A convolution without a bias, which keeps the size of its input times `scale`."""

    def __init__(
        self, inputs: int, outputs: int, side: int = 3, stride: int = 1, scale: float = 1.0
    ) -> None:
        super().__init__()
        self.stride = stride
        self.padding = (side - stride) // 2
        kernel = torch.randn(outputs, inputs, side, side) * scale / (inputs * side**2) ** 0.5
        self.kernel = nn.Parameter(kernel)

    def forward(self, images: Tensor, kernel: Tensor | None = None) -> Tensor:
        """`kernel` is a part of its own, for fewer inputs or outputs."""
        kernel = self.kernel if kernel is None else kernel
        return F.conv2d(images, kernel, stride=self.stride, padding=self.padding)


class Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = Conv(width, width, scale=2**0.5)  # He et al., 2015
        self.second = Conv(width, width, scale=0.3)  # near the identity at first

    def forward(self, images: Tensor, gains: Tensor) -> Tensor:
        return self.second(self.first(images).relu_() * gains).add_(images)


_MEMORY = 0.3  # of the last call's features at a gain of 1: well below 1, or they would grow


def _remembered(new: Tensor, before: Iterator[Tensor | None], gains: Iterator[Tensor]) -> Tensor:
    old, gain = next(before), next(gains)
    return new if old is None else new.addcmul(old, gain, value=_MEMORY)


def local_mean(images: Tensor) -> Tensor:
    """Over about 12 x 12 pixels."""
    coarse = F.avg_pool2d(images, 4, ceil_mode=True)
    coarse = F.avg_pool2d(coarse, 3, 1, 1, count_include_pad=False)
    whole = F.interpolate(coarse, scale_factor=4.0, mode="bilinear")
    return whole[..., : images.shape[-2], : images.shape[-1]]
