"""Missed detections and false alarms: which entries a method takes for active, in each group."""

import numpy as np
import torch
from torch import Tensor

from unfolded_vamp.core.tensors import power
from unfolded_vamp.experiments.scores import Row, mean_and_stderr

THRESHOLDS = torch.linspace(-15, 15, 61)  # on log odds, or on the logarithm of an entry's SNR
EVEN_ODDS = len(THRESHOLDS) // 2
_FAINTEST = 1e-8  # of the power of y, which stands in for the noise where there is none


def log_snr(mean: Tensor, A: Tensor, y: Tensor, noise_var: float, snapshots: int) -> Tensor:
    """What to threshold for a method that states no probability: each entry's share of y."""
    seen = power(mean) * power(A).sum(1, keepdim=True) / (noise_var + _FAINTEST * power(y).mean())
    groups = seen.unflatten(1, (-1, snapshots)).mean(2, keepdim=True)
    return groups.log().expand(-1, -1, snapshots, -1).flatten(1, 2)


def counts(statistic: Tensor, x: Tensor, snapshots: int) -> Tensor:
    """The misses at each threshold, the false alarms, and the active entries: (2 T + 1, K, G)."""
    active = x.unflatten(1, (-1, snapshots)).any(2)
    declared = statistic[:, ::snapshots] > THRESHOLDS.to(statistic).view(-1, 1, 1, 1)
    parts = (active & ~declared, ~active & declared, active[None])
    return torch.cat([part.sum(-1) for part in parts]).to(statistic.dtype)


def fewest_errors(values: np.ndarray) -> int:
    """The place of the best threshold, from `counts` (2 T + 1, groups)."""
    return int(values[:-1].reshape(2, len(THRESHOLDS), -1).sum((0, 2)).argmin())


def rates(values: np.ndarray, N: int, threshold: int) -> tuple[Row, list[Row]]:
    """At this threshold with standard errors, and at each. Empty if no entry is ever zero."""
    active = float(values[-1].mean())
    if not 0 < active < N:
        return {}, []
    missed, false = values[:-1].reshape(2, len(THRESHOLDS), -1)
    shares = {"missed": missed / active, "false_alarms": false / (N - active)}
    row: Row = {}
    for name, each in shares.items():
        row[name], row[f"{name}_stderr"] = mean_and_stderr(each[threshold])
    curve = [
        {name: float(each[k].mean()) for name, each in shares.items()} | {"chosen": k == threshold}
        for k in range(len(THRESHOLDS))
    ]
    return row, curve
