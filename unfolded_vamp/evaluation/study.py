"""What every study gets, what it gives back, and the rows that studies have in common."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from unfolded_vamp.baselines.gibbs import UNMIXED
from unfolded_vamp.core.checks import check_choice, check_count
from unfolded_vamp.core.errors import InputTypeError
from unfolded_vamp.core.limits import check_individual
from unfolded_vamp.evaluation import baselines
from unfolded_vamp.evaluation.ledger import Scores
from unfolded_vamp.evaluation.networks import Pair, final_score, variant
from unfolded_vamp.evaluation.rows import Row, summarise
from unfolded_vamp.evaluation.runner import Method, Runner
from unfolded_vamp.evaluation.search import best_pair, search
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.problems import paper
from unfolded_vamp.problems.ranges import RangeSettings
from unfolded_vamp.problems.settings import DataSettings
from unfolded_vamp.problems.source import ProblemSource

MAX_PROBLEMS = 10**8
Measured = dict[str, tuple[Row, np.ndarray]]  # each row with its score on each problem


@dataclass(frozen=True)
class EvaluationSettings:
    """`problems` and the keys of `evaluation.*`, which conf/common.yaml explains."""

    problems: int
    individual_problems: int | None = None
    individual_budget: int = 400
    yardsticks: Sequence[str] = ()
    gibbs_problems: int = 1000
    tuning_problems: int = 1000
    stream: str = "test"
    recover_problems: int = 200
    image_side: int | None = None
    guard: bool = False
    variation_problems: int | None = None
    signals_per_matrix: int = 1

    def __post_init__(self) -> None:
        check_count("problems", self.problems, 2, MAX_PROBLEMS)
        if self.individual_problems is not None:
            check_count("evaluation.individual_problems", self.individual_problems, 0, MAX_PROBLEMS)
        if self.variation_problems is not None:
            check_count("evaluation.variation_problems", self.variation_problems, 0, MAX_PROBLEMS)
        for name in ("individual_budget", "gibbs_problems", "tuning_problems", "recover_problems"):
            check_count(f"evaluation.{name}", getattr(self, name), 2, MAX_PROBLEMS)
        check_count("evaluation.signals_per_matrix", self.signals_per_matrix, at_most=1000)
        if self.image_side is not None:
            check_count("evaluation.image_side", self.image_side, at_least=16)
        check_choice("evaluation.guard", self.guard, (False, True))
        check_choice("evaluation.stream", self.stream, ("test", "validation"))
        if isinstance(self.yardsticks, str):
            object.__setattr__(self, "yardsticks", [self.yardsticks])
        if not isinstance(self.yardsticks, Sequence):
            raise InputTypeError("evaluation.yardsticks must be a list, such as [gibbs,omp].")


@dataclass(frozen=True)
class Evaluation:
    """A problem and a network to study.

    Attributes:
        chosen: whether the user named that network.
        range: the problems around this one, for which the best single pair is searched.
        trained_range: the ends of what the network's training varied, as its record has them.
    """

    source: ProblemSource
    network: UnfoldedVAMP
    settings: EvaluationSettings
    runner: Runner = field(default_factory=Runner)
    chosen: bool = True
    range: RangeSettings = field(default_factory=RangeSettings)
    trained_range: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        baselines.check_baselines(self.settings.yardsticks, self.source)
        if self.network.variances == "individual" or self.settings.individual_problems:
            check_individual(self.source.data.N)

    def changed(self, **data: float | None) -> "Evaluation":
        return replace(self, source=self.source.changed(**data))

    def count(self, variances: str) -> int:
        """How many problems a row of this kind gets. Individual rows cost N³ each."""
        settings = self.settings
        if variances == "average":
            return settings.problems
        if settings.individual_problems is not None:
            return min(settings.problems, settings.individual_problems)
        affordable = int(
            settings.individual_budget * min(1, DataSettings.N / self.source.data.N) ** 3
        )
        count = min(settings.problems, affordable if affordable >= 2 else 0)
        return max(2, count) if self.network.variances == "individual" else count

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
        same &= isinstance(network.damping, str)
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

    def measure(self, networks: Mapping[str, UnfoldedVAMP]) -> Measured:
        """One row per network, all on the first problems of one stream."""
        scores: dict[str, Scores] = {}
        for kind in ("average", "individual"):
            chosen = {n: final_score(net) for n, net in networks.items() if net.variances == kind}
            scores |= self.score(kind, chosen)
        return {
            name: self.measured(name, scores[name], _facts(network))
            for name, network in networks.items()
            if name in scores
        }

    def measure_baselines(self, names: Sequence[str] | None = None) -> Measured:
        """One row per baseline, by default of those that were asked for."""
        source = self.source
        settings = self.settings
        measured = {}
        for name in settings.yardsticks if names is None else names:
            count = settings.problems
            facts = {}
            if name == "gibbs":
                count = min(count, settings.gibbs_problems)
                method = baselines.gibbs(source)
            elif name == "told_support":
                method = baselines.oracle(source)
            else:
                tuning = min(count, settings.tuning_problems)
                facts["settings"] = baselines.best_settings(self.runner, source, name, tuning)
                method = baselines.baseline(name, [facts["settings"]])
            scores = self.runner.score(source, settings.stream, count, {name: method}, name)[name]
            measured[name] = self.measured(name, scores, facts)
            if name == "gibbs":
                measured[name][0]["unmixed"] = int((~(scores.values[1] < UNMIXED)).sum())
        return measured

    def measured(self, name: str, scores: Scores, facts: Row) -> tuple[Row, np.ndarray]:
        group = self.runner.group_size(self.source)
        row = summarise(name, scores.values[0], self.source.data.N, group)
        return row | {
            "seconds_per_signal": scores.seconds / row["problems"]
        } | facts, scores.values[0]


@dataclass
class Report:
    """The rows for results.json and results.csv, text for the terminal, and further files."""

    rows: list[Row]
    text: str
    figures: dict[str, Figure]
    tables: dict[str, list[Row]] = field(default_factory=dict)
    conclusion: str = ""  # the last line that is printed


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
