"""Kinds of sparse signals, as G groups of L snapshots that share a support: (G, L, N)."""

from typing import Any

import torch
from torch import Generator, Tensor

from unfolded_vamp.experiments.random import chance, log_uniform, pick, uniform


def any_prior(N: int, s: int, generator: Generator) -> dict[str, Any]:
    """The arguments of a `BernoulliGaussian` with about s non-zeros."""
    rho, variance = torch.tensor(s / N), torch.tensor(1.0)
    if chance(0.15, generator):  # known fading
        variance = log_uniform(1e-4, 0.1, generator) ** torch.rand(N, generator=generator)
    if chance(0.12, generator):  # some entries are likelier than others, and some are certain
        weights = (uniform(0.5, 2.5, generator) * torch.randn(N, generator=generator)).softmax(0)
        weights = weights * (torch.rand(N, generator=generator) > pick((0, 0.3), generator))
        rho = (s * weights / weights.sum()).clamp_max(1)
    return {"rho": rho.tolist(), "variance": variance.tolist()}


def from_prior(
    prior: dict[str, Any], shape: tuple[int, int, int], dtype: torch.dtype, generator: Generator
) -> Tensor:
    """Mostly from the prior itself. A user's prior is at times only roughly right."""
    rho, variance = (torch.tensor(prior[name]) for name in ("rho", "variance"))
    if rho.dim() == 0 and chance(0.12, generator):
        rho = (rho * log_uniform(0.5, 1.6, generator)).clamp_max(0.9)
        variance = variance * log_uniform(0.3, 3, generator)
    values = torch.randn(shape, dtype=dtype, generator=generator)
    values = values.sgn() if chance(0.06, generator) else values
    return _support(rho, shape, generator) * variance.sqrt() * values


def of_unknown_prior(
    s: int, shape: tuple[int, int, int], dtype: torch.dtype, generator: Generator
) -> Tensor:
    """With about s non-zeros, whose sizes follow one of several laws."""
    G, _, N = shape
    values = torch.randn(shape, dtype=dtype, generator=generator)
    kind = pick(["gaussian"] * 5 + ["near and far"] * 2 + ["unit", "positive", "alike"], generator)
    if kind == "near and far":
        levels = torch.rand(G, 1, N, generator=generator) ** pick((1, 0.4), generator)
        values = values * log_uniform(0.003, 0.3, generator) ** levels
    elif kind == "unit":
        values = values.sgn()
    elif kind == "positive":
        values = (values.abs() + uniform(0, 1, generator)).to(dtype)
    elif kind == "alike":  # the snapshots are correlated
        values = values + uniform(0, 3, generator) * values[:, :1]
    rho = torch.tensor(min(0.9, s / N * log_uniform(0.6, 1.2, generator)))
    x = _support(rho, shape, generator) * values
    if chance(0.1, generator):  # compressible, and not quite sparse
        rest = torch.randn(shape, dtype=dtype, generator=generator)
        rest = rest * torch.randn(G, 1, N, generator=generator).exp()
        x = x + log_uniform(0.005, 0.1, generator) * x.std() * rest
    return x


def _support(rho: Tensor, shape: tuple[int, int, int], generator: Generator) -> Tensor:
    """Of a fixed size or with independent entries, and never empty."""
    G, _, N = shape
    draws = torch.rand(G, 1, N, generator=generator) / rho
    if rho.dim() == 0 and chance(0.6, generator):
        return draws <= draws.kthvalue(max(1, round(float(rho) * N)), keepdim=True).values
    return draws <= draws.amin(-1, keepdim=True).clamp_min(1)
