"""A range of problems around the configured one, for a network that holds beyond it.

A varied problem may have other noise, another sparsity and number of measurements, and
another family of matrices. What the user has fixed, by a matrix or by signals, stays as it is.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import torch

from unfolded_vamp.core.checks import check_number, check_range
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.limits import DECIBELS, MAX_DECOMPOSED
from unfolded_vamp.experiments.random import log_uniform, stream_generator, uniform
from unfolded_vamp.experiments.sparse.source import ProblemSource
from unfolded_vamp.priors.base import Prior

AUTO = "auto"
Ends = tuple[float, float]
_Given = Sequence[float] | float | str | None

_NOISELESS_SHARE = 0.2  # of the varied problems, where the SNR has no upper end
_OPEN_SPAN_DB = 60.0  # the others then stay this near the lower end
_CONDITIONED_SHARE = 1 / 3  # of the varied matrices get a geometric spectrum
_DENSEST = 0.5  # non-zeros per measurement, up to which an automatic sparsity goes
_EDGE = 1.5  # VAMP needs about this times s ln(N / s) measurements. With fewer, nothing is learned
_BOUNDS: dict[str, dict[str, float]] = {
    "snr_db": DECIBELS,
    "sparsity": {"above": 0, "at_most": 1},
    "sampling": {"above": 0},
    "power_profile": {"above": 0, "at_most": 1},
    "condition_number": {"at_least": 1},
}


@dataclass(frozen=True)
class RangeSettings:
    """The keys of `range.*`, which conf/common.yaml explains."""

    share: float = 0.3
    snr_db: _Given = AUTO
    sparsity: _Given = AUTO
    sampling: _Given = AUTO
    power_profile: _Given = AUTO
    condition_number: _Given = AUTO

    def __post_init__(self) -> None:
        check_number("range.share", self.share, at_least=0, at_most=1)
        for name in _BOUNDS:
            self.ends(name)

    def ends(self, name: str) -> Ends | None:
        """The lowest and the highest value that the user gave, if any."""
        given = getattr(self, name)
        if given is None or given == AUTO:
            return None
        is_pair = isinstance(given, list | tuple) and len(given) == 2
        if name == "snr_db" and is_pair and given[1] in (None, math.inf):
            return check_number("range.snr_db", given[0], **DECIBELS), math.inf
        return check_range(f"range.{name}", given, **_BOUNDS[name])


class ProblemRange:
    """The problems around those of `source`.

    Args:
        prior: the network's. The sparsity varies only if that is the data's own Bernoulli-Gaussian,
            so that the network can be given each problem's sparsity.

    Attributes:
        ends: the lowest and the highest value of each setting that varies.
        free: the settings that the user's matrix, signals and prior leave open.
    """

    def __init__(self, source: ProblemSource, settings: RangeSettings, prior: Prior) -> None:
        self.source = source
        self.share = settings.share
        self.free = _free_settings(source, prior)
        self.ends: dict[str, Ends] = {}
        for name in (each.name for each in fields(settings) if each.name != "share"):
            given = settings.ends(name)
            if given is not None and name not in self.free:
                raise InputError(
                    f"range.{name} cannot vary, because your matrix, signals or prior fix it: "
                    "leave it at auto."
                )
            if name in self.free and getattr(settings, name) is not None:
                self.ends[name] = given or _around(source, name)
        self._fit_sparsity(settings)
        self._check_size()

    def varies(self, step: int) -> bool:
        """Whether this step has a varied problem. Such steps are evenly spaced."""
        return math.floor((step + 1) * self.share) > math.floor(step * self.share)

    def varied(self, stream: str, index: int, rank: int = 0) -> ProblemSource:
        """The source of the varied problem number `index` of a stream."""
        generator = stream_generator(self.source.seed, f"{stream} range", index, rank)
        data = self.source.data
        sparsity = self._drawn("sparsity", data.s / data.N, generator)
        sampling = self._drawn_sampling(sparsity, generator)
        changes: dict[str, Any] = {"M": max(1, round(sampling * data.N))}
        changes["s"] = max(1, round(sparsity * data.N))
        changes["power_profile"] = self._drawn("power_profile", data.power_profile, generator)
        if "condition_number" in self.ends and uniform(0, 1, generator) < _CONDITIONED_SHARE:
            changes["condition_number"] = log_uniform(*self.ends["condition_number"], generator)
        snr_db = self._drawn_snr(generator) if "snr_db" in self.ends else self.source.snr_db
        return self.source.changed(**changes).at_snr(snr_db)

    def stored(self) -> dict[str, Any]:
        """For a checkpoint's record. None stands for no noise, since JSON has no infinity."""
        ends = self.ends.items() if self.share else ()
        return {name: [end if math.isfinite(end) else None for end in pair] for name, pair in ends}

    def _drawn(self, name: str, configured: float, generator: torch.Generator) -> float:
        if name not in self.ends:
            return configured
        low, high = self.ends[name]
        return min(log_uniform(low, high, generator), high)  # which rounding might pass

    def _drawn_sampling(self, sparsity: float, generator: torch.Generator) -> float:
        """Mostly little more than this sparsity needs, because there the schedule matters."""
        if "sampling" not in self.ends:
            return self.source.data.M / self.source.data.N
        low, high = self.ends["sampling"]
        needed = _EDGE * sparsity * max(1.0, -math.log(sparsity))
        low = min(max(low, needed), high)
        return low * (high / low) ** (uniform(0, 1, generator) ** 3)

    def _drawn_snr(self, generator: torch.Generator) -> float:
        low, high = self.ends["snr_db"]
        if math.isfinite(high):
            return uniform(low, high, generator)
        if uniform(0, 1, generator) < _NOISELESS_SHARE:
            return math.inf
        return min(low + _OPEN_SPAN_DB * uniform(0, 1, generator), DECIBELS["at_most"])

    def _fit_sparsity(self, settings: RangeSettings) -> None:
        """A sparsity that the user gave must fit the measurements. An automatic one is cut."""
        if "sparsity" not in self.free:
            return
        data = self.source.data
        configured = data.s / data.N
        most_rows = self.ends.get("sampling", (data.M / data.N,))[-1]
        low, high = self.ends.get("sparsity", (configured, configured))
        if settings.sparsity == AUTO:
            high = max(configured, min(high, _DENSEST * most_rows))
            self.ends["sparsity"] = (low, high)
        is_given = [settings.ends(name) is not None for name in ("sparsity", "sampling")]
        if any(is_given) and high > most_rows:
            remedy = "lower range.sparsity" if is_given[0] else "raise range.sampling"
            raise InputError(
                f"The range has up to s / N = {high:.3g} non-zeros, and at most M / N = "
                f"{most_rows:.3g} measurements, so s would pass M: {remedy}."
            )

    def _check_size(self) -> None:
        data = self.source.data
        M = max(1, round(self.ends.get("sampling", (data.M / data.N,))[-1] * data.N))
        try:
            replace(data, M=M)
        except InputError as error:
            raise InputError(f"Lower range.sampling. {error}") from None


def _free_settings(source: ProblemSource, prior: Prior) -> set[str]:
    data = source.data
    free = {"snr_db"}
    prior = getattr(prior, "guess", None) or prior
    if not source.pools and source.basis is None and data.prior is None and prior == source.prior:
        free.add("sparsity")
    if source.matrix is None:
        free |= {"sampling", "power_profile", "condition_number"}
    return free


def _around(source: ProblemSource, name: str) -> Ends:
    """The range that auto stands for. It always holds the configured value."""
    data = source.data
    sparsity = data.s / data.N
    sampling = data.M / data.N
    largest = MAX_DECOMPOSED**2 / data.N**2  # the sampling at which a matrix is still in reach
    return {
        # Five times the noise, down to none. Without configured noise, it starts at 30 dB.
        "snr_db": (max(min(source.snr_db - 7, 30), DECIBELS["at_least"]), math.inf),
        "sparsity": (sparsity / 3, max(sparsity, 0.25)),
        "sampling": (0.4 * sampling, max(sampling, min(3 * sampling, 1.5, largest))),
        "power_profile": (min(data.power_profile, 0.02), 1.0),
        "condition_number": (1.0, max(data.condition_number or 1.0, 200.0)),
    }[name]
