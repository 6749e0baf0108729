"""The paper's table as measured here, with the learned network and its alternatives."""

import math
from dataclasses import dataclass, replace

from unfolded_vamp.experiments.report import Report
from unfolded_vamp.experiments.scores import SCORE_COLUMNS, Row, as_text, paired, percent
from unfolded_vamp.experiments.sparse import figures, paper
from unfolded_vamp.experiments.sparse.networks import equalized_network, paper_network, with_pair
from unfolded_vamp.experiments.sparse.study import Evaluation, Measured, Study, mixing_note, verdict
from unfolded_vamp.experiments.studies.alternatives import beside_alternatives, with_snr_figure
from unfolded_vamp.experiments.studies.variations import with_variations
from unfolded_vamp.priors.bernoulli_gaussian import BernoulliGaussian
from unfolded_vamp.storage.checkpoint import load_pretrained

PAPER_ROWS = {f"{variances}_{damping}": (variances, damping) for variances, damping in paper.TABLE}
_COLUMNS = {
    "row": ("name", ""),
    "d": ("d", ".2f"),
    "e": ("e", ".2f"),
    "paper's NMSE": ("paper_nmse", ".4e"),
    **SCORE_COLUMNS,
    "failed": ("failed", ","),
    "against best fixed": lambda row: "best" if row["reference"] == row["name"] else percent(row),
    "ms/signal": lambda row: f"{row['seconds_per_signal'] * 1e3:.2f}",
}


@dataclass(frozen=True)
class Table(Study):
    """Away from the paper's setting, the row "tuned" is the network with its best fixed pair.

    With example signals, groups, a basis or a controller, the table is that of alternatives.py.
    """

    def run(self, evaluation: Evaluation) -> Report:
        source = evaluation.source
        runner = evaluation.runner.sharing_matrices(evaluation.settings.signals_per_matrix)
        here = replace(evaluation, runner=runner)
        has_pairs = evaluation.network.controller is None  # which the variations compare it with
        has_pairs &= source.basis is None and source.data.snapshots == 1
        is_own = (source.pools or not has_pairs) and source.data.likelihood is None
        report = beside_alternatives(here) if is_own else self._beside_the_paper(here)
        report = report if source.is_papers else with_snr_figure(report, here)
        return with_variations(report, evaluation) if has_pairs else report

    def _beside_the_paper(self, evaluation: Evaluation) -> Report:
        source = evaluation.source
        learned = evaluation.network
        likelihood = source.data.likelihood
        networks = {
            name: paper_network(source.prior, variances, damping, likelihood)
            for name, (variances, damping) in PAPER_ROWS.items()
        }
        if not evaluation.has_papers_pair(learned):
            networks["tuned"] = with_pair(learned, evaluation.fixed_pair(learned))
        fixed = list(networks)
        networks |= {"learned": learned} if source.is_papers else evaluation.learned_and_start()
        networks["equalized"] = equalized_network(source.prior, likelihood=likelihood)
        if likelihood is None:
            networks["adaptive"] = load_pretrained()
            if type(source.prior) is BernoulliGaussian:  # it gets the prior of the other rows
                networks["adaptive"].prior = source.prior
        names = dict.fromkeys([*evaluation.usual_baselines(), *evaluation.settings.yardsticks])
        measured = evaluation.measure(networks) | evaluation.measure_baselines(list(names))

        best = {kind: _best(measured, fixed, kind) for kind in ("average", "individual")}
        group = evaluation.runner.group_size(source)
        rows = []
        for name, (row, scores) in measured.items():
            if source.is_papers and name in PAPER_ROWS:
                row["paper_nmse"] = paper.TABLE[PAPER_ROWS[name]].nmse
            others = {key: paired(scores, theirs, group) for key, (_, theirs) in measured.items()}
            reference = best["individual" if row.get("variances") == "individual" else "average"]
            rows.append(row | {"reference": reference, **others[reference], "paired": others})
        text = as_text(rows, _COLUMNS) + _notes(rows, best) + mixing_note(rows)
        if source.is_papers:
            return Report(rows, text, {"table": figures.table(rows, best["average"])})
        conclusion = ""
        if evaluation.start is not None:
            own = next(row for row in rows if row["name"] == "learned")
            conclusion = verdict(own, "" if likelihood else "Try model=adaptive.").strip()
        return Report(rows, text, {"table": figures.errors(rows)}, conclusion=conclusion)


def _best(measured: Measured, fixed: list[str], variances: str) -> str:
    rows = [row for name, (row, _) in measured.items() if name in fixed]
    rows = [row for row in rows if row["variances"] == variances]
    best = min(rows, key=lambda row: math.inf if row["nmse"] is None else row["nmse"], default={})
    return best.get("name", "")


def _notes(rows: list[Row], best: dict[str, str]) -> str:
    lines = [
        "\n\n",
        f"Differences are paired, to {' and '.join(filter(None, best.values()))}. Rows with fewer "
        "problems have the first ones.",
        "\nfailed: estimates worse than zero. Times are for one thread, and include the matrix.",
    ]
    if not best["individual"]:
        lines.append(
            "\nThe individual rows were left out: evaluation.individual_problems adds them."
        )
    for row in rows:
        for other in ("tuned", "gibbs"):
            if row["name"] == "learned" and other in row["paired"]:
                lines.append(f"\nlearned against {other}: {percent(row['paired'][other])}")
    return "".join(lines)
