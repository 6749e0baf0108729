"""Images beside their estimates."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure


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
