"""Random crops of images, varied so that a few photographs go a long way."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from unfolded_vamp.tasks.random import log_uniform, uniform

_MOST_SHRINKING = 3.0  # shrunk photographs are sharper, and have more detail in each crop
_GAMMAS = (0.6, 1.6)
_NEGATIVES = 0.25  # of the crops. They add variety, but real images are not symmetric in sign
_ON_BLACK = 0.15  # of the crops, since scans and padded images have a black border


def random_crop(image: Tensor, side: int, generator: torch.Generator) -> Tensor:
    """A grey square from `image` (C, H, W), which has values from 0 to 1."""
    room = min(image.shape[1:])
    # A third of the crops keep their pixels, and a third are rotated before they shrink.
    kind = int(torch.randint(3, (), generator=generator))
    scale = log_uniform(1.2, _MOST_SHRINKING, generator) if kind else 1.0
    margin = math.sqrt(2) if kind == 2 else 1.0
    length = min(room, round(side * scale * margin))
    top, left = (
        int(torch.randint(each - length + 1, (), generator=generator)) for each in image.shape[1:]
    )
    weights = torch.rand(len(image), 1, 1, generator=generator).square() + 1e-3
    window = image[:, top : top + length, left : left + length].float()
    crop = (window * weights / weights.sum()).sum(0)[None, None]
    if kind == 2:
        crop = _rotated(crop, uniform(0, math.pi / 2, generator), max(1, round(length / margin)))
    if crop.shape[-1] != side:
        crop = F.interpolate(crop, (side, side), mode="bicubic", antialias=True)
    crop = crop[0, 0].clamp(0, 1) ** log_uniform(*_GAMMAS, generator)
    flips = torch.rand(3, generator=generator) < 0.5
    crop = crop.flip([axis for axis in (0, 1) if flips[axis]])
    crop = crop.T if flips[2] else crop
    if uniform(0, 1, generator) < _NEGATIVES:
        crop = 1 - crop
    if uniform(0, 1, generator) < _ON_BLACK:
        crop = crop * _random_window(side, generator)
    return crop


def _random_window(side: int, generator: torch.Generator) -> Tensor:
    """An ellipse or a rectangle that covers the middle of the crop."""
    axis = torch.linspace(-1, 1, side)
    u, v = ((axis - uniform(-0.6, 0.6, generator)) / uniform(0.8, 1.5, generator) for _ in "uv")
    if uniform(0, 1, generator) < 0.5:
        return (u.abs() < 1)[:, None] & (v.abs() < 1)
    return ((1 - u[:, None].hypot(v)) * side / 4).clamp(0, 1)  # its edge is some two pixels wide


def _rotated(square: Tensor, angle: float, side: int) -> Tensor:
    """The middle of the rotated square (1, 1, L, L), with `side` pixels of the same size."""
    cos, sin = math.cos(angle), math.sin(angle)
    matrix = side / square.shape[-1] * torch.tensor([[[cos, -sin, 0], [sin, cos, 0]]])
    grid = F.affine_grid(matrix, [1, 1, side, side], align_corners=False)
    return F.grid_sample(square, grid, "bicubic", "reflection", align_corners=False)
