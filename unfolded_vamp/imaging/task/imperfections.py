"""How real measurements differ from A x plus white noise.

A network that only sees data made by its own operator learns to sharpen that operator's errors.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from unfolded_vamp.experiments.random import chance, log_uniform, uniform
from unfolded_vamp.imaging.task.crops import smooth_field

FINENESS = 2  # samples along each side of a pixel, in the object that a CT scanner sees
_WIDTH_ERROR = 0.03  # the standard deviation of a kernel's size, as fitted to a bead or an edge
_MAP_ERRORS = (0.003, 0.03)  # of coil maps. ESPIRiT leaves about 0.01
_ANGLE_ERROR = 0.05  # degrees
_AXIS_ERROR = 0.04  # detectors, to which an axis of rotation can be found
_COUNTED = 0.75  # of uneven noise is that of photons. The rest varies smoothly over y


def other_kernel(kernel: Tensor, generator: torch.Generator) -> Tensor:
    """A little larger or smaller, and not quite alike along both axes."""
    common, *own = _WIDTH_ERROR * torch.randn(3, generator=generator)
    stretch = torch.diag((common + torch.stack(own) / 2).exp())
    grid = F.affine_grid(F.pad(stretch, (0, 1))[None], [1, 1, *kernel.shape], align_corners=False)
    other = F.grid_sample(kernel[None, None].float(), grid, "bicubic", align_corners=False)[0, 0]
    return other / other.sum()


def other_maps(maps: Tensor, generator: torch.Generator) -> Tensor:
    width = max(maps.shape[1:]) * log_uniform(0.03, 0.2, generator)
    error = torch.complex(*smooth_field((2, *maps.shape), width, generator))
    return maps * (1 + log_uniform(*_MAP_ERRORS, generator) * error)


def line_integrals(
    fine: Tensor, angles: Tensor, detectors: int, generator: torch.Generator
) -> Tensor:
    """Flat sinograms of objects (S, 1, ·, ·) on the finer grid, from a slightly shaky scanner.

    Each detector takes all that lies between its two edges (De Man and Basu, 2004).
    """
    side = fine.shape[-1] // FINENESS
    radians = (angles + _ANGLE_ERROR * torch.randn(len(angles), generator=generator)).deg2rad()
    edges = torch.arange(detectors + 1) - 0.5 - detectors // 2
    edges = edges + _AXIS_ERROR * torch.randn((), generator=generator)
    first = -0.5 - side // 2  # where the object begins, in pixels from the axis
    lines = first + (torch.arange(fine.shape[-1])[:, None] + 0.5) / FINENESS
    # The mass of each row up to each column, and of each column up to each row.
    masses = [F.pad(each.cumsum(-1), (1, 0)) for each in (fine[:, 0], fine[:, 0].mT)]
    views = []
    for angle in radians.tolist():
        slopes = (math.cos(angle), -math.sin(angle))  # of the detector, along a row and a column
        axis = int(abs(slopes[1]) > abs(slopes[0]))
        places = ((edges - slopes[1 - axis] * lines) / slopes[axis] - first) * FINENESS
        places = places.clamp(0, fine.shape[-1] - 1e-3)
        below = places.long().expand(len(fine), -1, -1)
        low, high = (masses[axis].gather(-1, below + step) for step in (0, 1))
        views.append(math.copysign(1, slopes[axis]) * low.lerp(high, places.frac()).diff().sum(1))
    return torch.stack(views, -1).flatten(1) / FINENESS**2


def with_uneven_noise(
    clean: Tensor, noise_var: float, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """y for signals (S, M) that are not negative, and the mean variance of each one's noise."""
    if chance(_COUNTED, generator):
        photon = noise_var / clean.mean().clamp_min(1e-12) + 1e-12
        expected = clean.clamp_min(0).double() / photon
        y = photon * torch.poisson(expected, generator)
        return y.to(clean), photon * clean.clamp_min(0).mean(-1)
    field = smooth_field((len(clean), 1, clean.shape[1]), clean.shape[1] / 8, generator)[:, 0]
    variances = (uniform(0.5, 2, generator) * field).softmax(-1) * clean.shape[1] * noise_var
    noise = variances.sqrt() * torch.randn(clean.shape, generator=generator)
    return clean + noise, variances.mean(-1)
