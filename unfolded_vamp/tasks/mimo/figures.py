"""Error rates over the SNR."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from unfolded_vamp.tasks.figures import column
from unfolded_vamp.tasks.rows import Row


def error_rates(rows: Sequence[Row]) -> Figure:
    """Each detector over the SNR. Points with too few errors are triangles at their upper bound."""
    figure = Figure(figsize=(9.6, 4.2), layout="constrained")
    for key, label, axes in zip(
        ("ser", "ber"), ("symbol", "bit"), figure.subplots(1, 2), strict=True
    ):
        for index, name in enumerate(dict.fromkeys(row["name"] for row in rows)):
            own = [row for row in rows if row["name"] == name]
            snr, rate, low, high, bound = (
                column(own, each) for each in ("snr_db", key, f"{key}_low", f"{key}_high", "bound")
            )
            rate[bound > 0] = np.nan
            bars = np.maximum([rate - low, high - rate], 0)
            axes.errorbar(snr, rate, bars, fmt=".-", color=f"C{index}", capsize=2, label=name)
            axes.plot(snr[bound > 0], high[bound > 0], "v", color=f"C{index}", fillstyle="none")
        axes.set(xlabel="SNR in dB", ylabel=f"{label} error rate", yscale="log")
        axes.grid(alpha=0.3, which="both")
        axes.legend(
            fontsize="small", title="95% intervals; ▽ upper bounds", title_fontsize="x-small"
        )
    return figure


def errors_over_time(rows: Sequence[Row]) -> Figure:
    """A line for each detector, through its widths. Lower and further left is better."""
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    axes = figure.subplots()
    for name in dict.fromkeys(row["name"] for row in rows):
        own = [row for row in rows if row["name"] == name]
        seconds, rate, low, high = (
            column(own, key) for key in ("seconds_per_signal", "ser", "ser_low", "ser_high")
        )
        rate = np.where(rate > 0, rate, high)  # with no error, its upper bound
        bars = np.maximum([rate - low, high - rate], 0)
        axes.errorbar(1e6 * seconds, rate, bars, fmt="o-", capsize=2, label=name)
        for row, place in zip(own, zip(1e6 * seconds, rate, strict=True), strict=True):
            if row["paths"] is not None:
                axes.annotate(row["paths"], place, (5, 5), textcoords="offset points", size="small")
    axes.set(xlabel="µs per vector", ylabel="symbol error rate", xscale="log", yscale="log")
    axes.grid(alpha=0.3, which="both")
    axes.legend(title=f"At {rows[0]['snr_db']:g} dB, with the number of paths")
    return figure
