"""Groups of entries that share a variance."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_vamp.core.errors import InputError


class Bands:
    """For each of N entries the number of its group, counted from 0."""

    def __init__(self, labels: Tensor) -> None:
        self.labels = labels
        self.sizes = labels.bincount()

    @classmethod
    def from_labels(cls, labels: Any, N: int, device: torch.device) -> "Bands":
        """Number the groups that a user's labels name, which may have any shape."""
        values = labels.numpy(force=True) if isinstance(labels, Tensor) else np.asarray(labels)
        values = values.astype(str) if values.dtype == object else values
        if values.size != N:
            raise InputError(f"bands has {values.size} labels: give one for each of {N} entries.")
        if values.dtype.kind in "fc" and not np.isfinite(values).all():
            raise InputError("bands holds NaN or infinity: give every entry a label.")
        numbers = np.unique(values.ravel(), return_inverse=True)[1]
        return cls(torch.from_numpy(numbers).to(device))

    def means(self, values: Tensor) -> Tensor:
        """The mean of each group: from the shape (..., N) to (..., bands)."""
        totals = values.new_zeros(*values.shape[:-1], len(self.sizes))
        return totals.scatter_add_(-1, self.labels.expand(values.shape), values) / self.sizes

    def spread(self, values: Tensor) -> Tensor:
        """Each entry gets its group's value: from the shape (..., bands) to (..., N)."""
        return values.gather(-1, self.labels.expand(*values.shape[:-1], -1))

    def pooled(self, values: Tensor) -> Tensor:
        """Each entry replaced by the mean of its group."""
        return self.spread(self.means(values))
