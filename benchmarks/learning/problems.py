"""Nine problems with coherent columns or few rows, and channels whose paths lie off the grid."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from unfolded_vamp.core.tensors import power
from unfolded_vamp.experiments.random import correlate_columns


class Problem(NamedTuple):
    matrix: Callable[[Generator], Tensor]
    s: int
    snr_db: float
    snapshots: int = 1


class Case(NamedTuple):
    """x is (groups, snapshots, N), and y is (groups, snapshots, M)."""

    A: Tensor
    y: Tensor
    x: Tensor
    noise_var: float


def array(antennas: int, beams: int) -> Tensor:
    cycles = torch.outer(torch.arange(antennas), torch.arange(beams)) / beams
    return torch.polar(torch.ones_like(cycles), math.tau * cycles)


def _hybrid(pilots: int, beams: int, generator: Generator) -> Tensor:
    """Phase shifters behind an array of 32 antennas."""
    shifters = torch.randn(pilots, 32, dtype=torch.complex64, generator=generator).sgn()
    return shifters @ array(32, beams)


def _correlated(generator: Generator) -> Tensor:
    A = torch.randn(32, 96, generator=generator)
    correlate_columns(A, 0.9)
    return A


def _blur(generator: Generator) -> Tensor:
    distances = torch.cdist(torch.linspace(0, 63, 32)[:, None], torch.arange(64.0)[:, None])
    return (-distances.square() / 8).exp()


def _pools(generator: Generator) -> Tensor:
    """A sample is in a fifth of the pools, and in at least one."""
    draws = torch.rand(28, 96, generator=generator)
    return ((draws < 0.2) | (draws == draws.amin(0))).float()


PROBLEMS = {
    "few measurements": Problem(lambda g: torch.randn(28, 96, generator=g), 7, 30),
    "correlated columns": Problem(_correlated, 5, 30),
    "blur": Problem(_blur, 3, 30),
    "directions": Problem(lambda g: array(16, 64), 3, 20),
    "pools": Problem(_pools, 5, 25),
    "mmWave": Problem(lambda g: _hybrid(20, 128, g), 3, 15),
    "mmWave, 8 subcarriers": Problem(lambda g: _hybrid(12, 96, g), 4, 10, 8),
    "directions, 10 snapshots": Problem(lambda g: array(12, 60), 4, 10, 10),
    "activity, 8 antennas": Problem(
        lambda g: torch.randn(20, 100, dtype=torch.complex64, generator=g), 12, 10, 8
    ),
}


def drawn(problem: Problem, A: Tensor, groups: int, generator: Generator) -> Case:
    """Non-zeros of variance 1, under columns of the mean energy 1."""
    M, N = A.shape
    A = A / power(A).sum(0).mean().sqrt()
    ranks = torch.rand(groups, 1, N, generator=generator).argsort(-1)
    x = torch.randn(groups, problem.snapshots, N, dtype=A.dtype, generator=generator)
    return measured(
        A, x * (ranks < problem.s), problem.s / M / 10 ** (problem.snr_db / 10), generator
    )


def measured(A: Tensor, x: Tensor, noise_var: float, generator: Generator) -> Case:
    noise = torch.randn(*x.shape[:2], len(A), dtype=A.dtype, generator=generator)
    return Case(A, x @ A.T + noise_var**0.5 * noise, x, noise_var)


def off_grid_channels(count: int, generator: Generator) -> Tensor:
    """For 32 antennas: three scatterers of falling strength, each with eight rays around it."""
    centres = 0.85 * (2 * torch.rand(count, 3, 1, generator=generator) - 1)
    sines = (centres + 0.015 * torch.randn(count, 3, 8, generator=generator)).flatten(1)
    gains = torch.randn(count, 3, 8, dtype=torch.complex64, generator=generator)
    gains = (gains * torch.tensor([1, 0.5, 0.3])[:, None]).flatten(1)
    phases = math.pi * sines[..., None] * torch.arange(32)
    return (gains[:, None] @ torch.polar(torch.ones_like(phases), phases))[:, 0]


def tuned(module: Any, validation: Case, s: int) -> Callable[[Case], Tensor]:
    def estimate(case: Case, **settings: Any) -> Tensor:
        A, y, _, noise_var = case
        return module.estimate(A[None], y.flatten(0, 1)[None], noise_var, y.shape[1], **settings)

    tried = module.candidates(*validation.A.shape, s, validation.noise_var)
    x = validation.x.flatten(0, 1)
    best = min(tried, key=lambda each: float(power(estimate(validation, **each) - x).sum()))
    return partial(estimate, **best)
