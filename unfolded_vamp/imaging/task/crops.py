"""Training images: random crops of photographs and scans, and random drawings.

The crops are varied, so that a few photographs go a long way.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from unfolded_vamp.experiments.random import chance, log_uniform, uniform

_MOST_SHRINKING = 3.0  # shrunk photographs are sharper, and have more detail in each crop
_GAMMAS = (0.6, 1.6)
_NEGATIVES = 0.25  # of the crops. They add variety, but real images are not symmetric in sign
_ON_BLACK = 0.15  # of the crops, since scans and padded images have a black border
_CANDIDATES = 2  # windows, of which the busier is taken. Sky and blur teach little
_FIELD_OF_VIEW = 1.1  # times the longer side of a scan, which leaves it a margin
_TILTED = 0.3  # of the scans
_OTHER_CONTRAST = 0.2  # of the scans
_TISSUES = 3
_SHAPES = (6, 40)
_RADII = (0.02, 0.6)  # of the longer side
_PERIODS = (2.5, 14.0)  # of stripes, in pixels
_PHANTOMS = 0.3  # of the drawings, which have flat shapes on black
_STRIPED = 0.3  # of the shapes of the others
_POINTS = (0.001, 0.02)  # per pixel, from a sparse field to a crowded one
_DECADES = 3.5  # between the brightest point and the faintest, at most
_SKIES = (1e-5, 0.03)  # of the brightest point
_SPREAD = _NEBULAE = 0.3  # of the fields of points


def random_crop(
    image: Tensor, sides: Sequence[int], generator: torch.Generator, in_colour: bool = False
) -> Tensor:
    """A part (1 or 3, H, W) of a photograph (C, H, W), which has values from 0 to 1."""
    side = max(sides)
    # A third of the crops keep their pixels, and a third are rotated before they shrink.
    kind = int(torch.randint(3, (), generator=generator))
    scale = log_uniform(1.2, _MOST_SHRINKING, generator) if kind else 1.0
    margin = math.sqrt(2) if kind == 2 else 1.0
    length = min(*image.shape[1:], round(side * scale * margin))
    windows = [_window(image, length, generator) for _ in range(_CANDIDATES)]
    window = max(windows, key=lambda each: float(each[0, ::4, ::4].float().diff().abs().mean()))
    if in_colour:
        crop = window.float().expand(3, -1, -1)[torch.randperm(3, generator=generator)]
    else:
        weights = torch.rand(len(image), 1, 1, generator=generator).square() + 1e-3
        crop = (window.float() * weights / weights.sum()).sum(0, keepdim=True)
    if kind == 2:
        crop = _rotated(crop, uniform(0, math.pi / 2, generator), max(1, round(length / margin)))
    crop = _varied(crop, side, generator)
    if chance(_NEGATIVES, generator):
        crop = 1 - crop
    if chance(_ON_BLACK, generator):
        crop = crop * _random_window(side, generator)
    return crop[:, : sides[0], : sides[1]]


def random_scan(image: Tensor, sides: Sequence[int], generator: torch.Generator) -> Tensor:
    """A part (1, H, W) of a scan, or all of it on its black background."""
    side = max(sides)
    whole = round(_FIELD_OF_VIEW * max(image.shape[1:]))
    rows, columns = (whole - each for each in image.shape[1:])
    image = F.pad(image[:1], (columns // 2, columns - columns // 2, rows // 2, rows - rows // 2))
    length = min(whole, round(log_uniform(min(side, whole), _FIELD_OF_VIEW * whole, generator)))
    windows = [_window(image, length, generator).float() for _ in range(_CANDIDATES)]
    crop = max(windows, key=lambda each: float(each.mean()))
    if chance(_TILTED, generator):
        crop = _rotated(crop, uniform(-0.5, 0.5, generator), length)
    crop = _varied(crop, side, generator)
    if chance(_OTHER_CONTRAST, generator):
        crop = _in_other_contrast(crop, generator)
    return crop[:, : sides[0], : sides[1]]


def with_phase(images: Tensor, generator: torch.Generator) -> Tensor:
    """Complex images as in MRI. The phase follows the field, and in part the tissue."""
    sides = images.shape[-2:]
    field = smooth_field(images.shape, uniform(0.08, 0.3, generator) * max(sides), generator)
    ripples = smooth_field(images.shape, uniform(1, 6, generator), generator)
    phase = uniform(0, 2 * math.pi, generator) + uniform(0, 2, generator) * field
    phase += uniform(-1, 1, generator) * images + log_uniform(0.005, 0.4, generator) * ripples
    return torch.polar(images, phase)


def smooth_field(shape: Sequence[int], width: float, generator: torch.Generator) -> Tensor:
    """Random images of unit power, which vary over `width` pixels. They are not periodic."""
    rows, columns = shape[-2:]
    spacing = 2.5 * width  # of random values, whose interpolation is about as smooth
    grid = [2 + round(side / spacing) for side in (rows, columns)]
    values = torch.randn(1, math.prod(shape[:-2]), *grid, generator=generator)
    return F.interpolate(values, (rows, columns), mode="bicubic").view(*shape)


def _window(image: Tensor, length: int, generator: torch.Generator) -> Tensor:
    top, left = (
        int(torch.randint(each - length + 1, (), generator=generator)) for each in image.shape[1:]
    )
    return image[:, top : top + length, left : left + length]


def _varied(square: Tensor, side: int, generator: torch.Generator) -> Tensor:
    """With this side, and a random gamma and orientation."""
    if square.shape[-1] != side:
        square = F.interpolate(square[None], (side, side), mode="bicubic", antialias=True)[0]
    square = square.clamp(0, 1) ** log_uniform(*_GAMMAS, generator)
    flips = torch.rand(3, generator=generator) < 0.5
    square = square.flip([axis for axis in (1, 2) if flips[axis - 1]])
    return square.mT if flips[2] else square


def _in_other_contrast(scan: Tensor, generator: torch.Generator) -> Tensor:
    """Tissues get new grey levels, as under another sequence. Black stays black."""
    levels = torch.rand(_TISSUES + 1, generator=generator) * 0.8 + 0.2
    levels[0] = 0
    place = scan / scan.max().clamp_min(1e-3) * _TISSUES
    below = place.long().clamp_max(_TISSUES - 1)
    return levels[below].lerp(levels[below + 1], place - below)


def _random_window(side: int, generator: torch.Generator) -> Tensor:
    """An ellipse or a rectangle that covers the middle of the crop."""
    axis = torch.linspace(-1, 1, side)
    u, v = ((axis - uniform(-0.6, 0.6, generator)) / uniform(0.8, 1.5, generator) for _ in "uv")
    if uniform(0, 1, generator) < 0.5:
        return (u.abs() < 1)[:, None] & (v.abs() < 1)
    return ((1 - u[:, None].hypot(v)) * side / 4).clamp(0, 1)  # its edge is some two pixels wide


def _rotated(square: Tensor, angle: float, side: int) -> Tensor:
    """The middle of the rotated square (C, L, L), with `side` pixels of the same size."""
    cos, sin = math.cos(angle), math.sin(angle)
    matrix = side / square.shape[-1] * torch.tensor([[[cos, -sin, 0], [sin, cos, 0]]])
    grid = F.affine_grid(matrix, [1, 1, side, side], align_corners=False)
    return F.grid_sample(square[None], grid, "bicubic", "reflection", align_corners=False)[0]


# Random drawings, in the manner of the dead-leaves model (Lee, Mumford and Huang, 2001).
#
# They bring what a few photographs lack: sharp edges, flat regions as in phantoms, and stripes.


def random_drawing(
    sides: Sequence[int], generator: torch.Generator, in_colour: bool, phantoms: float = _PHANTOMS
) -> Tensor:
    """Ellipses and rectangles that cover each other, as (1 or 3, H, W) from 0 to 1."""
    rows, columns = (torch.arange(side).float() for side in sides)
    is_phantom = chance(phantoms, generator)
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


def random_points(sides: Sequence[int], generator: torch.Generator) -> Tensor:
    """Stars or beads on a background, as (1, H, W) from 0 to 1."""
    count = round(log_uniform(*_POINTS, generator) * math.prod(sides)) + 1
    fluxes = 10 ** (-uniform(0.3, _DECADES, generator) * torch.rand(count, generator=generator))
    image = torch.zeros(math.prod(sides))
    image.index_add_(0, torch.randint(len(image), (count,), generator=generator), fluxes)
    image = image.view(1, *sides)
    if chance(_SPREAD, generator):  # points that lie between pixels share their light
        down, along = (torch.rand(2, 1, *sides, generator=generator) - 0.3).clamp_min(0)
        image = image * (1 - down) + (image * down).roll(1, 1)
        image = image * (1 - along) + (image * along).roll(1, 2)
    sky = log_uniform(*_SKIES, generator)
    if chance(_NEBULAE, generator):
        glow = smooth_field(image.shape, log_uniform(2, 20, generator), generator).relu().square()
        image = image + log_uniform(1e-3, 0.03, generator) * glow
    return (image + sky) / (image.max() + sky)
