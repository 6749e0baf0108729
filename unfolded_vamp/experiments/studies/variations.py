"""A network away from its own problem: a table of variations, and a map over noise and sparsity."""

import math
from typing import Any

import numpy as np

from unfolded_vamp.experiments.report import Report
from unfolded_vamp.experiments.scores import SOLVED, Row, as_text, mean_and_stderr, paired
from unfolded_vamp.experiments.sparse import figures, paper
from unfolded_vamp.experiments.sparse.networks import best_pair_for, final_score, with_pair
from unfolded_vamp.experiments.sparse.ranges import ProblemRange
from unfolded_vamp.experiments.sparse.source import ProblemSource
from unfolded_vamp.experiments.sparse.study import Evaluation
from unfolded_vamp.experiments.task import Pair
from unfolded_vamp.network.stack import UnfoldedVAMP

_MOST_MATRICES = 32  # for each variation, and for the search of the best pair
_MAP_SHARE = 16  # a cell of the map gets this fraction of a variation's signals
_MAP_SNRS_DB = (0, 10, 20, 30, 40, 50, 60, math.inf)
_MAP_SPARSITIES = (0.01, 0.02, 0.04, 0.06, 0.09, 0.13, 0.18, 0.25)
_LITTLE_DB = 0.5  # an average lead below this is not worth a training
_COLUMNS = {
    "variation, SNR": ("name", ""),
    "learned, dB": lambda row: _in_db(row["learned_db"]),
    "paper's pair": lambda row: _in_db(row["papers_pair_db"]),
    "best pair": lambda row: _in_db(row["range_pair_db"]),
    "lead over the paper's": lambda row: _lead(row, "papers_pair"),
    "lead over the best": lambda row: _lead(row, "range_pair"),
}


