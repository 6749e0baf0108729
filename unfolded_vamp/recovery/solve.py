"""Iterate each signal to a fixed point that can be trusted.

A fixed point must explain y down to the noise. If hardly any damping was needed, that is enough.
Otherwise the signal may have several fixed points, so it starts again along other paths, until two
of them end at the best estimate so far.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Posterior
from unfolded_vamp.core.tensors import energy, widened
from unfolded_vamp.likelihoods.gaussian import allowed_misfit
from unfolded_vamp.operators.base import Operator
from unfolded_vamp.recovery.iteration import Assumptions, Iteration, residual


class Attempt(NamedTuple):
    """One path to a fixed point."""

    most: float  # the bound on d
    iterations: int
    cooling: int = 0  # so many iterations assume a noise that is still falling to its level
    trusted: bool = False  # whether a fixed point counts without a second path to it
    continues: bool = False  # whether to go on from where the parameters were estimated


_ATTEMPTS = (
    Attempt(1.0, 10, trusted=True),
    Attempt(0.8, 30, trusted=True),
    Attempt(1.0, 100, continues=True),
    Attempt(0.5, 200),
    Attempt(0.3, 300),
    Attempt(0.4, 300, cooling=100),
    Attempt(0.15, 400),
    Attempt(0.1, 600, cooling=200),
)
_CHUNK_BYTES = 2**18  # of x, so that a chunk stays in cache
_LOOK_EVERY = 10  # iterations, at signals that have not settled


class Solution:
    """Fills `posterior` (S, N) with the best estimate so far of each signal of y (1, S, M)."""

    def __init__(self, A: Operator, y: Tensor, assumed: Assumptions, posterior: Posterior) -> None:
        self.A = A
        self.y = y
        self.assumed = assumed
        self.posterior = posterior
        S = y.shape[1]
        self.cost = y.real.new_full((S,), torch.inf)
        self.is_fixed_point = torch.zeros_like(self.cost, dtype=torch.bool)
        self.converged = torch.zeros_like(self.is_fixed_point)

    @torch.inference_mode()
    def solve(self, started: Iteration | None, single: bool) -> None:
        """Go through the attempts.

        Args:
            started: an iteration of all the signals that is already under way.
            single: whether the first attempt is in single precision. Where that is too coarse, the
                signal does not settle, and is left to the next attempts.
        """
        for attempt in _ATTEMPTS:
            left = (~self.converged).nonzero()[:, 0]
            if not len(left):
                break
            narrow = single and attempt is _ATTEMPTS[0]
            if not attempt.continues:
                entry = self.y.element_size() // (2 if narrow else 1)
                size = _CHUNK_BYTES // (entry * self.posterior.mean.shape[-1])
                for part in left.split(max(1, size)):
                    y = self.y[:, part]
                    iteration = Iteration(self.A, y, self.assumed, attempt.most, narrow)
                    self._follow(iteration, part, attempt)
            elif started is not None:
                started.keep(left)
                self._follow(started, left, attempt)
        if not self.cost.isfinite().all():
            raise FloatingPointError("No iterate was finite: check the prior, or leave it out.")

    def _follow(self, iteration: Iteration, signals: Tensor, attempt: Attempt) -> None:
        tolerance = 1e-3 if attempt.trusted else 1e-4  # damped steps are short, and so deceive
        for count in range(1, attempt.iterations + 1):
            if count <= attempt.cooling:
                snr = energy(iteration.y) / (self.y.shape[-1] * self.assumed.noise_var)
                iteration.assume(
                    self.assumed, (snr / 10).clamp_min(1) ** (1 - count / attempt.cooling)
                )
            posterior = iteration.advance().posterior
            settled = iteration.unrest.flatten() < tolerance
            look = count % _LOOK_EVERY == 0
            # Stopping some signals costs a copy of the rest, so they stop in groups.
            if count < attempt.cooling or not (look or 3 * int(settled.sum()) >= len(signals)):
                continue
            offered = settled | look
            posterior = Posterior(*(widened(part[0, offered]) for part in posterior))
            self._offer(signals[offered], posterior, settled[offered], attempt.trusted)
            if settled.all():
                return
            if settled.any():
                signals = signals[~settled]
                iteration.keep(~settled)

    def _offer(self, signals: Tensor, new: Posterior, settled: Tensor, trusted: bool) -> None:
        M = self.y.shape[-1]
        N = new.mean.shape[-1]
        misfit = residual(self.A, self.y[:, signals], new.mean[None]) / self.assumed.noise_var
        # Like an information criterion: an entry must earn its place by the misfit it removes.
        price = 2 * math.log(N + 1)
        cost = misfit + price * new.support_probability.sum(-1)
        fixed_point = settled & (misfit < allowed_misfit(M))
        was_fixed_point = self.is_fixed_point[signals]
        if trusted:
            converged = fixed_point
            better = fixed_point | (cost < self.cost[signals])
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
