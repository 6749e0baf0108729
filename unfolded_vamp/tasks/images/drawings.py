"""Random drawings, in the manner of the dead-leaves model (Lee, Mumford and Huang, 2001).

They bring what a few photographs lack: sharp edges, flat regions as in phantoms, and stripes.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from unfolded_vamp.tasks.random import chance, log_uniform, uniform

_SHAPES = (6, 40)
_RADII = (0.02, 0.6)  # of the longer side
_PERIODS = (2.5, 14.0)  # of stripes, in pixels
_PHANTOMS = 0.3  # of the drawings, which have flat shapes on black
_STRIPED = 0.3  # of the shapes of the others


def random_drawing(sides: Sequence[int], generator: torch.Generator, in_colour: bool) -> Tensor:
    """Ellipses and rectangles that cover each other, as (1 or 3, H, W) from 0 to 1."""
    rows, columns = (torch.arange(side).float() for side in sides)
    is_phantom = chance(_PHANTOMS, generator)
    softness = uniform(0.7, 1.8, generator)  # the width of an edge, in pixels
    image = torch.zeros(3 if in_colour else 1, *sides)
    image += 0 if is_phantom else uniform(0, 1, generator)
    count = round(log_uniform(*_SHAPES, generator))
    radii = [log_uniform(*_RADII, generator) * max(sides) for _ in range(count)]
    for radius in sorted(radii, reverse=True):
        angle = uniform(0, math.pi, generator)
        down = rows[:, None] - uniform(0.1, 0.9, generator) * sides[0]
        right = columns - uniform(0.1, 0.9, generator) * sides[1]
        u = math.cos(angle) * down + math.sin(angle) * right
        v = math.cos(angle) * right - math.sin(angle) * down
        inside = _depth(u, v, radius, generator).div(softness).add(0.5).clamp(0, 1)
        level = uniform(0, 1, generator) + 0.1 * torch.randn(len(image), 1, 1, generator=generator)
        fill = level if is_phantom else level + _texture(u / radius, v, generator)
        image = image + inside * (fill.clamp(0.02, 1) - image)
    return image


def _depth(u: Tensor, v: Tensor, radius: float, generator: torch.Generator) -> Tensor:
    """About how many pixels each place lies within a random shape."""
    narrow = radius * log_uniform(0.15, 1, generator)
    if chance(0.4, generator):
        return (radius - u.abs()).minimum(narrow - v.abs())
    extent = (u / radius).hypot(v / narrow) + 1e-6
    return (1 - extent) * extent / ((u / radius**2).hypot(v / narrow**2) + 1e-9)


def _texture(along: Tensor, across: Tensor, generator: torch.Generator) -> Tensor:
    """A shading, and at times bent stripes. `along` is in radii, and `across` in pixels."""
    shading = uniform(-0.2, 0.2, generator) * along
    if not chance(_STRIPED, generator):
        return shading
    place = across + uniform(-8, 8, generator) * along**2
    waves = (2 * math.pi / log_uniform(*_PERIODS, generator) * place).sin()
    return shading + uniform(0.04, 0.3, generator) * waves
