"""Random kernels and masks of cameras. Each kernel sums to 1."""

import math

import torch
from torch import Tensor

from unfolded_vamp.core.tensors import scattered
from unfolded_vamp.operators.base import Operator
from unfolded_vamp.tasks.images.crops import smooth_field
from unfolded_vamp.tasks.random import chance, log_uniform, uniform

_PATH_POINTS = 64


def gaussian_kernel(generator: torch.Generator, width: float | None = None) -> Tensor:
    """With this standard deviation in pixels, or a random one. Some are longer than wide."""
    width = width or log_uniform(0.7, 3, generator)
    narrow = width * (uniform(0.4, 1, generator) if chance(0.3, generator) else 1)
    angle = uniform(0, math.pi, generator)
    axis = _axis(3.5 * width)
    u = math.cos(angle) * axis[:, None] + math.sin(angle) * axis
    v = math.cos(angle) * axis - math.sin(angle) * axis[:, None]
    return _normalised((-((u / width) ** 2 + (v / narrow) ** 2) / 2).exp())


def motion_kernel(generator: torch.Generator, length: float | None = None) -> Tensor:
    """Of a camera that moves along a straight or a shaky path of this many pixels."""
    length = length or uniform(4, 24, generator)
    turns = uniform(0, 0.4, generator) * torch.randn(_PATH_POINTS, generator=generator)
    heading = uniform(0, 2 * math.pi, generator) + turns.cumsum(0)
    path = torch.stack([heading.cos(), heading.sin()]).cumsum(1) * length / _PATH_POINTS
    path -= path.mean(1, keepdim=True)
    offsets = path[..., None] - _axis(float(path.abs().max()) + 1)
    rows, columns = (-((offsets / uniform(0.3, 0.7, generator)) ** 2) / 2).exp()
    return _normalised(rows.T @ columns)


def disc_kernel(generator: torch.Generator) -> Tensor:
    """Of a lens that is out of focus."""
    radius = uniform(1, 5, generator)
    axis = _axis(radius)
    return _normalised((radius + 0.5 - axis[:, None].hypot(axis)).clamp(0, 1))


def cubic_kernel(factor: int) -> Tensor:
    """Keys' (1981), with which most software shrinks an image."""
    t = _axis(2 * factor - 1).abs() / factor
    line = torch.where(t <= 1, (1.5 * t - 2.5) * t**2 + 1, ((2.5 - t / 2) * t - 4) * t + 2)
    return _normalised(line[:, None] * line)


def within(kernel: Tensor, sides: tuple[int, int]) -> Tensor:
    """The middle of a square kernel, if all of it is wider than the image."""
    cut = max(0, len(kernel) - min(sides) + 1) // 2
    return _normalised(kernel[cut : len(kernel) - cut, cut : len(kernel) - cut])


def pixel_mask(sides: tuple[int, int], generator: torch.Generator) -> Tensor:
    """True at random pixels, or everywhere but in scratches and small holes."""
    if chance(0.8, generator):
        mask = torch.rand(sides, generator=generator) < log_uniform(0.1, 0.85, generator)
    else:
        field = smooth_field(sides, uniform(1.5, 5, generator), generator)
        mask = field.abs() > uniform(0.1, 0.3, generator) if chance(0.5, generator) else field < 0.9
    mask[0, 0] = True  # so that it is never empty
    return mask


class ColourFilter(Operator):
    """Each pixel sees only some colours: one in Bayer's pattern, or each at random."""

    def __init__(self, sides: tuple[int, int], generator: torch.Generator) -> None:
        mask = torch.rand(3, *sides, generator=generator) < uniform(0.2, 0.8, generator)
        if chance(0.6, generator):
            shifts = torch.randint(2, (2,), generator=generator)
            rows, columns = (
                torch.arange(side) + shift for side, shift in zip(sides, shifts, strict=True)
            )
            mask = rows[:, None] % 2 + columns % 2 == torch.arange(3)[:, None, None]
        self.places = mask.flatten().nonzero()[:, 0]
        self.image_shape = (3, *sides)
        super().__init__((len(self.places), mask.numel()))

    def forward(self, x: Tensor) -> Tensor:
        return x[..., self.places]

    def adjoint(self, y: Tensor) -> Tensor:
        return scattered(y, self.places, self.shape[1])


def _axis(reach: float) -> Tensor:
    return torch.arange(-math.ceil(reach), math.ceil(reach) + 1).float()


def _normalised(kernel: Tensor) -> Tensor:
    return kernel / kernel.sum()
