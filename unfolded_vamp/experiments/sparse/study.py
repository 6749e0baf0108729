"""What every study gets, what it gives back, and the rows that studies have in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from unfolded_vamp.core.limits import check_individual
from unfolded_vamp.experiments.baselines.gibbs import UNMIXED
from unfolded_vamp.experiments.evaluation import Method, Scores
from unfolded_vamp.experiments.report import EvaluationSettings, Report
from unfolded_vamp.experiments.scores import Row, summarise
from unfolded_vamp.experiments.sparse import baselines, cost, detection, paper
from unfolded_vamp.experiments.sparse.networks import best_pair, final_score, search, variant
from unfolded_vamp.experiments.sparse.ranges import RangeSettings
from unfolded_vamp.experiments.sparse.runner import Runner
from unfolded_vamp.experiments.sparse.settings import DataSettings
from unfolded_vamp.experiments.sparse.source import ProblemSource
from unfolded_vamp.experiments.task import Pair
from unfolded_vamp.network.controller import is_affordable
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.network.switches import VARIANCES

Measured = dict[str, tuple[Row, np.ndarray]]  # each row with its score on each problem
ALTERNATIVES = {
    "start": "the weights that it started from",
    "recover": "recover with no training",
    "sbl": "sparse Bayesian learning",
    "omp": "OMP",
    "wiener": "the Wiener filter",
    "lasso": "Lasso",
}
_CHANCE = 2.0  # standard errors
_LEAST_LEAD = 0.01


@dataclass(frozen=True)
class Evaluation:
    """A problem and a network to study.

    Attributes:
        chosen: whether the user named that network.
        train: for the studies that train their baselines, as in `EvaluationContext`.
        range: the problems around this one, for which the best single pair is searched.
        trained_range: the ends of what the network's training varied, as its record has them.
        start: the network before its training, if this job has trained it.
    """

    source: ProblemSource
    network: UnfoldedVAMP
    settings: EvaluationSettings
    runner: Runner = field(default_factory=Runner)
    chosen: bool = True
    train: Callable[..., None] | None = None
    range: RangeSettings = field(default_factory=RangeSettings)
    trained_range: Mapping[str, Any] = field(default_factory=dict)
    start: UnfoldedVAMP | None = None

    def __post_init__(self) -> None:
        baselines.check_baselines(self.settings.yardsticks, self.source)
        if self.network.variances == "individual" or self.settings.individual_problems:
            check_individual(self.source.data.N)

    def changed(self, **data: float | None) -> "Evaluation":
        return replace(self, source=self.source.changed(**data))

    def count(self, variances: str) -> int:
        """How many problems a row of this kind gets. Individual rows cost N³ each."""
        settings = self.settings
        if variances == "adaptive" and self.uses_controller:
            if self.network.controller is None:  # it is one more row with individual variances
                return self.count("individual")
            return min(settings.problems, cost.affordable_problems(self.source))
        if variances != "individual":
            return settings.problems
        if settings.individual_problems is not None:
            return min(settings.problems, settings.individual_problems)
        affordable = int(
            settings.individual_budget * min(1, DataSettings.N / self.source.data.N) ** 3
        )
        count = min(settings.problems, affordable if affordable >= 2 else 0)
        return max(2, count) if self.network.variances == "individual" else count

    @cached_property
    def uses_controller(self) -> bool:
        return cost.uses_controller(self.source)

    def slow_count(self) -> int:
        """How many problems `recover`, SBL and OMP get."""
        return min(self.settings.problems, self.settings.recover_problems)

    def usual_baselines(self) -> list[str]:
        """Those of every table, as far as they suit the problem and its size."""
        source = self.source
        if not self.settings.recover_problems:
            return []
        if source.data.likelihood is not None:
            return ["recover"]
        return ["recover", *["sbl"] * is_affordable(source.data.M, source.atoms), "omp"]

    def learned_and_start(self) -> dict[str, UnfoldedVAMP]:
        return {"learned": self.network} | ({} if self.start is None else {"start": self.start})

    def variation_count(self) -> int:
        """How many signals each variation gets. All twelve then cost as much as three rows."""
        given = self.settings.variation_problems
        return max(2, self.count(self.network.variances) // 12) if given is None else given

    def score(self, variances: str, methods: Mapping[str, Method]) -> dict[str, Scores]:
        count = self.count(variances)
        return self.runner.score(self.source, self.settings.stream, count, methods, variances)

    def has_papers_pair(self, network: UnfoldedVAMP) -> bool:
        """Whether the paper has searched this structure on this problem, guard or no guard."""
        same = len(network.layers) == paper.LAYERS and network.clipping in ("paper", "guarded")
        same &= isinstance(network.damping, str) and network.variances in paper.VARIANCES
        return self.source.is_papers and same and not network.equalize

    def papers_variant(self, variances: str, damping: str) -> UnfoldedVAMP:
        """An untrained network for the paper's figures, which are about the unguarded algorithm."""
        network = variant(self.network, variances=variances, damping=damping)
        if network.clipping == "guarded" and not self.settings.guard:
            network.clipping = "paper"
        return network

    def fixed_pair(self, network: UnfoldedVAMP) -> Pair:
        """The best fixed (d, e) for the network's structure: the paper's, or else the grid's."""
        if self.has_papers_pair(network):
            return paper.TABLE[network.variances, str(network.damping)][:2]
        count = min(self.settings.tuning_problems, self.count(network.variances))
        count = max(2, count // 4) if network.variances == "individual" else count
        return best_pair(search(self.runner, self.source, {"tuned": network}, count)["tuned"])

    def measure(self, networks: Mapping[str, UnfoldedVAMP], together: bool = False) -> Measured:
        """One row per network, all on the first problems of one stream.

        `together` gives each as many as the evaluated network has, whatever its own cost.
        """
        scores: dict[str, Scores] = {}
        for kind in [self.network.variances] if together else VARIANCES:
            chosen = {n: net for n, net in networks.items() if together or net.variances == kind}
            if chosen:
                scores |= self.score(kind, {n: final_score(net) for n, net in chosen.items()})
        return {
            name: self.measured(name, scores[name], _facts(network))
            for name, network in networks.items()
            if name in scores
        }

    def measure_baselines(
        self, names: Sequence[str] | None = None, tuned: Mapping[str, Any] | None = None
    ) -> Measured:
        """One row per baseline, by default of those that were asked for.

        Each gets its best settings on validation problems, unless `tuned` has them.
        """
        source = self.source
        settings = self.settings
        measured = {}
        for name in settings.yardsticks if names is None else names:
            count = settings.problems
            if name in ("recover", "sbl") or (name == "omp" and name not in settings.yardsticks):
                count = max(2, self.slow_count())
            facts = {}
            if name == "gibbs":
                count = min(count, settings.gibbs_problems)
                method = baselines.gibbs(source)
            elif name == "told_support":
                method = baselines.oracle(source)
            elif name == "recover":
                method = baselines.untrained(source)
            else:
                tuning = min(count, settings.tuning_problems)
                if name == "sbl":  # its hundred iterations cost about as much as a gradient
                    count = min(count, cost.affordable_problems(source))
                    tuning = max(2, min(tuning, count // 6))
                facts["settings"] = (tuned or {}).get(name) or baselines.best_settings(
                    self.runner, source, name, tuning
                )
                method = baselines.baseline(source, name, [facts["settings"]])
            scores = self.runner.score(source, settings.stream, count, {name: method}, name)[name]
            measured[name] = self.measured(name, scores, facts)
            if name == "gibbs":
                measured[name][0]["unmixed"] = int((~(scores.values[1] < UNMIXED)).sum())
        return measured

    def measured(self, name: str, scores: Scores, facts: Row) -> tuple[Row, np.ndarray]:
        group = self.runner.group_size(self.source)
        row = summarise(name, scores.values[0], self.source.data.N, group)
        if self.source.detects and len(scores.values) > 1:
            threshold = facts.get("settings", {}).get("threshold", detection.EVEN_ODDS)
            rates, curve = detection.rates(scores.values[1:], self.source.data.N, threshold)
            row |= rates | {"curve": curve}
        return row | {"seconds_per_signal": float(scores.seconds.mean())} | facts, scores.values[0]


class Study(ABC):
    """One `experiment`. Its fields are the keys of `study.*`."""

    @abstractmethod
    def run(self, evaluation: Evaluation) -> Report: ...


def mixing_note(rows: Sequence[Row]) -> str:
    """A line on whether the Gibbs rows, if there are any, can be trusted."""
    sampled = [row for row in rows if "unmixed" in row]
    if not sampled:
        return ""
    unmixed, problems = (sum(row[key] for row in sampled) for key in ("unmixed", "problems"))
    conclusion = "mixed" if unmixed <= 0.01 * problems else "did NOT mix, so the limit may be lower"
    return f"\nThe Gibbs chains {conclusion}: they disagree on {unmixed} of {problems:,} problems."


def _facts(network: UnfoldedVAMP) -> Row:
    facts: dict[str, Any] = {"variances": network.variances, "layers": len(network.layers)}
    for name, values in (("d", network.d), ("e", network.e)):
        if len(values.unique()) == 1:
            facts[name] = round(values[0].item(), 6)
    return facts


def verdict(learned: Row, remedy: str) -> str:
    """From the network's row, with its paired differences. Empty if it has no rival."""
    if learned["nmse"] is None:
        return "Training did not pay: the network's estimates are not finite."
    rivals = {
        name: pair
        for name, pair in learned["paired"].items()
        if name in ALTERNATIVES and pair["relative"] is not None
    }
    if not rivals.keys() - {"start"}:
        return ""

    def margin(name: str) -> float:
        return max(_CHANCE * rivals[name]["relative_stderr"], _LEAST_LEAD)

    best = max(rivals, key=lambda name: rivals[name]["relative"])
    relative = rivals[best]["relative"]
    size = f"{abs(10 * math.log10(max(1 + relative, 1e-30))):.1f} dB"
    rival = f"the best alternative, {ALTERNATIVES[best]}"
    if abs(relative) <= margin(best):
        return f"Training did not clearly pay: the network is as good as {rival}, within chance."
    if relative < 0:
        return f"Training paid: the network has {size} less error than {rival}."
    return f"Training did not pay: the network has {size} more error than {rival}. {remedy}"
