"""The figures of the tables, of the paper's grid, and the map over noise and sparsity."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from scipy.interpolate import griddata

from unfolded_vamp.experiments.figures import column
from unfolded_vamp.experiments.scores import Row


def table(rows: Sequence[Row], reference: str) -> Figure:
    """Each row's paired difference to `reference`. Rows far off the scale are labelled."""
    figure = Figure(figsize=(7.5, 1.2 + 0.3 * len(rows)), layout="constrained")
    axes = figure.subplots()
    colours = {"average": "C0", "individual": "C1", "learned": "C2", "equalized": "C3"}
    for place, row in enumerate(rows):
        relative, stderr = (row["paired"][reference][k] for k in ("relative", "relative_stderr"))
        colour = colours.get(row["name"].split("_")[0], "C7")
        if relative is not None and relative < 0.5:
            axes.barh(place, 100 * relative, xerr=100 * stderr, color=colour, capsize=2)
        else:
            label = "diverged" if relative is None else f"{relative + 1:.3g} times"
            axes.text(0, place, f"{label}, off the scale  ", va="center", ha="right", size="small")
    axes.set_yticks(range(len(rows)), [row["name"] for row in rows])
    axes.set(ylim=(len(rows) - 0.4, -0.6))
    axes.set_xlabel(f"NMSE against {reference} in %, paired, ± 1 standard error")
    axes.axvline(0, color="black", linewidth=0.8)
    axes.grid(alpha=0.3, axis="x")
    return figure


def errors(rows: Sequence[Row]) -> Figure:
    """Each row's relative error in dB."""
    figure = Figure(figsize=(7.5, 1.2 + 0.3 * len(rows)), layout="constrained")
    axes = figure.subplots()
    stderr = 10 / np.log(10) * column(rows, "stderr") / column(rows, "nmse").clip(1e-300)
    colours = ["C2" if row["name"] == "learned" else "C7" for row in rows]
    axes.barh(range(len(rows)), column(rows, "db"), xerr=stderr, color=colours, capsize=2)
    axes.set_yticks(range(len(rows)), [row["name"] for row in rows])
    axes.set(ylim=(len(rows) - 0.4, -0.6), xlabel="‖x̂ − x‖² / ‖x‖² in dB, ± 1 standard error")
    axes.grid(alpha=0.3, axis="x")
    return figure


def detection_curves(points: Sequence[Row]) -> Figure:
    """Missed detections over false alarms as the threshold moves. A dot marks the table's."""
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.subplots()
    rates = np.concatenate([column(points, key) for key in ("false_alarms", "missed")])
    for name in dict.fromkeys(point["name"] for point in points):
        own = [point for point in points if point["name"] == name]
        chosen = [k for k, point in enumerate(own) if point["chosen"]]
        places = column(own, "false_alarms"), column(own, "missed")
        axes.plot(*places, "o-", markevery=chosen, label=name, clip_on=False)
    least = 10 ** np.floor(np.log10(rates[rates > 0].min(initial=0.1)))  # below, the axes reach 0
    axes.set_xscale("symlog", linthresh=least)
    axes.set_yscale("symlog", linthresh=least)
    axes.set(xlabel="false alarms", ylabel="missed detections", xlim=(0, 1), ylim=(0, 1))
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")
    return figure


def heat_maps(points: Sequence[Row], minima: Sequence[Row], columns: int) -> Figure:
    """For each minimum, the tried pairs of its name, coloured by their excess over the least."""
    lines = max(1, len(minima) // columns)
    figure = Figure(figsize=(3.4 * columns + 1, 3.1 * lines + 0.5), layout="constrained")
    grid = figure.subplots(lines, columns, squeeze=False)
    for minimum, axes in zip(minima, grid.flat, strict=False):
        tried = [row for row in points if row["name"] == minimum["name"]]
        d, e, nmse = (column(tried, key) for key in ("d", "e", "nmse"))
        nmse = np.nan_to_num(nmse, nan=1e30)
        ds = np.linspace(0.2, 1, 161)
        es = np.geomspace(e.min(), e.max(), 161)
        places = (ds[None] * 2, np.log(es)[:, None])  # both axes then have about the same extent
        excess = griddata((d * 2, np.log(e)), 10 * np.log10(nmse / nmse.min()), places, "nearest")
        mesh = axes.pcolormesh(ds, es, excess, vmin=0, vmax=1.5, cmap="viridis_r", rasterized=True)
        axes.plot(d, e, ".", color="grey", markersize=3, clip_on=False, label="tried")
        axes.plot(minimum["d"], minimum["e"], "r*", markersize=12, clip_on=False, label="minimum")
        axes.plot(minimum["paper_d"], minimum["paper_e"], "kx", clip_on=False, label="paper's pair")
        axes.set(title=minimum["name"], xlabel="damping d", ylabel="fraction e", yscale="log")
        axes.set_yticks([0.6, 1, 1.5, 2.3, 3.5], ["0.6", "1", "1.5", "2.3", "3.5"])
        axes.minorticks_off()
    if minima:
        figure.colorbar(
            mesh, ax=grid, label="validation NMSE above the minimum in dB", extend="max"
        )
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def error_map(
    cells: Sequence[Row], trained: Mapping[str, Any], here: tuple[float, float]
) -> Figure:
    """A network's error over the SNR and the sparsity, and its lead over the paper's pair.

    Args:
        trained: the ends of the training range, which is outlined.
        here: the SNR and the sparsity of the evaluated problem.
    """
    snrs, sparsities = (sorted({cell[key] for cell in cells}) for key in ("snr_db", "sparsity"))
    shape = (len(sparsities), len(snrs))

    def column_at(snr_db: float | None) -> float:
        if snr_db is None or snr_db == np.inf:
            return len(snrs) - 1
        return float(np.interp(snr_db, snrs[:-1], range(len(snrs) - 1)))

    def row_at(sparsity: float) -> float:
        return float(np.interp(sparsity, sparsities, range(len(sparsities))))

    figure = Figure(figsize=(11.5, 2.0 + 0.35 * shape[0]), layout="constrained")
    panels = [
        ("learned_db", "‖x̂ − x‖² / ‖x‖² in dB", "viridis_r", (-80, 0), ".0f"),
        ("papers_pair_lead_db", "Lead over the paper's pair in dB", "RdBu", (-10, 10), "+.1f"),
    ]
    for axes, (key, title, colours, limits, style) in zip(
        figure.subplots(1, 2), panels, strict=True
    ):
        values = column(cells, key).reshape(shape)
        axes.imshow(values, colours, clim=limits, origin="lower", aspect="auto", alpha=0.6)
        for (row, place), value in np.ndenumerate(values):
            axes.text(place, row, format(value, style), ha="center", va="center", size="small")
        if trained:
            left, right = map(column_at, trained.get("snr_db", [here[0]] * 2))
            low, high = map(row_at, trained.get("sparsity", [here[1]] * 2))
            corner, size = (left - 0.45, low - 0.45), (right - left + 0.9, high - low + 0.9)
            axes.add_patch(Rectangle(corner, *size, fill=False, lw=2, label="training range"))
        axes.plot(column_at(here[0]), row_at(here[1]), "r*", ms=10, label="configured problem")
        axes.set_xticks(range(len(snrs)), [*(f"{snr:g}" for snr in snrs[:-1]), "no noise"])
        axes.set_yticks(range(shape[0]), [f"{share:.3f}" for share in sparsities])
        axes.set(title=title, xlabel="SNR in dB", ylabel="sparsity s / N")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure
