"""Draw recovered images beside their uncertainty."""

import numpy as np
from matplotlib.figure import Figure

from unfolded_vamp.recovery.result import Recovery

_SIGNALS = 4


def plot_images(result: Recovery, shape: tuple[int, ...], truth: np.ndarray | None) -> Figure:
    """The first few images, each beside its standard deviation. Complex ones as magnitudes."""
    panels = {"estimate": result.x, "standard deviation": result.variance**0.5}
    panels = panels if truth is None else {"true x": truth} | panels
    count = min(_SIGNALS, np.size(result.converged))
    figure = Figure(figsize=(3.8 * len(panels), 3.2 * count), layout="constrained")
    for k, row in enumerate(figure.subplots(count, len(panels), squeeze=False)):
        failed = "" if np.ravel(result.converged)[k] else ", not converged"
        for axes, (name, values) in zip(row, panels.items(), strict=True):
            image = values.reshape(-1, *shape)[k]
            image = abs(image) if np.iscomplexobj(image) else image
            drawn = axes.imshow(image, cmap="magma" if "deviation" in name else "gray")
            figure.colorbar(drawn, ax=axes, shrink=0.8)
            axes.set(title=name + failed * (name == "estimate"), xticks=[], yticks=[])
    return figure
