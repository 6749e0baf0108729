"""Studies beyond the paper: NMSE over the noise and the depth, and the common benchmark."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from unfolded_vamp.core.checks import check_count, check_each, check_number
from unfolded_vamp.core.limits import DECIBELS, MAX_LAYERS
from unfolded_vamp.experiments import figures
from unfolded_vamp.experiments.report import Report
from unfolded_vamp.experiments.scores import SCORE_COLUMNS, Row, as_text, paired, summarise
from unfolded_vamp.experiments.sparse.networks import (
    equalized_network,
    paper_network,
    score_per_layer,
    with_pair,
)
from unfolded_vamp.experiments.sparse.study import Evaluation, Study, mixing_note
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.network.switches import VARIANCES


@dataclass(frozen=True)
class OverNoise(Study):
    """NMSE at each level −10 log10(noise_var). No network is retrained or tuned again."""

    noise_db: Sequence[float]

    def __post_init__(self) -> None:
        check_each("study.noise_db", self.noise_db, check_number, **DECIBELS)

    def run(self, evaluation: Evaluation) -> Report:
        rows = []
        for level in self.noise_db:
            there = evaluation.changed(noise_var=10 ** (-level / 10), snr_db=None)
            measured = there.measure(_networks(evaluation)) | there.measure_baselines()
            place = {"noise_db": level, "snr_db": there.source.snr_db}
            rows += [row | place for row, _ in measured.values()]
        text = as_text(rows, {"row": ("name", ""), "noise, −dB": ("noise_db", "g")} | SCORE_COLUMNS)
        figure = figures.curves(rows, "noise_db", "−10 log10(noise variance) in dB")
        if not evaluation.source.is_papers:
            figure = figures.curves(rows, "snr_db", "SNR in dB", N=evaluation.source.data.N)
        return Report(rows, text + mixing_note(rows), {"noise": figure})


@dataclass(frozen=True)
class OverDepth(Study):
    """NMSE after each layer."""

    def run(self, evaluation: Evaluation) -> Report:
        rows = _per_layer(evaluation, _networks(evaluation))
        rows += [row for row, _ in evaluation.measure_baselines().values()]
        text = as_text(rows, {"row": ("name", ""), "layer": ("layer", "")} | SCORE_COLUMNS)
        N = None if evaluation.source.is_papers else evaluation.source.data.N
        figure = figures.curves(rows, "layer", "layer", span=8, N=N)
        return Report(rows, text + mixing_note(rows), {"depth": figure})


@dataclass(frozen=True)
class Benchmark(Study):
    """Equalised networks of `layers` layers, for each condition number. None keeps A Gaussian."""

    layers: int
    condition_numbers: Sequence[float | None]

    def __post_init__(self) -> None:
        check_count("study.layers", self.layers, at_most=MAX_LAYERS)
        given = [1 if number is None else number for number in self.condition_numbers]
        check_each("study.condition_numbers", given, check_number, at_least=1)

    def run(self, evaluation: Evaluation) -> Report:
        rows = []
        points = []
        for number in self.condition_numbers:
            there = evaluation.changed(condition_number=number)
            panel = {"panel": "Gaussian" if number is None else f"condition number {number:g}"}
            plain = equalized_network(there.source.prior, self.layers, there.source.data.likelihood)
            networks = {"equalized": plain, "tuned": with_pair(plain, there.fixed_pair(plain))}
            networks |= {"learned": evaluation.network} if evaluation.chosen else {}
            baselines = there.measure_baselines()
            for row, scores in (there.measure(networks) | baselines).values():
                if "told_support" in baselines:
                    relative = paired(scores, baselines["told_support"][1])["relative"]
                    row["gap_db"] = None if relative is None else 10 * math.log10(1 + relative)
                rows.append(row | panel)
            curves = _per_layer(there, networks) + [row for row, _ in baselines.values()]
            points += [row | panel for row in curves]
        columns = {
            "matrix": ("panel", ""),
            "row": ("name", ""),
            "d": ("d", ".3f"),
            "e": ("e", ".3f"),
        }
        text = as_text(rows, columns | SCORE_COLUMNS | {"dB above the oracle": ("gap_db", ".2f")})
        figure = figures.curves(points, "layer", "layer", N=evaluation.source.data.N)
        return Report(rows, text + mixing_note(rows), {"benchmark": figure}, {"layers": points})


def _networks(evaluation: Evaluation) -> dict[str, UnfoldedVAMP]:
    prior = evaluation.source.prior
    likelihood = evaluation.source.data.likelihood
    return {
        "average_none": paper_network(prior, "average", "none", likelihood),
        "average_cNLE": paper_network(prior, "average", "cNLE", likelihood),
        "individual_oLE": paper_network(prior, "individual", "oLE", likelihood),
        "learned": evaluation.network,
        "equalized": equalized_network(prior, likelihood=likelihood),
    }


def _per_layer(evaluation: Evaluation, networks: dict[str, UnfoldedVAMP]) -> list[Row]:
    rows = []
    for kind in VARIANCES:
        methods = {n: score_per_layer(net) for n, net in networks.items() if net.variances == kind}
        for name, scores in evaluation.score(kind, methods).items():
            for k, values in enumerate(scores.values, 1):
                rows.append(summarise(name, values, evaluation.source.data.N) | {"layer": k})
    return rows
