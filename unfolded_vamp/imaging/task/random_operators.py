"""Random block matrices, Fourier masks, kernels, pixel masks and coil maps, for training.

Each kernel sums to 1, and k-space has its origin in the corner.
"""

import math

import torch
from torch import Tensor

from unfolded_vamp.experiments.random import chance, log_uniform, pick, uniform
from unfolded_vamp.imaging.operators.blocks import BlockMatrix
from unfolded_vamp.imaging.operators.masks import MaskedFourier
from unfolded_vamp.imaging.task.crops import smooth_field

_PATH_POINTS = 64
_NORMALISED = 0.85  # of the maps, whose squares then sum to 1, as ESPIRiT's do


def random_blocks(
    sides: tuple[int, int], block: int, ratio: float, generator: torch.Generator
) -> BlockMatrix:
    """One Gaussian matrix for all blocks. Its rows have about unit norm."""
    rows = max(1, round(ratio * block**2))
    return BlockMatrix(torch.randn(rows, block**2, generator=generator) / block, sides)


def random_fourier(
    sides: tuple[int, int], ratio: float, generator: torch.Generator
) -> MaskedFourier:
    """Points, radial spokes or Cartesian lines, which favour the low frequencies as in MRI.

    A real image has conjugate symmetry, so the mask has it too, and `ratio` counts real numbers.
    """
    rank = sampling_order(sides, ratio, generator)
    rank = rank.minimum(rank.flip(0, 1).roll((1, 1), (0, 1)))
    return MaskedFourier(first_share(rank, ratio))


def first_share(rank: Tensor, ratio: float) -> Tensor:
    """True for this share of the places, which have the lowest ranks."""
    return rank <= rank.flatten().kthvalue(math.ceil(ratio * rank.numel())).values


def sampling_order(sides: tuple[int, int], ratio: float, generator: torch.Generator) -> Tensor:
    """A rank for each frequency. The lowest are measured."""
    u, v = torch.meshgrid([torch.fft.fftfreq(side) for side in sides], indexing="ij")
    decay = uniform(1, 3, generator)  # the density falls as this power of the frequency
    kind = int(torch.randint(5, (), generator=generator))
    if kind < 2:
        rank = u.hypot(v) ** decay * torch.rand(sides, generator=generator)
    elif kind < 4:
        rank = _distance_to_spokes(u, v, ratio, generator)
    else:
        rank = u.abs() ** decay * torch.rand(sides[0], 1, generator=generator)
    return rank


def _distance_to_spokes(u: Tensor, v: Tensor, ratio: float, generator: torch.Generator) -> Tensor:
    """For as many evenly spaced lines through the origin as cover `ratio`."""
    spacing = math.pi / max(2, round(ratio * min(u.shape)))
    angle = (v.atan2(u) + uniform(0, spacing, generator)) % spacing - spacing / 2
    return u.hypot(v) * angle.sin().abs()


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
    """True at random pixels, or everywhere but in scratches, blots or a large hole."""
    if chance(0.7, generator):
        mask = torch.rand(sides, generator=generator) < log_uniform(0.1, 0.85, generator)
    elif chance(0.6, generator):
        field = smooth_field(sides, uniform(1.5, 5, generator), generator)
        mask = field.abs() > uniform(0.1, 0.3, generator) if chance(0.5, generator) else field < 0.9
    else:
        rows, columns = (
            (torch.linspace(0, 1, side) - uniform(0.2, 0.8, generator)).abs()
            > uniform(0.04, 0.16, generator)
            for side in sides
        )
        mask = rows[:, None] | columns
    mask[0, 0] = True  # so that it is never empty
    return mask


def colour_mask(sides: tuple[int, int], generator: torch.Generator) -> Tensor:
    """Each pixel sees only some colours: one in Bayer's pattern, or each at random."""
    mask = torch.rand(3, *sides, generator=generator) < uniform(0.2, 0.8, generator)
    if not chance(0.6, generator):
        return mask
    shifts = torch.randint(2, (2,), generator=generator)
    rows, columns = (torch.arange(side) + shift for side, shift in zip(sides, shifts, strict=True))
    return rows[:, None] % 2 + columns % 2 == torch.arange(3)[:, None, None]


def _axis(reach: float) -> Tensor:
    return torch.arange(-math.ceil(reach), math.ceil(reach) + 1).float()


def _normalised(kernel: Tensor) -> Tensor:
    return kernel / kernel.sum()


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
