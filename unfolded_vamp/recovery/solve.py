"""Iterate each signal to a fixed point that can be trusted.

A fixed point must explain y down to the noise. If hardly any damping was needed, that is enough.
Otherwise the signal may have several fixed points, so it starts again along other paths, until two
of them end at the best estimate so far.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_vamp.network.belief import Posterior, energy
from unfolded_vamp.recovery.iteration import Assumptions, Iteration, OneMatrix, residual


class Attempt(NamedTuple):
    """A bound on d, a budget, and the iterations in which the assumed noise falls to its level."""

    most: float
    iterations: int
    cooling: int = 0


_QUICK = Attempt(1.0, 30)
_CONTINUED = Attempt(1.0, 100)
_CAREFUL = (
    Attempt(0.5, 200),
    Attempt(0.3, 300),
    Attempt(0.4, 300, 100),
    Attempt(0.15, 400),
    Attempt(0.1, 600, 200),
)
_LOOK_EVERY = 10  # iterations, at signals that have not settled


class Solution:
    """The best estimate so far of each signal of y (1, S, M), with S along the first axis."""

    def __init__(self, A: OneMatrix, y: Tensor, assumed: Assumptions, N: int) -> None:
        self.A, self.y, self.assumed, S = A, y, assumed, y.shape[1]
        mean, variance = assumed.prior.moments()
        self.posterior = Posterior(
            y.new_full((S, N), mean),
            y.real.new_full((S, N), variance),
            y.real.new_ones(S, N),
        )
        self.cost = y.real.new_full((S,), torch.inf)
        self.is_fixed_point = torch.zeros_like(self.cost, dtype=torch.bool)
        self.converged = torch.zeros_like(self.is_fixed_point)

    def solve(self, started: Iteration | None = None) -> None:
        """`started` is an iteration of all the signals that is already under way."""
        for attempt in (_QUICK, _CONTINUED, *_CAREFUL):
            left = (~self.converged).nonzero()[:, 0]
            if not len(left):
                return
            if attempt is not _CONTINUED:
                fresh = Iteration(self.A, self.y[:, left], self.assumed, attempt.most)
                self._follow(fresh, left, attempt)
            elif started is not None:
                started.keep(left)
                self._follow(started, left, attempt)

    def _follow(self, iteration: Iteration, signals: Tensor, attempt: Attempt) -> None:
        for count in range(1, attempt.iterations + 1):
            if count <= attempt.cooling:
                snr = energy(iteration.y) / (self.y.shape[-1] * self.assumed.noise_var)
                iteration.assume(
                    self.assumed, (snr / 10).clamp_min(1) ** (1 - count / attempt.cooling)
                )
            posterior = iteration.advance().posterior
            settled, look = iteration.settled.flatten(), count % _LOOK_EVERY == 0
            # Stopping some signals costs a copy of the rest, so they stop in groups.
            if count < attempt.cooling or not (look or 3 * int(settled.sum()) >= len(signals)):
                continue
            offered = settled | look
            posterior = Posterior(*(part[0, offered] for part in posterior))
            self._offer(signals[offered], posterior, settled[offered], attempt is _QUICK)
            if settled.all():
                return
            if settled.any():
                signals = signals[~settled]
                iteration.keep(~settled)

    def _offer(self, signals: Tensor, new: Posterior, settled: Tensor, trusted: bool) -> None:
        M, N = self.y.shape[-1], new.mean.shape[-1]
        misfit = residual(self.A, self.y[:, signals], new.mean[None]) / self.assumed.noise_var
        # Like an information criterion: an entry must earn its place by the misfit it removes.
        price = 2 * math.log(N + 1)
        cost = misfit + price * new.support_probability.sum(-1)
        fixed_point, was_fixed_point = (
            settled & (misfit < allowed_misfit(M)),
            self.is_fixed_point[signals],
        )
        if trusted:
            converged, better = fixed_point, fixed_point | (cost < self.cost[signals])
        else:
            distance = energy(new.mean - self.posterior.mean[signals])[:, 0]
            converged = fixed_point & was_fixed_point & (distance <= new.variance.sum(-1))
            # A passing iterate must be clearly better than a fixed point to take its place.
            margin = 2 * price * (fixed_point.double() - was_fixed_point.double())
            better = converged | (cost < self.cost[signals] + margin)
        targets = (*self.posterior, self.cost, self.is_fixed_point, self.converged)
        everywhere = bool(better.all())
        for target, values in zip(targets, (*new, cost, fixed_point, converged), strict=True):
            target[signals[better]] = values if everywhere else values[better]


def allowed_misfit(M: int) -> float:
    """How far ‖y − A x̂‖² / σn² may go: the far tail of a χ², with room for a rough σn²."""
    return 1.5 * (M + 5 * math.sqrt(2 * M) + 10)
