"""The paper's score, and the rows of a table: means, standard errors, paired differences."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from unfolded_vamp.core.tensors import power

Row = dict[str, Any]
SOLVED = 1e-8  # a relative error below −80 dB counts as solved, in losses and in tables


def keep_largest(estimate: Tensor, s: int | None) -> Tensor:
    """Set all but the s largest magnitudes of each signal to zero. With None, keep all."""
    if s is None:
        return estimate
    places = power(estimate.detach()).topk(s, sorted=False).indices
    zeros = 0 * estimate  # a NaN must show, even if it is not among the largest
    return zeros.scatter(-1, places, estimate.gather(-1, places))


def nmse(estimate: Tensor, x: Tensor, top_s: int | None) -> Tensor:
    """‖x − x̂‖² / ‖x‖² / N for each signal, after keeping the `top_s` largest entries of x̂."""
    return power(keep_largest(estimate, top_s) - x).mean(-1) / power(x).sum(-1)


def mean_and_stderr(values: np.ndarray, group: int = 1) -> tuple[float | None, float | None]:
    """The mean and its standard error, or None for both if any value is not finite.

    Args:
        group: so many values in a row share a matrix. Only whole groups count as independent.
    """
    if not np.isfinite(values).all():
        return None, None
    values = values.astype(np.float64)
    starts = np.arange(0, len(values), group if len(values) > group else 1)
    deviations = np.add.reduceat(values - values.mean(), starts)
    variance = np.square(deviations).sum() * len(starts) / max(1, len(starts) - 1)
    return float(values.mean()), math.sqrt(variance) / len(values)


def summarise(name: str, nmse: np.ndarray, N: int, group: int = 1) -> Row:
    """`failed` counts the problems whose estimate is worse than zero, or not finite."""
    mean, stderr = mean_and_stderr(nmse, group)
    return {
        "name": name,
        "nmse": mean,
        "stderr": stderr,
        "db": 10 * math.log10(mean * N) if mean else None,
        "problems": len(nmse),
        "failed": int((~(nmse * N <= 1.001)).sum()),
    }


def paired(nmse: np.ndarray, reference: np.ndarray, group: int = 1) -> Row:
    """The difference to `reference` on the problems that both have, and as a share of it."""
    count = min(len(nmse), len(reference))
    ours = nmse[:count].astype(np.float64)
    theirs = reference[:count].astype(np.float64)
    with np.errstate(all="ignore"):
        difference, stderr = mean_and_stderr(ours - theirs, group)
        ratio = ours.mean() / theirs.mean()
        relative_stderr = mean_and_stderr((ours - ratio * theirs) / theirs.mean(), group)[1]
    return {
        "difference": difference,
        "difference_stderr": stderr,
        "relative": None if relative_stderr is None else float(ratio - 1),
        "relative_stderr": relative_stderr,
    }


def percent(comparison: Row) -> str:
    """A paired difference, as text."""
    relative = comparison.get("relative")
    stderr = comparison.get("relative_stderr")
    if relative is None or stderr is None:
        return ""
    return f"{relative:+.2%} ± {stderr:.2%}" if relative < 10 else f"{relative + 1:.3g} times"


def as_text(rows: list[Row], columns: dict[str, Any]) -> str:
    """A Markdown table. Each title has a pair of key and format, or a function of the row."""

    def cell(row: Row, column: Any) -> str:
        if callable(column):
            return column(row)
        key, style = column
        if row.get(key) is None:
            return "diverged" if key == "nmse" else ""
        return format(row[key], style)

    table = [[title, *(cell(row, column) for row in rows)] for title, column in columns.items()]
    table = [cells for cells in table if any(cells[1:])]
    padded = []
    for index, (title, *cells) in enumerate(table):
        width = max(3, len(title), *map(len, cells))
        rule, pad = ("-" * width, str.ljust) if index == 0 else ("-" * (width - 1) + ":", str.rjust)
        padded.append([pad(text, width) for text in (title, rule, *cells)])
    return "\n".join(f"| {' | '.join(line)} |" for line in zip(*padded, strict=True))


SCORE_COLUMNS = {
    "NMSE": ("nmse", ".4e"),
    "stderr": ("stderr", ".1e"),
    "dB": ("db", ".2f"),
    "problems": ("problems", ","),
}
