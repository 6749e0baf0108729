"""Rows at the foot of a table that summarise the rows above them, and so are no samples.

Such a row has a label, and each of its numbers is the same statistic of its column.
"""

import re
from collections.abc import Sequence

import numpy as np

_MOST_ROWS = 10  # pandas describes a table in eight
_LEAST_SAMPLES = 3
_BY_CHANCE = 1e-4  # at most, for a row whose label looks like the others
_ROUNDING = 1e-6  # relative, as of single precision


def is_total(label: str) -> bool:
    """A total may also be of rows that the file does not show."""
    return bool(re.fullmatch(r"(?i)(grand )?(totals?|sum|summe|gesamt):?", label))


def summary_rows(values: np.ndarray, labels: Sequence[str]) -> int:
    """How many of the last rows are summaries. `values` has NaN where a cell is no number."""
    worded = int(np.append(np.isnan(values[::-1, 0]), False).argmin())
    for count in range(min(_MOST_ROWS, worded, len(values) - _LEAST_SAMPLES), 0, -1):
        samples = values[:-count].real
        columns = np.isfinite(samples).any(0)
        if not columns.any() or not all(labels[-count:]):
            continue
        statistics = _statistics(samples[:, columns])
        are_numbered = all(re.search(r"\d|^$", label) for label in labels[:-count])
        rows = list(zip(labels[-count:], values[-count:, columns].real, strict=True))
        chances = [
            0.0 if is_total(label) else _chance(row, statistics, samples[:, columns])
            for label, row in rows
        ]
        stand_out = are_numbered and not re.search(r"\d(?![\d.]*%)", " ".join(labels[-count:]))
        # The first row must be a summary by itself, or it may be the last sample. A count is.
        is_clear = chances[0] <= _BY_CHANCE or (rows[0][1] == len(samples)).all()
        if max(chances) <= 1 and (stand_out or is_clear):
            return count
    return int(len(values) > 2 and is_total(labels[-1]))


def _statistics(samples: np.ndarray) -> np.ndarray:
    count = np.isfinite(samples).sum(0)
    mean = np.nanmean(samples, 0)
    quantiles = np.nanquantile(samples, [0, 0.25, 0.5, 0.75, 1], 0)
    squares = np.nansum((samples - mean) ** 2, 0)
    variances = np.array([squares / count, squares / np.maximum(count - 1, 1)])
    deviations = np.sqrt(variances)
    relative = deviations / np.where(mean == 0, 1, mean)
    spreads = [
        *variances,
        *deviations,
        *(deviations / np.sqrt(count)),
        *relative,
        *(100 * relative),
    ]
    return np.array([count, mean, count * mean, *quantiles, quantiles[-1] - quantiles[0], *spreads])


def _chance(row: np.ndarray, statistics: np.ndarray, samples: np.ndarray) -> float:
    """That a sample comes as near to a statistic as this row. Infinite if that is not near."""
    filled = np.isfinite(row)
    row, statistics, samples = row[filled], statistics[:, filled], samples[:, filled]
    # Half a unit of the last digit, of the row and of the samples that it was computed from.
    reach = _half_unit(row) + _half_unit(samples[-100:]) + _ROUNDING * abs(row)
    if not filled.any() or not (abs(statistics - row) <= reach).all(1).any():
        return np.inf
    alike = (abs(samples - row) <= reach).sum(0) - 1  # a maximum is one of the samples
    nearby = reach / np.maximum(np.nanstd(samples, 0), reach)
    return min(1.0, len(statistics) * np.maximum(alike / len(samples), nearby).prod())


def _half_unit(values: np.ndarray) -> float:
    """Whole samples are taken as exact."""
    finite = values[np.isfinite(values)]
    digits = next((k for k in range(12) if np.allclose(finite.round(k), finite, 1e-13, 0)), 30)
    return 0.0 if digits == 0 and values.ndim > 1 else 0.5 * 10.0**-digits
