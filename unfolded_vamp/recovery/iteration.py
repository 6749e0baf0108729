"""The network's layer, run again and again, with a damping that adapts per signal."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_vamp.network.belief import Belief, energy
from unfolded_vamp.network.layer import State, Step, VAMPLayer
from unfolded_vamp.network.matrix import MatrixGroup
from unfolded_vamp.network.operators import OrthonormalOperator
from unfolded_vamp.network.priors import Prior
from unfolded_vamp.network.problem import Problem

OneMatrix = MatrixGroup | OrthonormalOperator

_LAYER = VAMPLayer(damping="cNLE", clipping="matched")
_LEAST_D = 0.1
_SHRINK, _GROW = 0.85, 1.05  # of d, when the gap between the two estimators swings, and when not
_STRAIGHT = 0.9  # the cosine between two gaps that still counts as one direction


@dataclass(frozen=True)
class Assumptions:
    """What is taken to hold for a batch. `unit` keeps the clipping bounds away (see Problem)."""

    prior: Prior
    noise_var: float
    unit: float


class Iteration:
    """Signals y, of shape (1, S, M), on their way to a fixed point. `most` bounds d.

    Attributes:
        unrest: per signal, the squared distance between the linear and the non-linear estimate,
            over the expected squared error. It is 0 at a fixed point.
    """

    def __init__(self, A: OneMatrix, y: Tensor, assumed: Assumptions, most: float) -> None:
        self.A, self.y, self.assumed, self.most = A, y, assumed, most
        self.d = y.real.new_full((*y.shape[:2], 1), most)
        self.gap = self.size = self.unrest = torch.full_like(self.d, torch.inf)
        self.problem = self._pose()
        self.state = State.initial(self.problem)

    def assume(self, assumed: Assumptions, noise_factor: Tensor | float = 1.0) -> None:
        """Go on with other parameters."""
        self.assumed, self.problem.prior = assumed, assumed.prior
        noise_var = torch.full_like(self.d, assumed.noise_var / assumed.unit**2)
        self.problem.noise_var = noise_var * noise_factor

    def advance(self) -> Step:
        before, one = self.state.signal.precision, self.d.new_ones(())
        step = _LAYER(self.state, self.problem, self.d, one)
        self.state, mean, scale = step.state, step.posterior.mean, self.problem.scale
        gap = step.channel.mean.addcmul(mean, one if scale is None else scale, value=-1)
        size = energy(gap)
        self.unrest = size * step.channel.precision / self.problem.N
        self.unrest[(before / step.state.signal.precision - 1).abs() > 0.05 * self.d] = torch.inf
        # A gap that grows along its old direction is progress. One that grows and turns is not.
        swings = ~(size <= self.size)
        if swings.any():
            along = (gap * self.gap.conj()).real.sum(-1, keepdim=True)
            swings &= ~(along > _STRAIGHT * (size * self.size).sqrt())
        self.d = (self.d * torch.where(swings, _SHRINK, _GROW)).clamp(_LEAST_D, self.most)
        self.gap, self.size = gap, size
        return step

    def keep(self, signals: Tensor) -> None:
        """Drop all but the given signals."""
        parts = (self.y, self.d, self.gap, self.size)
        self.y, self.d, self.gap, self.size = (part[:, signals] for part in parts)
        kept = (Belief(part.mean[:, signals], part.precision[:, signals]) for part in self.state)
        self.state, self.problem = State(*kept), self._pose()

    def _pose(self) -> Problem:
        prior, unit = self.assumed.prior, self.assumed.unit
        noise_var = torch.full_like(self.d, self.assumed.noise_var)
        return Problem(self.A, self.y, noise_var, prior, average=True, equalize=True, unit=unit)


def residual(A: OneMatrix, y: Tensor, x: Tensor) -> Tensor:
    """‖y − A x‖² for each signal, as a flat tensor."""
    return energy(
        y - (A.forward(x) if isinstance(A, OrthonormalOperator) else x @ A.A.mT)
    ).flatten()


def signal_power(A: OneMatrix, y_power: float, shape: tuple[int, int]) -> float:
    """The mean of |x|² that explains the mean of |y|². A dense A has ‖A‖² = N, an operator M."""
    return y_power if isinstance(A, OrthonormalOperator) else y_power * shape[0] / shape[1]
