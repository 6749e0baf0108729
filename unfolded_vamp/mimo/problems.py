"""The problems of the task `mimo`: QAM symbols, each vector through a channel of its own."""

import cmath
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from unfolded_vamp.core.checks import (
    check_choice,
    check_count,
    check_each,
    check_number,
    check_range,
)
from unfolded_vamp.core.limits import DECIBELS
from unfolded_vamp.core.tensors import power
from unfolded_vamp.experiments.random import correlate_columns, uniform
from unfolded_vamp.experiments.task import Task
from unfolded_vamp.mimo.constellation import QAM_ORDERS, bits_of, standard_points
from unfolded_vamp.mimo.qam import GrayCoded
from unfolded_vamp.priors.discrete import Discrete

_MOST_ANTENNAS = 1024
_AUTO_SNR_DB = {"snr_db": (14, 23), "test_snr_db": (14, 16, 18, 20, 22)}  # of 16-QAM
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


@dataclass(frozen=True)
class MimoSettings:
    """The keys of `data.*`, which conf/data/mimo.yaml explains."""

    transmitters: int
    receivers: int
    qam: int
    snr_db: Sequence[float]
    correlation: float
    varied_share: float
    test_snr_db: Sequence[float]
    test_errors: int

    def __post_init__(self) -> None:
        for name in ("transmitters", "receivers"):
            check_count(f"data.{name}", getattr(self, name), at_most=_MOST_ANTENNAS)
        check_choice("data.qam", self.qam, QAM_ORDERS)
        # At the same distance between its points, a constellation's power grows as qam − 1.
        shift = round(10 * math.log10((self.qam - 1) / 15))
        for name, of_16_qam in _AUTO_SNR_DB.items():
            if getattr(self, name) == "auto":
                object.__setattr__(self, name, [each + shift for each in of_16_qam])
        object.__setattr__(self, "snr_db", check_range("data.snr_db", self.snr_db, **DECIBELS))
        check_each("data.test_snr_db", self.test_snr_db, check_number, **DECIBELS)
        check_number("data.correlation", self.correlation, at_least=0, below=1)
        check_number("data.varied_share", self.varied_share, at_least=0, at_most=1)
        check_count("data.test_errors", self.test_errors)


class MimoProblems(Task):
    """The SNR is E‖H x‖² / E‖n‖², over symbols and channels.

    Args:
        channels: for each stream the user's own (count, receivers, transmitters), or else empty.
    """

    trains_search = False  # whether the prior is a `GuidedSearch`, which serves any constellation

    def __init__(self, data: MimoSettings, seed: int, channels: Mapping[str, Tensor]) -> None:
        self.seed = seed
        self.data = data
        self.channels = channels
        self.prior = self.symbols = cast(GrayCoded, Discrete.qam(data.qam))
        self.gain = float(power(channels["train"]).sum(-1).mean()) if channels else None

    def batch(self, stream: str, count: int, generator: torch.Generator) -> dict[str, Any]:
        data = self.data
        M, N, correlation = data.receivers, data.transmitters, data.correlation
        snr_db = uniform(data.snr_db[0], data.snr_db[1], generator)
        if stream == "train" and uniform(0, 1, generator) < data.varied_share:
            if self.trains_search:
                return varied_link(count * N, generator)
            M, N, correlation, offset_db = _other_system(M, N, generator)
            snr_db += offset_db
        return self._problems(
            self._channels(stream, (count, M, N), correlation, generator), snr_db, generator
        )

    def at_snr(
        self, stream: str, count: int, snr_db: float, generator: torch.Generator
    ) -> dict[str, Any]:
        """Problems of the configured system. One generator gives the same draws at every SNR."""
        shape = (count, self.data.receivers, self.data.transmitters)
        H = self._channels(stream, shape, self.data.correlation, generator)
        return self._problems(H, snr_db, generator)

    def score(self, mean: Tensor, x: Tensor) -> Tensor:
        return (self.symbols.labels(mean) != self.symbols.labels(x)).any(-1).float().mean(-1)

    def _channels(
        self,
        stream: str,
        shape: tuple[int, int, int],
        correlation: float,
        generator: torch.Generator,
    ) -> Tensor:
        if self.channels:
            pool = self.channels[stream]
            return pool[torch.randint(len(pool), shape[:1], generator=generator)]
        H = torch.randn(shape, generator=generator, dtype=torch.complex64) / shape[1] ** 0.5
        if correlation:  # the Kronecker model, with exponential correlation on both sides
            correlate_columns(H, correlation)
            correlate_columns(H.mT, correlation)
        return H

    def _problems(self, H: Tensor, snr_db: float, generator: torch.Generator) -> dict[str, Any]:
        count, M, N = H.shape
        x = self.symbols.sample((count, 1, N), generator, H.dtype)
        noise_var = (self.gain or N / M) / 10 ** (snr_db / 10)
        noise = noise_var**0.5 * torch.randn(count, 1, M, generator=generator, dtype=H.dtype)
        batch = {"x": x, "y": x @ H.mT + noise, "A": H, "noise_var": noise_var}
        return batch | ({"known": {"points": self.symbols.values}} if self.trains_search else {})


def _other_system(M: int, N: int, generator: torch.Generator) -> tuple[int, int, float, float]:
    """From half to twice the receivers, up to half as many transmitters, and some correlation.

    The last value moves the SNR so that the error rate stays in about the same range.
    """
    receivers = max(1, round(M * 2 ** uniform(-1, 1, generator)))
    load = 1.0 if uniform(0, 1, generator) < 0.5 else uniform(0.4, 1, generator)
    correlation = 0.0 if uniform(0, 1, generator) < 0.5 else uniform(0.2, 0.8, generator)
    offset_db = 14 * correlation**2 - 14 * (1 - load) + uniform(-2, 4, generator)
    return receivers, max(1, round(load * receivers * N / M)), correlation, offset_db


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
