"""The paper's grid search, for each damping and both kinds of variance."""

from collections.abc import Sequence
from dataclasses import dataclass

from unfolded_vamp.core.checks import check_choice, check_count, check_each
from unfolded_vamp.experiments.report import Report
from unfolded_vamp.experiments.scores import SCORE_COLUMNS, as_text, paired, percent, summarise
from unfolded_vamp.experiments.sparse import figures, paper
from unfolded_vamp.experiments.sparse.networks import best_pair, score_per_pair, search
from unfolded_vamp.experiments.sparse.study import Evaluation, Study, mixing_note
from unfolded_vamp.network.layer import DAMPINGS

_COLUMNS = {
    "minimum of": ("name", ""),
    "d": ("d", ".3f"),
    "e": ("e", ".3f"),
    **SCORE_COLUMNS,
    "paper's d": ("paper_d", ".2f"),
    "paper's e": ("paper_e", ".2f"),
    "NMSE there": ("paper_pair_nmse", ".4e"),
    "difference": percent,
}


@dataclass(frozen=True)
class Grid(Study):
    """Minima are found on validation problems, and scored on test problems beside the paper's pair.

    Depth, equalising and clipping are those of the evaluated network, without its guard.
    """

    variances: Sequence[str] = paper.VARIANCES
    dampings: Sequence[str] = DAMPINGS
    refinements: int = 3

    def __post_init__(self) -> None:
        check_each("study.variances", self.variances, check_choice, choices=paper.VARIANCES)
        check_each("study.dampings", self.dampings, check_choice, choices=DAMPINGS)
        check_count("study.refinements", self.refinements, 0, 10)

    def run(self, evaluation: Evaluation) -> Report:
        source = evaluation.source
        N = evaluation.source.data.N
        rows = []
        points = []
        for kind in filter(evaluation.count, self.variances):
            networks = {
                damping: evaluation.papers_variant(kind, damping) for damping in self.dampings
            }
            found = search(
                evaluation.runner, source, networks, evaluation.count(kind), self.refinements
            )
            pairs = {d: [best_pair(found[d]), paper.TABLE[kind, d][:2]] for d in networks}
            tested = evaluation.score(
                kind, {d: score_per_pair(networks[d], pairs[d]) for d in pairs}
            )
            for damping, ((d, e), (paper_d, paper_e)) in pairs.items():
                name = f"{kind}_{damping}"
                (ours, theirs) = tested[damping].values
                row = summarise(name, ours, N) | {"d": d, "e": e} | paired(ours, theirs)
                row |= {"paper_d": paper_d, "paper_e": paper_e}
                row["paper_pair_nmse"] = summarise(name, theirs, N)["nmse"]
                if evaluation.has_papers_pair(networks[damping]):
                    row["paper_nmse"] = paper.TABLE[kind, damping].nmse
                rows.append(row)
                for (d, e), scores in found[damping].items():
                    points.append(summarise(name, scores, N) | {"d": d, "e": e})
        figure = figures.heat_maps(points, rows, len(self.dampings))
        rows += [row for row, _ in evaluation.measure_baselines().values()]
        text = as_text(rows, _COLUMNS) + mixing_note(rows)
        return Report(rows, text, {"grid": figure}, {"grid": points})
