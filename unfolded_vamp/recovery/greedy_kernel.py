"""The path of orthogonal least squares for a few signals, compiled by Numba.

orthogonal_least_squares.py is the definition, and a test holds this file equal to it.
"""

import numpy as np

from unfolded_vamp.core.jit import Compiled, jit

Array = np.ndarray


@jit
def _greedy_path(
    columns: Array, match: Array, left: Array, least: float, overlaps: Array, picks: Array,
    gains: Array,
) -> None:  # fmt: skip
    """The arguments are the variables of `_path`. It fills `picks` and `gains`."""
    N, M = columns.shape
    for s in range(len(match)):
        for k in range(picks.shape[1]):
            pick, gain = 0, -1.0
            for j in range(N):
                left[s, j] = max(left[s, j], least)
                score = (match[s, j].real ** 2 + match[s, j].imag ** 2) / left[s, j]
                if score > gain:
                    pick, gain = j, score
            picks[s, k], gains[s, k] = pick, gain

            new, scale = overlaps[s, k], left[s, pick] ** -0.5
            for j in range(N):
                overlap = new[j]
                for m in range(M):
                    overlap += columns[pick, m] * columns[j, m].conjugate()
                new[j] = overlap
            for earlier in range(k):
                shared = overlaps[s, earlier, pick].conjugate()
                for j in range(N):
                    new[j] -= shared * overlaps[s, earlier, j]
            step = match[s, pick] * scale
            for j in range(N):
                new[j] *= scale
                match[s, j] -= new[j] * step
                left[s, j] -= new[j].real ** 2 + new[j].imag ** 2


greedy_path = Compiled(_greedy_path)
