"""A baseline that drifts, and that the estimate has taken for entries of x.

Smooth columns can follow a drift with many small entries. The residual is then white, and no test
of it can tell. But a few polynomials beside the columns explain y with far fewer entries.
"""

import torch

from unfolded_vamp.core.tensors import energy, inner
from unfolded_vamp.operators.matrix import Dense
from unfolded_vamp.recovery.orthogonal_least_squares import sparse_fit
from unfolded_vamp.recovery.problem import CHUNK_ENTRIES, Problem
from unfolded_vamp.recovery.solution import DECISIVE, Flag, Solution

_POLYNOMIALS = 6  # which follow up to two swings within the record
_LEAST_ROWS = 8 * _POLYNOMIALS  # on fewer, the polynomials are no slower than the columns
_SMOOTH = 0.5  # the correlation of neighbouring measurements, below which no drift matters


def flag_drift(problem: Problem, solution: Solution) -> None:
    if problem.M < _LEAST_ROWS or problem.reading is not None:
        return
    y = problem.y.flatten(0, 1)
    is_smooth = (inner(y[:, 1:], y[:, :-1]) > _SMOOTH * energy(y))[:, 0]
    for places, part in problem.split(is_smooth, CHUNK_ENTRIES // problem.N):
        A = part.A.equalized.matrix.dense
        if A is None or part.greedy is None:
            continue
        times = torch.linspace(-1, 1, part.M, dtype=y.real.dtype, device=y.device)
        polynomials = torch.linalg.qr(torch.linalg.vander(times, N=_POLYNOMIALS)).Q
        wider = torch.cat([A.stack[0], (polynomials * A.norms.max()).to(A.dtype)], 1)
        fit = sparse_fit(Dense(wider), part.y[0])
        drifts = fit.support[:, part.N :].any(-1) & (fit.cost < part.greedy.cost - DECISIVE)
        drifts &= fit.support.sum(-1) < solution.support_probability[places].sum(-1)
        solution.flags[places] |= drifts * int(Flag.DRIFT)
