"""The paper's figures: curves over the fixed d and e, for both kinds of variance."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unfolded_vamp.core.checks import check_choice, check_each, check_number
from unfolded_vamp.experiments import figures
from unfolded_vamp.experiments.evaluation import Method
from unfolded_vamp.experiments.report import Report
from unfolded_vamp.experiments.scores import SCORE_COLUMNS, Row, as_text, mean_and_stderr, summarise
from unfolded_vamp.experiments.sparse import paper
from unfolded_vamp.experiments.sparse.networks import negative_share, score_per_pair
from unfolded_vamp.experiments.sparse.study import Evaluation, Study, mixing_note
from unfolded_vamp.experiments.task import Pair
from unfolded_vamp.network.layer import DAMPINGS
from unfolded_vamp.network.stack import UnfoldedVAMP

_COLUMNS = {"curve": ("name", ""), "variances": ("panel", ""), "d": ("d", "g"), "e": ("e", "g")}


class Curve(NamedTuple):
    damping: str
    pairs: list[Pair]


Drawing = Callable[[str], dict[str, Curve]]  # the curves of a kind of variance, by name


@dataclass(frozen=True)
class OverDamping(Study):
    """NMSE over d, at the fractions `e` of each kind of variance, and optionally at e = d."""

    damping: str
    d: Sequence[float]
    e: Mapping[str, Sequence[float]]
    diagonal: bool = False

    def __post_init__(self) -> None:
        check_choice("study.damping", self.damping, DAMPINGS)
        check_each("study.d", self.d, check_number, above=0, at_most=1)
        for kind in paper.VARIANCES:
            check_each(f"study.e.{kind}", self.e[kind], check_number, above=0)

    def run(self, evaluation: Evaluation) -> Report:
        def curves(kind: str) -> dict[str, Curve]:
            pairs = {f"e = {e:g}": [(d, e) for d in self.d] for e in self.e[kind]}
            pairs |= {"e = d": [(d, d) for d in self.d]} if self.diagonal else {}
            return {name: Curve(self.damping, points) for name, points in pairs.items()}

        rows = _score_curves(evaluation, curves)
        figure = figures.curves(rows, "d", f"damping d ({self.damping})", span=4)
        return Report(rows, _text(rows), {f"damping_{self.damping}": figure})


@dataclass(frozen=True)
class OverFraction(Study):
    """NMSE over e, for each damping at the paper's d."""

    e: Sequence[float]
    dampings: Sequence[str] = DAMPINGS

    def __post_init__(self) -> None:
        check_each("study.e", self.e, check_number, above=0)
        check_each("study.dampings", self.dampings, check_choice, choices=DAMPINGS)

    def curves(self, kind: str) -> dict[str, Curve]:
        ds = {damping: paper.TABLE[kind, damping].d for damping in self.dampings}
        return {f"{n}, d = {d:g}": Curve(n, [(d, e) for e in self.e]) for n, d in ds.items()}

    def run(self, evaluation: Evaluation) -> Report:
        rows = _score_curves(evaluation, self.curves)
        figure = figures.curves(rows, "e", "fraction e", span=4)
        return Report(rows, _text(rows), {"fraction": figure})


@dataclass(frozen=True)
class NegativePrecision(OverFraction):
    """How often a layer's last step gives a negative precision, over e."""

    def run(self, evaluation: Evaluation) -> Report:
        rows = []
        for place, shares in _points(evaluation, self.curves, negative_share):
            share, stderr = mean_and_stderr(shares)
            rows.append(place | {"share": share, "stderr": stderr, "problems": len(shares)})
        text = as_text(rows, _COLUMNS | {"negative": ("share", ".3%"), "stderr": ("stderr", ".3%")})
        y = ("share", "share of negative precisions")
        return Report(
            rows, text, {"negative_precision": figures.curves(rows, "e", "fraction e", y)}
        )


def _points(
    evaluation: Evaluation, draw: Drawing, method: Callable[[UnfoldedVAMP, list[Pair]], Method]
) -> Iterator[tuple[Row, np.ndarray]]:
    """Each point of each curve, with its value on every problem."""
    for kind in paper.VARIANCES:
        curves = draw(kind)
        methods = {
            name: method(evaluation.papers_variant(kind, damping), pairs)
            for name, (damping, pairs) in curves.items()
        }
        for name, scores in evaluation.score(kind, methods).items():
            for (d, e), values in zip(curves[name].pairs, scores.values, strict=True):
                yield {"name": name, "panel": f"{kind} variances", "d": d, "e": e}, values


def _score_curves(evaluation: Evaluation, draw: Drawing) -> list[Row]:
    N = evaluation.source.data.N
    points = _points(evaluation, draw, score_per_pair)
    rows = [place | summarise(place["name"], values, N) for place, values in points]
    return rows + [row for row, _ in evaluation.measure_baselines().values()]


def _text(rows: list[Row]) -> str:
    return as_text(rows, _COLUMNS | SCORE_COLUMNS) + mixing_note(rows)
