"""The table for a user's own problem: the network beside what they could have had instead."""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded_vamp.experiments import figures
from unfolded_vamp.experiments.evaluation import Method
from unfolded_vamp.experiments.report import Report
from unfolded_vamp.experiments.scores import Row, as_text, paired, percent
from unfolded_vamp.experiments.sparse.figures import detection_curves
from unfolded_vamp.experiments.sparse.networks import equalized_network, estimate_of
from unfolded_vamp.experiments.sparse.runner import Block
from unfolded_vamp.experiments.sparse.study import Evaluation, mixing_note, verdict
from unfolded_vamp.priors.gaussian_fit import MOST_ENTRIES, GaussianFit, fit_gaussian

_SHOWN = 8  # signals in the figure
_COLUMNS = {
    "row": ("name", ""),
    "relative error": lambda row: "diverged" if row["nmse"] is None else f"{row['error']:.3e}",
    "stderr": ("error_stderr", ".1e"),
    "dB": ("db", ".2f"),
    "missed detections": lambda row: _rate(row, "missed"),
    "false alarms": lambda row: _rate(row, "false_alarms"),
    "signals": ("problems", ","),
    "against learned": lambda row: "" if row["name"] == "learned" else percent(row),
    "ms/signal": lambda row: f"{row['seconds_per_signal'] * 1e3:.2f}",
}
_OF_GROUPS = (
    "A group of snapshots counts as one signal. The network and recover declare an entry active "
    "from a probability of 1/2, and the others from the threshold that did best in validation."
)
_STEPS_DB = (-20, -10, 0, 10, 20)  # around the configured SNR
_MIDDLE_DB = (20.0, 40.0)  # so that the figure begins near 0 dB, and has noise
_SHARE = 8  # each point gets this fraction of the table's problems


def beside_alternatives(evaluation: Evaluation) -> Report:
    source = evaluation.source
    settings = evaluation.settings
    notes = [
        f"The error is the mean of ‖x̂ − x‖² / ‖x‖² on {settings.stream} signals. Differences are "
        "paired; rows with fewer signals have the first ones. Times are for one thread."
    ]
    notes += [_OF_GROUPS] if source.detects else []
    networks = evaluation.learned_and_start()
    if not source.pools and source.basis is None:
        networks["equalized"] = equalized_network(source.prior)
    measured = evaluation.measure(networks, together=True)

    names = dict.fromkeys([*evaluation.usual_baselines(), *settings.yardsticks])
    fit = None
    if source.pools and source.data.N > MOST_ENTRIES:
        notes.append(f"The Wiener filter was left out, since N is past {MOST_ENTRIES:,}.")
    elif source.pools:
        fit = fit_gaussian(source.pools["train"])
        scores = evaluation.score(evaluation.network.variances, {"wiener": _wiener(fit)})
        measured["wiener"] = evaluation.measured("wiener", scores["wiener"], {})
    if source.pools and source.dtype.is_complex:
        notes.append("Lasso was left out: it needs real data.")
    elif source.pools:
        names["lasso"] = None
    measured |= evaluation.measure_baselines(list(names))

    rows, curves = [], []
    group = evaluation.runner.group_size(source)
    for row, values in measured.values():
        others = {other: paired(values, theirs, group) for other, (_, theirs) in measured.items()}
        if row["nmse"] is not None:
            row |= {"error": row["nmse"] * source.data.N}
            row |= {"error_stderr": row["stderr"] * source.data.N}
        curves += [{"name": row["name"]} | point for point in row.pop("curve", [])]
        rows.append(row | {"reference": "learned", **others["learned"], "paired": others})
    text = "\n".join([as_text(rows, _COLUMNS), "", *notes]) + mixing_note(rows)
    report = Report(rows, text, {"signals": _figure(evaluation, fit)})
    if curves:
        report.figures["detection"], report.tables["detection"] = detection_curves(curves), curves
    if evaluation.start is None and not source.pools:
        return report
    remedy = "Try model=denoiser, or more examples." if source.pools else "Try more steps."
    return replace(report, conclusion=verdict(rows[0], remedy))


def _rate(row: Row, name: str) -> str:
    return f"{row[name]:.2%} ± {row[f'{name}_stderr']:.2%}" if name in row else ""


def _wiener(fit: GaussianFit) -> Method:
    def score(block: Block) -> Tensor:
        A, y, _, noise_var = block.batch.arrays
        return block.nmse(fit.wiener(A, y, noise_var)[None])

    return Method(score, identity="wiener")


@torch.no_grad()
def _figure(evaluation: Evaluation, fit: GaussianFit | None) -> figures.Figure:
    source = evaluation.source
    stream, L = evaluation.settings.stream, source.data.snapshots
    A, y, x, noise_var = source.draw(stream, 0, 1, source.available(stream, _SHOWN)).arrays
    shown = {"truth": x[0]}
    if fit is not None:
        shown["Wiener filter"] = fit.wiener(A, y, noise_var)[0]
    shown["network"] = estimate_of(evaluation.network, A, y, noise_var, L).mean[0]
    first_snapshots = {name: part[::L].numpy() for name, part in shown.items()}
    return figures.signals(first_snapshots, source.data.shape)


def with_snr_figure(report: Report, evaluation: Evaluation) -> Report:
    """The networks are not trained again. The baselines know the noise, and keep their rule."""
    if not evaluation.variation_count():
        return report
    source = evaluation.source
    tuned = {row["name"]: row["settings"] for row in report.rows if "settings" in row}
    count = max(2, evaluation.count(evaluation.network.variances) // _SHARE)
    slow = max(2, evaluation.slow_count() // _SHARE)
    settings = replace(evaluation.settings, problems=count, recover_problems=min(slow, count))
    middle = min(max(source.snr_db, _MIDDLE_DB[0]), _MIDDLE_DB[1])
    rows = []
    for step in _STEPS_DB:
        there = replace(evaluation, source=source.at_snr(middle + step), settings=settings)
        # The pursuit's best stop depends most on the noise, and is cheap to find again.
        kept = {name: each for name, each in tuned.items() if name == "sbl"}
        measured = there.measure(there.learned_and_start(), together=True)
        measured |= there.measure_baselines(evaluation.usual_baselines(), kept)
        for row, _ in measured.values():
            row.pop("curve", None)
            rows.append(row | {"snr_db": middle + step})
    figure = figures.curves(rows, "snr_db", "SNR in dB", N=source.data.N)
    return replace(
        report, figures=report.figures | {"snr": figure}, tables=report.tables | {"snr": rows}
    )
