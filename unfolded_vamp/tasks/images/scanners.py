"""Random coil maps and sampling patterns of MRI. k-space has its origin in the corner."""

import math

import torch
from torch import Tensor

from unfolded_vamp.tasks.images.crops import smooth_field
from unfolded_vamp.tasks.images.operators import first_share, sampling_order
from unfolded_vamp.tasks.random import chance, pick, uniform

_NORMALISED = 0.85  # of the maps, whose squares then sum to 1, as ESPIRiT's do


def coil_maps(sides: tuple[int, int], coils: int, generator: torch.Generator) -> Tensor:
    """Of coils on a ring around the image. Each one's field falls and turns with the distance."""
    if coils == 1:
        return torch.ones(1, *sides, dtype=torch.complex64)
    rows, columns = (torch.linspace(-1, 1, side) for side in sides)
    places = torch.arange(coils) + uniform(0, 1, generator)
    angles = 2 * math.pi * (places + 0.15 * torch.randn(coils, generator=generator)) / coils
    centres = torch.polar(torch.tensor(uniform(1.5, 2.2, generator)), angles)
    offsets = (
        torch.complex(*torch.broadcast_tensors(rows[:, None], columns)) - centres[:, None, None]
    )
    phases = pick((1, 2), generator) * offsets.angle()
    phases += uniform(0, 0.8, generator) * smooth_field(phases.shape, max(sides) / 5, generator)
    maps = torch.polar(offsets.abs() ** -uniform(1, 3, generator), -phases)
    norms = maps.norm(dim=0)
    return maps / (norms if chance(_NORMALISED, generator) else (norms * norms.mean()).sqrt())


def body(sides: tuple[int, int], generator: torch.Generator) -> Tensor:
    """True within an ellipse."""
    u, v = (torch.linspace(-1, 1, side) / uniform(0.85, 1.3, generator) for side in sides)
    return u[:, None].hypot(v) < 1


def kspace_mask(sides: tuple[int, int], acceleration: float, generator: torch.Generator) -> Tensor:
    """Lines or points, with a fully sampled centre. About 1 / acceleration of it is True."""
    kind = pick(
        (_random_lines, _random_lines, _even_lines, _spread_points, _dense_centre), generator
    )
    if chance(0.5, generator):
        return kind(sides, acceleration, generator)
    return kind(sides[::-1], acceleration, generator).T


def _random_lines(
    sides: tuple[int, int], acceleration: float, generator: torch.Generator
) -> Tensor:
    """A third of them in the centre, as in fastMRI, or somewhat fewer or more."""
    frequency = torch.fft.fftfreq(sides[1]).abs()
    is_outside = frequency > uniform(0.11, 0.22, generator) / acceleration
    rank = torch.rand(sides[1], generator=generator) * frequency ** pick((0, 0, 1), generator)
    return first_share(rank * is_outside, 1 / acceleration).expand(sides)


def _even_lines(sides: tuple[int, int], acceleration: float, generator: torch.Generator) -> Tensor:
    line = (torch.fft.fftfreq(sides[1]) * sides[1]).round()
    step = max(2, round(0.75 * acceleration))
    is_central = line.abs() <= uniform(0.025, 0.07, generator) * sides[1]
    return ((line % step == pick(range(step), generator)) | is_central).expand(sides)


def _spread_points(
    sides: tuple[int, int], acceleration: float, generator: torch.Generator
) -> Tensor:
    """Points that keep apart, as on a Poisson disc. High-passed noise has such minima."""
    noise = torch.rand(1, *sides, generator=generator)
    rank = (noise - torch.nn.functional.avg_pool2d(noise, 3, 1, 1, count_include_pad=False))[0]
    rank = rank.flatten().argsort().argsort().view(sides) + 1.0
    u, v = (torch.fft.fftfreq(side).abs() for side in sides)
    radius = u[:, None].hypot(v)
    rank *= (0.1 + radius) ** uniform(0, 2, generator)
    rank *= u[:, None].maximum(v) > uniform(0.03, 0.07, generator)
    if chance(0.5, generator):  # scanners often leave out the corners
        rank[radius > 0.5] = math.inf
    return first_share(rank, 1 / acceleration)


def _dense_centre(
    sides: tuple[int, int], acceleration: float, generator: torch.Generator
) -> Tensor:
    return first_share(sampling_order(sides, 1 / acceleration, generator), 1 / acceleration)
