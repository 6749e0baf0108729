"""Figures of results. They use no pyplot, so they need no display."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator
from scipy.interpolate import griddata

from unfolded_vamp.evaluation.rows import Row

NMSE = ("nmse", "NMSE")


def curves(
    rows: Sequence[Row],
    x: str,
    x_label: str,
    y: tuple[str, str] = NMSE,
    span: float | None = None,
    N: int | None = None,
) -> Figure:
    """One line per name, and one plot per "panel". Rows without `x` are level lines.

    Args:
        y: the key of the values, and their label.
        span: cuts the axis at this multiple of the least value.
        N: turns NMSE into the relative error in dB.
    """
    panels = list(dict.fromkeys(row.get("panel") for row in rows if x in row)) or [None]
    lines = 2 if len(panels) == 4 else 1
    columns = len(panels) // lines
    figure = Figure(figsize=(max(6.4, 4.8 * columns), 4.2 * lines), layout="constrained")
    for panel, axes in zip(
        panels, figure.subplots(lines, columns, squeeze=False).flat, strict=True
    ):
        shown = [row for row in rows if row.get("panel", panel) == panel]
        for index, name in enumerate(dict.fromkeys(row["name"] for row in shown)):
            _line(axes, [row for row in shown if row["name"] == name], x, y[0], N, f"C{index}")
        axes.set(xlabel=x_label, ylabel="‖x̂ − x‖² / ‖x‖² in dB" if N else y[1], title=panel or "")
        if y == NMSE and not N:
            _log_axis(axes, shown, x, span)
        if x == "layer":
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(alpha=0.3, which="both")
        if shown:
            axes.legend(fontsize="small", title="± 1 standard error", title_fontsize="x-small")
    return figure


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


def heat_maps(points: Sequence[Row], minima: Sequence[Row], columns: int) -> Figure:
    """For each minimum, the tried pairs of its name, coloured by their excess over the least."""
    lines = max(1, len(minima) // columns)
    figure = Figure(figsize=(3.4 * columns + 1, 3.1 * lines + 0.5), layout="constrained")
    grid = figure.subplots(lines, columns, squeeze=False)
    for minimum, axes in zip(minima, grid.flat, strict=False):
        tried = [row for row in points if row["name"] == minimum["name"]]
        d, e, nmse = (_column(tried, key) for key in ("d", "e", "nmse"))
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
        values = _column(cells, key).reshape(shape)
        axes.imshow(values, colours, clim=limits, origin="lower", aspect="auto", alpha=0.6)
        for (row, column), value in np.ndenumerate(values):
            axes.text(column, row, format(value, style), ha="center", va="center", size="small")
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


def schedule(d: Sequence[float], e: Sequence[float]) -> Figure:
    """d and e over the layers."""
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.subplots()
    for values, label in ((d, "damping d"), (e, "fraction e")):
        axes.plot(range(1, len(values) + 1), values, "o-", label=label)
    axes.set(xlabel="layer", ylabel="value", ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def signals(shown: Mapping[str, np.ndarray], shape: Sequence[int] | None) -> Figure:
    """Signals (S, N) by name, the truth first: as images of this shape, or else as curves."""
    shown = {name: abs(part) if np.iscomplexobj(part) else part for name, part in shown.items()}
    truth = next(iter(shown.values()))
    if shape is None:
        figure = Figure(figsize=(6.4, 0.6 + 1.1 * len(truth)), layout="constrained")
        column = figure.subplots(len(truth), 1, sharex=True, squeeze=False)[:, 0]
        for index, axes in enumerate(column):
            for name, part in shown.items():
                axes.plot(part[index], label=name, linewidth=2 if part is truth else 1)
        column[-1].set_xlabel("entry")
        figure.legend(*column[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
        return figure
    figure = Figure(figsize=(0.5 + 1.1 * len(truth), 1.15 * len(shown)), layout="constrained")
    grid = figure.subplots(len(shown), len(truth), squeeze=False)
    for row, (name, part) in zip(grid, shown.items(), strict=True):
        row[0].set_ylabel(name, size="small")
        for axes, signal, true in zip(row, part, truth, strict=True):
            axes.imshow(signal.reshape(shape), cmap="gray_r", vmin=true.min(), vmax=true.max())
            axes.set(xticks=[], yticks=[])
    return figure


def images(
    shown: Mapping[str, Sequence[np.ndarray] | np.ndarray], titles: Sequence[Sequence[str]] = ()
) -> Figure:
    """A column for each name, of grey images from 0 to 1. `titles` has a row for each image."""
    count = len(next(iter(shown.values())))
    figure = Figure(figsize=(2.4 * len(shown), 2.55 * count), layout="constrained")
    grid = figure.subplots(count, len(shown), squeeze=False)
    for column, (name, part) in enumerate(shown.items()):
        for row, image in enumerate(part):
            grid[row, column].imshow(image, cmap="gray", vmin=0, vmax=1)
            grid[row, column].set_title(titles[row][column] if titles else name, size="small")
            grid[row, column].set_axis_off()
    return figure


def error_rates(rows: Sequence[Row]) -> Figure:
    """Each detector over the SNR. Points with too few errors are triangles at their upper bound."""
    figure = Figure(figsize=(9.6, 4.2), layout="constrained")
    for key, label, axes in zip(
        ("ser", "ber"), ("symbol", "bit"), figure.subplots(1, 2), strict=True
    ):
        for index, name in enumerate(dict.fromkeys(row["name"] for row in rows)):
            own = [row for row in rows if row["name"] == name]
            snr, rate, low, high, bound = (
                _column(own, each) for each in ("snr_db", key, f"{key}_low", f"{key}_high", "bound")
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


def _line(axes: Axes, rows: list[Row], x: str, y: str, N: int | None, colour: str) -> None:
    mean = _column(rows, y)
    stderr = _column(rows, "stderr")
    band = np.array([mean, np.maximum(mean - stderr, mean / 10), mean + stderr])
    mean, low, high = 10 * np.log10(band * N) if N else band
    if x in rows[0]:
        axes.plot(_column(rows, x), mean, ".-", color=colour, label=rows[0]["name"])
        axes.fill_between(_column(rows, x), low, high, color=colour, alpha=0.2, linewidth=0)
    elif np.isfinite(mean[0]):
        axes.axhline(mean[0], linestyle="--", color=colour, label=rows[0]["name"])
        axes.axhspan(low[0], high[0], color=colour, alpha=0.2, linewidth=0)


def _log_axis(axes: Axes, rows: list[Row], x: str, span: float | None) -> None:
    values = [row["nmse"] for row in rows if row["nmse"]]
    if not values:
        return
    axes.set_yscale("log")
    if span:
        least = min((row["nmse"] for row in rows if row["nmse"] and x in row), default=min(values))
        axes.set_ylim(0.9 * min(values), min(span * least, 1.1 * max(values)))
        axes.yaxis.set_minor_locator(LogLocator(subs=(1.5, 2, 3, 4, 5, 6, 8)))
        axes.yaxis.set_minor_formatter(FormatStrFormatter("%.1e"))
        axes.yaxis.set_major_formatter(FormatStrFormatter("%.1e"))


def _column(rows: Sequence[Row], key: str) -> np.ndarray:
    return np.array([row[key] for row in rows], dtype=float)  # None becomes NaN, and leaves a gap
