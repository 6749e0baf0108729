"""Kinds of matrices that people measure with. Each function draws its own parameters."""

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from unfolded_vamp.experiments.random import chance, correlate_columns, log_uniform, pick, uniform

Family = Callable[[int, int, torch.dtype, Generator], Tensor]
_KERNELS: list[Callable[[Tensor], Tensor]] = [
    lambda t: (-(t**2) / 2).exp(),  # a Gaussian blur, twice as often as the others
    lambda t: (-(t**2) / 2).exp(),
    lambda t: (1 - t**2) * (-(t**2) / 2).exp(),  # Ricker's wavelet, of seismics
    lambda t: (t / 2).sinc(),  # a low-pass
    lambda t: (-t.abs() / 4).exp() * (t >= -0.5),  # a decay, as of a calcium indicator
    lambda t: 1 / (1 + t**2),  # a Lorentzian line
    lambda t: (2 * t).cos() * (-(t**2) / 6).exp(),  # an ultrasonic pulse
]


def independent(M: int, N: int, dtype: torch.dtype, generator: Generator) -> Tensor:
    """Gaussian entries, signs or phases, perhaps with a mean."""
    A = torch.randn(M, N, dtype=dtype, generator=generator)
    A = A.sgn() if chance(0.3, generator) else A
    return A + uniform(0, 2, generator) * chance(0.1, generator)


def correlated(M: int, N: int, dtype: torch.dtype, generator: Generator) -> Tensor:
    A = torch.randn(M, N, dtype=dtype, generator=generator)
    correlate_columns(A, 1 - log_uniform(0.02, 0.6, generator))
    return A


def conditioned(M: int, N: int, dtype: torch.dtype, generator: Generator) -> Tensor:
    """A geometric spectrum."""
    A = torch.randn(M, N, dtype=dtype, generator=generator)
    return A * torch.logspace(0, -uniform(0.5, 3, generator), M)[:, None]


def clustered(M: int, N: int, dtype: torch.dtype, generator: Generator) -> Tensor:
    """Groups of similar columns in no order, like the features of a regression."""
    count = max(2, round(N / log_uniform(2, 12, generator)))
    centres = torch.randn(M, count, dtype=dtype, generator=generator)
    own = torch.randn(M, N, dtype=dtype, generator=generator)
    members = torch.randint(count, (N,), generator=generator)
    return centres[:, members] + log_uniform(0.15, 1.2, generator) * own


def pools(M: int, N: int, dtype: torch.dtype, generator: Generator) -> Tensor:
    """Pooled tests, or sparse spreading codes. Each column takes part in at least one row."""
    A = (torch.rand(M, N, generator=generator) < log_uniform(0.08, 0.5, generator)).to(dtype)
    A[torch.randint(M, (N,), generator=generator), torch.arange(N)] = 1
    if dtype.is_complex or chance(0.15, generator):
        return A * torch.randn(M, N, dtype=dtype, generator=generator).sgn()
    return A


def convolution(M: int, N: int, dtype: torch.dtype, generator: Generator) -> Tensor:
    """A kernel of about the width of the samples' spacing, or of a few entries."""
    places = torch.linspace(0, N - 1, M)
    if chance(0.25, generator):
        places = places + N / M * (torch.rand(M, generator=generator) - 0.5)
    width = uniform(0.5, 1.3, generator) * max(N / M, uniform(1, 2.2, generator))
    offsets = (places[:, None] - torch.arange(N)) / width
    A = pick(_KERNELS, generator)(offsets).to(dtype)
    return A * (1j * uniform(0, 2, generator) * offsets).exp() if dtype.is_complex else A


def array(M: int, N: int, dtype: torch.dtype, generator: Generator) -> Tensor:
    """The steering vectors of a uniform or thinned array, or the samples of sinusoids."""
    places = torch.arange(M, dtype=torch.float32)
    if chance(0.4, generator):
        aperture = max(M, round(log_uniform(M, max(M, N), generator)))
        places = torch.randperm(aperture, generator=generator)[:M].float()
    grid = torch.arange(N) / N
    if dtype.is_complex and chance(0.2, generator):  # uniform in the angle, and not in its sine
        grid = (2.4 * (grid - 0.5)).sin() / 2
    return _waves(places, grid, dtype)


def beams(M: int, N: int, dtype: torch.dtype, generator: Generator) -> Tensor:
    """Random combinations of an array's antennas, with an oversampled grid of beams."""
    antennas = max(M, round(N / uniform(1, 4.5, generator)))
    combiners = torch.randn(M, antennas, dtype=dtype, generator=generator).sgn()
    return combiners @ _waves(torch.arange(antennas).float(), torch.arange(N) / N, dtype)


def planar(M: int, N: int, dtype: torch.dtype, generator: Generator) -> Tensor:
    """A blur in two dimensions, or if complex a planar array."""
    side = math.ceil(math.sqrt(N))
    grid = torch.cartesian_prod(torch.arange(side), torch.arange(side))[:N] / side
    rows = math.ceil(math.sqrt(M))
    places = torch.cartesian_prod(torch.arange(rows), torch.arange(rows)).float()
    places = places[torch.randperm(len(places), generator=generator)[:M]]
    if dtype.is_complex:
        return (2j * math.pi * uniform(1, 1.5, generator) * (places @ grid.T)).exp()
    width = uniform(0.45, 0.9, generator) / min(rows, side)
    return (-(torch.cdist((places + 0.5) / rows, grid + 0.5 / side) / width).square() / 2).exp()


def spectra(M: int, N: int, dtype: torch.dtype, generator: Generator) -> Tensor:
    """A library of positive spectra, each with a few smooth bands."""
    centres, sizes = torch.rand(2, pick((2, 4, 8), generator), 1, N, generator=generator)
    offsets = (torch.arange(M)[:, None] - M * centres) / log_uniform(0.6, 2.5, generator)
    return ((0.2 + sizes) * (-(offsets**2) / 2).exp()).sum(0).to(dtype)


def _waves(places: Tensor, grid: Tensor, dtype: torch.dtype) -> Tensor:
    if dtype.is_complex:
        return (2j * math.pi * places[:, None] * grid).exp()
    return (math.pi * (places[:, None] + 0.5) * grid).cos()


# A family stands here as often as it is to be drawn.
_COMMON = [independent, independent, correlated, conditioned, clustered, pools, convolution, planar]
REAL: list[Family] = [*_COMMON, *[convolution] * 3, correlated, pools, array, beams, spectra]
COMPLEX: list[Family] = [*_COMMON, independent, *[array] * 4, *[beams] * 4]


def any_matrix(M: int, N: int, dtype: torch.dtype, generator: Generator) -> Tensor:
    """One of any family, at times with uneven columns. Their mean energy is 1."""
    A = pick(COMPLEX if dtype.is_complex else REAL, generator)(M, N, dtype, generator)
    A = A * (A.abs() > 1e-8)  # denormal numbers would slow every product down
    if chance(0.25, generator):
        A = A * log_uniform(0.03, 1, generator) ** torch.rand(N, generator=generator)
    return A * math.sqrt(N) / A.norm()
