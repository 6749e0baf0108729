"""Random operators for training on images: block matrices, and three kinds of Fourier mask."""

import math

import torch
from torch import Tensor

from unfolded_vamp.operators.blocks import BlockMatrix
from unfolded_vamp.operators.imaging import MaskedFourier
from unfolded_vamp.tasks.random import uniform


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
