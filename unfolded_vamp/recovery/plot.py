"""Draw estimates with their uncertainty."""

import numpy as np
from matplotlib.figure import Figure

from unfolded_vamp.recovery.result import Recovery

_SIGNALS = 4
_ENTRIES = 2000  # of a longer signal, only the largest are drawn


def plot_recovery(result: Recovery, truth: np.ndarray | None = None) -> Figure:
    """The first few signals, ± two standard deviations. Complex ones are drawn as magnitudes."""
    N = result.x.shape[-1]
    estimates = result.x.reshape(-1, N)[:_SIGNALS]
    spreads = result.variance.reshape(-1, N) ** 0.5
    is_complex = np.iscomplexobj(estimates)
    part = np.abs if is_complex else np.real
    figure = Figure(figsize=(8, 1 + 2.2 * len(estimates)), layout="constrained")
    for k, axes in enumerate(figure.subplots(len(estimates), squeeze=False, sharex=True)[:, 0]):
        shown = np.sort(np.argsort(-abs(estimates[k]))[:_ENTRIES])
        axes.errorbar(
            shown, part(estimates[k, shown]), 2 * spreads[k, shown], fmt=".", markersize=4,
            elinewidth=0.8, label="estimate ± 2 standard deviations",
        )  # fmt: skip
        if truth is not None:
            x = truth.reshape(-1, N)[k]
            axes.plot(x.nonzero()[0], part(x[x != 0]), "o", fillstyle="none", label="true x")
        failed = "" if np.ravel(result.converged)[k] else ", not converged"
        axes.set(ylabel="|x|" if is_complex else "x", title=f"signal {k}{failed}")
    axes.set_xlabel("entry")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure
