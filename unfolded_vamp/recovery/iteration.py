"""The network's layer, run again and again, with a damping that adapts per signal."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief
from unfolded_vamp.core.tensors import energy, narrowed, power
from unfolded_vamp.network.estimators import Estimators
from unfolded_vamp.network.layer import State, Step, VAMPLayer
from unfolded_vamp.operators.base import Operator
from unfolded_vamp.priors.base import Prior

_LAYER = VAMPLayer(damping="cNLE", clipping="matched")
_LEAST_D = 0.1
_SHRINK = 0.85  # of d, when the gap between the two estimators swings
_GROW = 1.05  # and when it does not
_STRAIGHT = 0.9  # the cosine between two gaps that still counts as one direction


@dataclass(frozen=True)
class Assumptions:
    """What is taken to hold for a batch. `unit` keeps the clipping bounds away (see Estimators)."""

    prior: Prior
    noise_var: float
    unit: float


class Iteration:
    """Signals y, of shape (1, S, M), on their way to a fixed point. `most` bounds d.

    Attributes:
        unrest: per signal, the squared distance between the linear and the non-linear estimate,
            over the expected squared error. It is 0 at a fixed point.
    """

    def __init__(
        self, A: Operator, y: Tensor, assumed: Assumptions, most: float, single: bool = False
    ) -> None:
        self.A = A
        self.y = y
        self.assumed = assumed
        self.most = most
        self.single = single and A.equalized.operator.single is not None
        self.size_of_y = float(A.equalized.gain) * assumed.unit
        self.estimators = self._pose()
        self.d = torch.full_like(self.estimators.noise_var, most)
        self.unrest = torch.full_like(self.d, torch.inf)
        self.gap = self.unrest
        self.size = self.unrest
        self.state = State.initial(self.estimators)

    def assume(self, assumed: Assumptions, noise_factor: Tensor | float = 1.0) -> None:
        """Go on with other parameters."""
        self.assumed = assumed
        self.estimators.prior = assumed.prior
        noise_var = torch.full_like(self.d, assumed.noise_var / self.size_of_y**2)
        self.estimators.noise_var = noise_var * noise_factor

    def advance(self) -> Step:
        before = self.state.signal.precision
        step = _LAYER(self.state, self.estimators, self.d, self.d.new_ones(()))
        self.state = step.state
        gap = step.channel.mean.addcmul(step.posterior.mean, self.scale, value=-1)
        size = energy(gap)
        self.unrest = size * step.channel.precision / self.estimators.N
        self.unrest[(before / step.state.signal.precision - 1).abs() > 0.05 * self.d] = torch.inf
        # A gap that grows along its old direction is progress. One that grows and turns is not.
        swings = ~(size <= self.size)
        if swings.any():
            along = (gap * self.gap.conj()).real.sum(-1, keepdim=True)
            swings &= ~(along > _STRAIGHT * (size * self.size).sqrt())
        self.d = (self.d * torch.where(swings, _SHRINK, _GROW)).clamp(_LEAST_D, self.most)
        self.gap = gap
        self.size = size
        return step

    def keep(self, signals: Tensor) -> None:
        """Drop all but the given signals."""
        self.y = self.y[:, signals]
        self.d = self.d[:, signals]
        self.gap = self.gap[:, signals]
        self.size = self.size[:, signals]
        kept = (Belief(part.mean[:, signals], part.precision[:, signals]) for part in self.state)
        self.state = State(*kept)
        self.estimators = self._pose()

    def _pose(self) -> Estimators:
        A, scale, _ = self.A.equalized
        y = self.y / self.size_of_y
        self.scale = scale / self.assumed.unit
        if self.single:
            A = A.single or A
            y = narrowed(y)
            self.scale = narrowed(self.scale)
        noise_var = y.real.new_full((*y.shape[:2], 1), self.assumed.noise_var / self.size_of_y**2)
        prior = self.assumed.prior.working_copy(y.dtype, y.device)
        return Estimators(A, y, noise_var, prior, True, self.scale)


def residual(A: Operator, y: Tensor, x: Tensor) -> Tensor:
    """‖y − A x‖² for each signal, as a flat tensor."""
    return energy(y - A.forward(x)).flatten()


def column_energy(matrices: Sequence[Operator]) -> float:
    """The mean of a column's squared norm."""
    parts = (A.equalized for A in matrices)
    energies = [float(power(gain * A.column_norms()).mean()) for A, _, gain in parts]
    return sum(energies) / len(energies)
