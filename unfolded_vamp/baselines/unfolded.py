"""What FISTA, AMP, LISTA and ALISTA share. They are layers, so that `VAMPModule` trains them.

Each keeps its estimate in `state.to_linear`, and what else it remembers in `state.signal`.
Thresholds and step sizes are learned through their logarithms.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.network.estimators import Estimators
from unfolded_vamp.network.layer import VAMPLayer
from unfolded_vamp.network.state import State, Step


def soft_threshold(r: Tensor, threshold: Tensor) -> Tensor:
    return r - r.clamp(-threshold, threshold)


class Iteration(VAMPLayer, ABC):
    def __init__(self, index: int) -> None:
        super().__init__()
        self.shift.requires_grad_(False)  # d and e play no part
        self.index = index

    def forward(
        self, state: State, estimators: Estimators, d: Tensor | None = None, e: Tensor | None = None
    ) -> Step:
        x, memory = self.iterate(state.to_linear.mean, state.signal.mean, estimators)
        beliefs = [Belief(each, state.signal.precision) for each in (x, memory)]
        unknown = torch.zeros_like(x)  # these methods give no variance
        return Step(State(beliefs[0], beliefs[1]), Posterior(x, unknown, unknown), *beliefs)

    @abstractmethod
    def iterate(self, x: Tensor, memory: Tensor, problem: Estimators) -> tuple[Tensor, Tensor]: ...


def first_threshold(index: int) -> Tensor:
    """It falls with the error, by some 2 dB per layer, for non-zeros of unit variance."""
    return torch.tensor(0.6 * 0.8**index)