def with_variations(report: Report, evaluation: Evaluation) -> Report:
    """The report, followed by the table of variations. It gets the map as a further figure."""
    total = evaluation.variation_count()
    if not total:
        return report
    learned = evaluation.network
    problems = ProblemRange(evaluation.source, evaluation.range, learned.prior)
    matrices, signals = _spread(evaluation.source.available(evaluation.settings.stream, total))
    pair = best_pair_for(evaluation.runner, problems, learned, matrices, -(-signals // 2))
    networks = {"learned": learned, "papers_pair": with_pair(learned, _papers_pair(learned))}

    variations = _variations(problems)
    compared = networks | {"range_pair": with_pair(learned, pair)}
    errors = _errors(evaluation, problems, list(variations.values()), compared, total, "variations")
    rows = [{"name": name} | _row(each) for name, each in zip(variations, errors, strict=True)]
    notes = (
        f"The error is the mean of ‖x̂ − x‖² / ‖x‖² on {matrices * signals:,} signals, in "
        f"{matrices} batches, and −80 dB counts as solved. Both pairs have the network's own "
        f"structure. The best pair for the range, on validation problems, is d = {pair[0]:.2f} and "
        f"e = {pair[1]:.2f}.\n{_verdict(rows)}"
    )
    cells = _map(evaluation, problems, networks, max(2, total // _MAP_SHARE))
    here = (evaluation.source.snr_db, evaluation.source.data.s / evaluation.source.data.N)
    return Report(
        report.rows,
        f"{report.text}\n\n{as_text(rows, _COLUMNS)}\n\n{notes}",
        report.figures | {"range": figures.error_map(cells, evaluation.trained_range, here)},
        report.tables | {"variations": rows, "range": cells},
        report.conclusion,
    )


def _variations(problems: ProblemRange) -> dict[str, ProblemSource]:
    """By name, as far as they are free. The factors give round figures on the paper's problem."""
    source = problems.source
    data = source.data
    snr_db = min(source.snr_db, 60.0)  # so that data without noise have some to vary
    clean = snr_db + 23
    changes: list[tuple[str, dict[str, Any], float]] = [
        ("snr_db", {}, source.snr_db),
        ("snr_db", {}, snr_db - 7),
        ("snr_db", {}, clean),
        ("snr_db", {}, math.inf),
        ("sparsity", {"s": max(1, round(data.s / 3))}, snr_db),
        ("sparsity", {"s": round(2.5 * data.s)}, snr_db + 4),
        ("sparsity", {"s": round(3.75 * data.s)}, clean + 6),
        ("sampling", {"M": max(1, data.M // 2)}, snr_db + 3),
        ("sampling", {"M": max(1, data.M // 2)}, clean + 3),
        (
            "sampling",
            {"M": max(1, round(problems.ends.get("sampling", (0, 1))[1] * data.N))},
            clean,
        ),
        ("power_profile", {"power_profile": 0.02}, snr_db),
        ("condition_number", {"condition_number": 100}, snr_db + 13),
    ]
    variations = {}
    for setting, change, level in changes:
        if setting in problems.free and change.get("s", 0) <= min(data.M, data.N):
            words = [f"{key} = {value:g}" for key, value in change.items()] or ["as configured"]
            noise = f"{round(level)} dB" if math.isfinite(level) else "no noise"
            name = noise if level != source.snr_db and not change else f"{words[0]}, {noise}"
            variations[name] = source.changed(**change).at_snr(level)
    return variations


def _map(
    evaluation: Evaluation, problems: ProblemRange, networks: dict[str, UnfoldedVAMP], total: int
) -> list[Row]:
    """A row for each SNR and sparsity. Where the sparsity is not free, it keeps the data's."""
    source = problems.source
    counts = [source.data.s]
    if "sparsity" in problems.free:
        counts = sorted({max(1, round(share * source.data.N)) for share in _MAP_SPARSITIES})
    places = [(s, snr_db) for s in counts for snr_db in _MAP_SNRS_DB]
    sources = [source.changed(s=s).at_snr(snr_db) for s, snr_db in places]
    errors = _errors(evaluation, problems, sources, networks, total, "noise and sparsity")
    return [
        {"sparsity": s / source.data.N, "snr_db": snr_db} | _row(each)
        for (s, snr_db), each in zip(places, errors, strict=True)
    ]


def _errors(
    evaluation: Evaluation,
    problems: ProblemRange,
    sources: list[ProblemSource],
    networks: dict[str, UnfoldedVAMP],
    total: int,
    label: str,
) -> list[dict[str, np.ndarray]]:
    """For each source and network, the mean error on each matrix. A source gets `total` signals."""
    stream = evaluation.settings.stream
    matrices, signals = _spread(evaluation.source.available(stream, total))
    repeated = [source for source in sources for _ in range(matrices)]
    methods = {name: final_score(network) for name, network in networks.items()}
    knows_prior = "sparsity" in problems.free
    errors = evaluation.runner.score_each(repeated, stream, signals, methods, knows_prior, label)
    return [
        {name: values.reshape(-1, matrices)[k] + SOLVED for name, values in errors.items()}
        for k in range(len(sources))
    ]


def _spread(total: int) -> tuple[int, int]:
    """So many signals as matrices, which give the standard error, and signals for each."""
    matrices = min(_MOST_MATRICES, max(2, total // 48))  # 48 signals cost as much as their matrix
    return matrices, max(1, total // matrices)


def _row(errors: dict[str, np.ndarray]) -> Row:
    """Each network's error, and the learned one's lead over the others, all in dB."""
    row: Row = {}
    for name, values in errors.items():
        mean, _ = mean_and_stderr(values)
        row[f"{name}_db"] = None if mean is None else 10 * math.log10(mean)
        if name != "learned":
            comparison = paired(errors["learned"], values)
            ratio = None if comparison["relative"] is None else 1 + comparison["relative"]
            row[f"{name}_lead_db"] = ratio and -10 * math.log10(ratio)
            row[f"{name}_lead_stderr"] = ratio and (
                10 / math.log(10) * comparison["relative_stderr"] / ratio
            )
    return row


def _papers_pair(network: UnfoldedVAMP) -> Pair:
    damping = network.damping if isinstance(network.damping, str) else "cNLE"
    return paper.TABLE[network.variances, damping][:2]


def _verdict(rows: list[Row]) -> str:
    leads = [row["range_pair_lead_db"] for row in rows]
    if None in leads:
        return "Some estimates were not finite, so there is no average lead."
    mean = sum(leads) / len(leads)
    figure = f"{abs(mean):.1f} dB {'ahead of' if mean >= 0 else 'behind'} that pair on average"
    if mean < _LITTLE_DB:
        worth = "little" if mean > 0 else "nothing"
        return f"Over these variations, learning for each layer adds {worth}: it is {figure}."
    return f"Over these variations, learning for each layer is {figure}."


def _in_db(value: float | None) -> str:
    return "diverged" if value is None else f"{value:.1f}"


def _lead(row: Row, name: str) -> str:
    lead = row[f"{name}_lead_db"]
    return "" if lead is None else f"{lead:+.2f} ± {row[f'{name}_lead_stderr']:.2f}"
