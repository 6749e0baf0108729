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
_SHRINK, _GROW = 0.85, 1.05  # of d, when the two estimators move apart, and closer
_TOLERANCE = 3e-4  # of their squared distance, relative to the expected squared error


@dataclass(frozen=True)
class Assumptions:
    """What is taken to hold for a batch. `unit` keeps the clipping bounds away (see Problem)."""

    prior: Prior
    noise_var: float
    unit: float


class Iteration:
    """Signals y, of shape (1, S, M), on their way to a fixed point. `most` bounds d.

    Attributes:
        settled: per signal, whether the linear and the non-linear estimate agree, as they do at a
            fixed point.
    """

    def __init__(self, A: OneMatrix, y: Tensor, assumed: Assumptions, most: float) -> None:
        self.A, self.y, self.assumed, self.most = A, y, assumed, most
        self.d = y.real.new_full((*y.shape[:2], 1), most)
        self.gap = torch.full_like(self.d, torch.inf)
        self.settled = torch.zeros_like(self.d, dtype=torch.bool)
        self.problem = self._pose()
        self.state = State.initial(self.problem)

    def assume(self, assumed: Assumptions, noise_factor: Tensor | float = 1.0) -> None:
        """Go on with other parameters."""
        self.assumed, self.problem.prior = assumed, assumed.prior
        noise_var = torch.full_like(self.d, assumed.noise_var / assumed.unit**2)
        self.problem.noise_var = noise_var * noise_factor

    def advance(self) -> Step:
        before = self.state.signal.precision
        step = _LAYER(self.state, self.problem, self.d, self.d.new_ones(()))
        self.state, mean, scale = step.state, step.posterior.mean, self.problem.scale
        gap = energy(step.channel.mean - (mean if scale is None else mean * scale))
        moved = (before / step.state.signal.precision - 1).abs() / self.d
        self.settled = (gap * step.channel.precision < _TOLERANCE * self.problem.N) & (moved < 0.05)
        self.d = (self.d * torch.where(gap <= self.gap, _GROW, _SHRINK)).clamp(_LEAST_D, self.most)
        self.gap = gap
        return step

    def keep(self, signals: Tensor) -> None:
        """Drop all but the given signals."""
        self.y, self.d, self.gap = (part[:, signals] for part in (self.y, self.d, self.gap))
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
