"""The figure of the error over the SNR, which follows a table away from the paper's experiment."""

from dataclasses import replace

from unfolded_vamp.experiments import figures
from unfolded_vamp.experiments.report import Report
from unfolded_vamp.experiments.sparse.study import Evaluation

_STEPS_DB = (-20, -10, 0, 10, 20)  # around the configured SNR
_MIDDLE_DB = (20.0, 40.0)  # so that the figure begins near 0 dB, and has noise
_SHARE = 8  # each point gets this fraction of the table's problems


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
