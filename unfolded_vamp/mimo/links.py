"""Random links for training the detector: any size, constellation, channel and feedback."""

import cmath
import math
from typing import Any, TypeVar

import torch
from torch import Tensor

from unfolded_vamp.core.tensors import power
from unfolded_vamp.experiments.random import correlate_columns, uniform
from unfolded_vamp.mimo.constellation import bits_of, standard_points

T = TypeVar("T")
# Each choice is equally likely, so those that stand twice are twice as likely.
_STREAMS = (2, 3, 4, 4, 6, 8, 8, 8, 12, 16, 16, 16, 24, 32)
_BITS = (1, 2, 2, 2, 4, 4, 4, 4, 4, 6, 6, 6, 8, 10)
_PATHS = (0, 1, 4, 8, 16, 16, 16, 16, 16, 16, 32, 64)
_RING_SHARE = 0.12  # of the links have phase-shift keying, which stands for all that is no grid
_FEEDBACK_SHARE = 0.35  # have a-priori LLRs
# The channel's capacity per stream, beyond the bits that are sent. A code of rate 3/4 works near 0,
# and without a code the errors become rare near 2.
_SPARE_BITS = (-0.8, 2.2)


def varied_link(symbols: int, generator: torch.Generator) -> dict[str, Any]:
    """A batch of about so many symbols, at an SNR that suits their order and the channel."""
    N = _one_of(_STREAMS, generator)
    count = max(1, symbols // max(N, 4, N * N // 16))  # large systems cost more for each symbol
    H = _channels(count, N, generator)
    points = _constellation(generator)
    bits = len(points).bit_length() - 1
    sent = torch.randint(len(points), (count, 1, N), generator=generator)
    x = torch.tensor(points, dtype=H.dtype)[sent]

    capacity = bits + uniform(*_SPARE_BITS, generator) * min(1, bits / 3)
    noise_var = _noise_for(H, capacity)
    noise = torch.randn(count, 1, H.shape[1], generator=generator, dtype=H.dtype)
    known: dict[str, Any] = {"points": tuple(points), "paths": _one_of(_PATHS, generator)}
    if uniform(0, 1, generator) < _FEEDBACK_SHARE:
        known["prior_llr"] = _feedback(torch.from_numpy(bits_of(len(points)))[sent], generator)
    y = x @ H.mT + noise_var**0.5 * noise
    return {"x": x, "y": y, "A": H, "noise_var": noise_var, "known": known}


def _one_of(choices: tuple[T, ...], generator: torch.Generator) -> T:
    return choices[int(torch.randint(len(choices), (), generator=generator))]


def _constellation(generator: torch.Generator) -> list[complex]:
    if uniform(0, 1, generator) >= _RING_SHARE:
        return standard_points(_one_of(_BITS, generator))
    count = _one_of((8, 8, 16), generator)
    by_label = sorted(range(count), key=lambda rank: rank ^ (rank >> 1))
    return [cmath.exp(2j * math.pi * rank / count) for rank in by_label]


def _channels(count: int, N: int, generator: torch.Generator) -> Tensor:
    """Square, tall or overloaded. Some are correlated, have a line of sight, or unequal streams."""
    receivers_per_stream = _one_of((1, 1, 1, 1, 1, 1.25, 2, 4, 0.75), generator)
    M = max(2, round(N * receivers_per_stream))
    H = torch.randn(count, M, N, generator=generator, dtype=torch.complex64)
    if uniform(0, 1, generator) < 0.4:
        correlate_columns(H, uniform(0, 0.8, generator))
        correlate_columns(H.mT, uniform(0, 0.9, generator))
    if uniform(0, 1, generator) < 0.15:  # plane waves on a uniform linear array
        sines = 2 * torch.rand(count, 1, N, generator=generator) - 1
        H += uniform(0.5, 3, generator) * torch.exp(1j * math.pi * torch.arange(M)[:, None] * sines)
    if uniform(0, 1, generator) < 0.25:  # as of users at different distances, by up to 4 dB
        H *= 10 ** (uniform(0, 4, generator) * torch.randn(count, 1, N, generator=generator) / 20)
    return H / power(H).mean().sqrt()


def _noise_for(H: Tensor, capacity: float) -> float:
    """The variance at which the channels carry so many bits per stream, on average."""
    gains = torch.linalg.svdvals(H[:16]).square()
    candidates = torch.logspace(-7, 3, 201)
    found = (gains[..., None] / candidates).log1p().sum(1).mean(0) / math.log(2) / H.shape[-1]
    return float(candidates[(found - capacity).abs().argmin()])


def _feedback(bits: Tensor, generator: torch.Generator) -> Tensor:
    """A decoder's LLRs as consistent Gaussians (ten Brink, 2001), each vector in its strength."""
    largest = _one_of((2.0, 4.0, 7.0), generator)
    deviations = largest * torch.rand(len(bits), 1, 1, 1, generator=generator)
    noise = torch.randn(bits.shape, generator=generator)
    return ((2 * bits - 1) * deviations**2 / 2 + deviations * noise).clamp(-20, 20)
