"""Figures that suit any task. They use no pyplot, so they need no display."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator

from unfolded_vamp.experiments.scores import Row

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
        plots = figure.subplots(len(truth), 1, sharex=True, squeeze=False)[:, 0]
        for index, axes in enumerate(plots):
            for name, part in shown.items():
                axes.plot(part[index], label=name, linewidth=2 if part is truth else 1)
        plots[-1].set_xlabel("entry")
        figure.legend(*plots[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
        return figure
    figure = Figure(figsize=(0.5 + 1.1 * len(truth), 1.15 * len(shown)), layout="constrained")
    grid = figure.subplots(len(shown), len(truth), squeeze=False)
    for row, (name, part) in zip(grid, shown.items(), strict=True):
        row[0].set_ylabel(name, size="small")
        for axes, signal, true in zip(row, part, truth, strict=True):
            axes.imshow(signal.reshape(shape), cmap="gray_r", vmin=true.min(), vmax=true.max())
            axes.set(xticks=[], yticks=[])
    return figure


def _line(axes: Axes, rows: list[Row], x: str, y: str, N: int | None, colour: str) -> None:
    mean = column(rows, y)
    stderr = column(rows, "stderr")
    band = np.array([mean, np.maximum(mean - stderr, mean / 10), mean + stderr])
    mean, low, high = 10 * np.log10(band * N) if N else band
    if x in rows[0]:
        axes.plot(column(rows, x), mean, ".-", color=colour, label=rows[0]["name"])
        axes.fill_between(column(rows, x), low, high, color=colour, alpha=0.2, linewidth=0)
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


def column(rows: Sequence[Row], key: str) -> np.ndarray:
    return np.array([row[key] for row in rows], dtype=float)  # None becomes NaN, and leaves a gap
