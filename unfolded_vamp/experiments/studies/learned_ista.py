"""The learned-ISTA benchmark: the error over the layers, beside FISTA, AMP, LISTA and ALISTA."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

from unfolded_vamp.core.checks import check_count, check_keys
from unfolded_vamp.core.errors import InputError, InputTypeError
from unfolded_vamp.core.limits import MAX_LAYERS
from unfolded_vamp.core.progress import progress_bar
from unfolded_vamp.experiments import figures
from unfolded_vamp.experiments.baselines.thresholding import Alista, Amp, Fista, Lista
from unfolded_vamp.experiments.report import Report
from unfolded_vamp.experiments.scores import Row, as_text, summarise
from unfolded_vamp.experiments.sparse.networks import (
    equalized_network,
    final_score,
    score_per_layer,
    with_pair,
)
from unfolded_vamp.experiments.sparse.settings import DataSettings
from unfolded_vamp.experiments.sparse.source import ProblemSource
from unfolded_vamp.experiments.sparse.study import Evaluation, Study
from unfolded_vamp.experiments.sparse.task import SparseTask
from unfolded_vamp.network.stack import UnfoldedVAMP

BASELINES = {"FISTA": Fista.stack, "AMP": Amp.stack, "LISTA": Lista.stack, "ALISTA": Alista.stack}
_BATCH = 64
# The best of three rates each, on validation problems at 40 dB.
_RATES = {"FISTA": 0.1, "AMP": 0.03, "LISTA": 1e-4, "ALISTA": 0.05, "learned VAMP": 0.03}
_COLUMNS = {
    "case": ("panel", ""),
    "method": ("name", ""),
    "dB at half depth": ("half_db", ".1f"),
    "dB at full depth": lambda row: _in_db(row),
    "layers to match the best baseline": lambda row: str(row.get("layers_to_match") or ""),
    "parameters": ("parameters", ","),
    "training in s": ("training_seconds", ".0f"),
    "ms/signal": lambda row: f"{row['seconds_per_signal'] * 1e3:.2f}",
}


@dataclass(frozen=True)
class LearnedIsta(Study):
    """Each method is trained for each case, whose keys replace those of `data`."""

    layers: int
    steps: int
    lista_steps: int
    cases: Mapping[str, Mapping[str, Any]]

    def __post_init__(self) -> None:
        check_count("study.layers", self.layers, at_least=2, at_most=MAX_LAYERS)
        check_count("study.steps", self.steps)
        check_count("study.lista_steps", self.lista_steps)
        if not isinstance(self.cases, Mapping) or not all(
            isinstance(each, Mapping) for each in self.cases.values()
        ):
            raise InputTypeError("study.cases must name some changes, as in {noisy:{snr_db:20}}.")
        for changes in self.cases.values():
            check_keys("data", changes, [field.name for field in fields(DataSettings)])

    def run(self, evaluation: Evaluation) -> Report:
        source = evaluation.source
        if source.matrix is None or source.dtype.is_complex or source.data.likelihood is not None:
            raise InputError(
                "These baselines need one real matrix, and no likelihood: use data=benchmark."
            )
        rows: list[Row] = []
        points: list[Row] = []
        for panel, changes in progress_bar(
            self.cases.items(), "cases", disable=not evaluation.runner.progress
        ):
            there = evaluation.changed(**changes)
            networks, facts = self._trained(there)
            runner = there.runner.without_bar()
            arguments = (there.source, there.settings.stream, there.settings.problems)
            curves = runner.score(*arguments, {k: score_per_layer(v) for k, v in networks.items()})
            timed = runner.score(*arguments, {k: final_score(v) for k, v in networks.items()})
            by_layer: dict[str, list[Row]] = {
                name: [
                    summarise(name, values, source.data.N) | {"panel": panel, "layer": k}
                    for k, values in enumerate(scores.values, 1)
                ]
                for name, scores in curves.items()
            }
            best = min(by_layer[name][-1]["nmse"] or math.inf for name in BASELINES)
            for name, curve in by_layer.items():
                matching = (row["layer"] for row in curve if (row["nmse"] or math.inf) <= best)
                row: Row = curve[-1] | facts[name] | {"half_db": curve[self.layers // 2 - 1]["db"]}
                row["layers_to_match"] = None if name in BASELINES else next(matching, None)
                rows.append(row | {"seconds_per_signal": float(timed[name].seconds.mean())})
                points += curve
        figure = figures.curves(points, "layer", "layer", N=source.data.N)
        for axes in figure.axes:  # or a method that diverges would flatten all others
            axes.set_ylim(
                min(row["db"] or 0 for row in points if row["panel"] == axes.get_title()) - 3, 0
            )
        note = (
            f"\n\nLISTA trained for {self.lista_steps:,} steps of {_BATCH} signals, and the others "
            f"for {self.steps:,}. The VAMP rows know the prior and the noise."
        )
        return Report(
            rows, as_text(rows, _COLUMNS) + note, {"learned_ista": figure}, {"layers": points}
        )

    def _trained(self, evaluation: Evaluation) -> tuple[dict[str, UnfoldedVAMP], dict[str, Row]]:
        """The networks, and each one's size and training time."""
        source = evaluation.source
        networks = {
            name: UnfoldedVAMP(source.prior, stack(source.fixed_matrix(), self.layers))
            for name, stack in BASELINES.items()
        }
        plain = networks["VAMP"] = equalized_network(source.prior, self.layers)
        start = time.perf_counter()
        pair = evaluation.fixed_pair(plain)
        facts: dict[str, Row] = {"VAMP": {"parameters": 0}}
        facts["damped VAMP"] = {"parameters": 2, "training_seconds": time.perf_counter() - start}
        networks |= {name: with_pair(plain, pair) for name in ("damped VAMP", "learned VAMP")}
        assert evaluation.train is not None
        for name, rate in _RATES.items():
            start = time.perf_counter()
            steps = self.lista_steps if name == "LISTA" else self.steps
            train(evaluation.train, networks[name], source, steps, rate)
            size = sum(each.numel() for each in networks[name].parameters() if each.requires_grad)
            facts[name] = {"parameters": size, "training_seconds": time.perf_counter() - start}
        return networks, facts


def train(
    fit: Callable[..., None], network: UnfoldedVAMP, source: ProblemSource, steps: int, rate: float
) -> None:
    """In place. The earlier layers together count in the loss as much as the last."""
    settings = {"lr": rate, "layer_weight": 1.0, "guided_steps": 0, "weight_decay": 0.0}
    fit(network, SparseTask(source), steps, _BATCH, **settings)


def _in_db(row: Row) -> str:
    if row["db"] is None:
        return "diverged"
    return f"{row['db']:.1f} ± {10 * math.log10(1 + row['stderr'] / row['nmse']):.1f}"
