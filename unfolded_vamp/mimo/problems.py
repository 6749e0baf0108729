"""The problems of the task `mimo`: QAM symbols, each vector through a channel of its own."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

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
from unfolded_vamp.mimo.constellation import QAM_ORDERS
from unfolded_vamp.mimo.links import varied_link
from unfolded_vamp.mimo.qam import GrayCoded
from unfolded_vamp.priors.discrete import Discrete

_MOST_ANTENNAS = 1024
_AUTO_SNR_DB = {"snr_db": (14, 23), "test_snr_db": (14, 16, 18, 20, 22)}  # of 16-QAM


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
