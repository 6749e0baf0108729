"""FISTA, the fast iterative shrinkage-thresholding algorithm."""

import torch
from torch import Tensor, nn

from unfolded_vamp.baselines.unfolded import Iteration, soft_threshold
from unfolded_vamp.network.estimators import Estimators
from unfolded_vamp.network.layer import VAMPLayer


class Fista(Iteration):
    """Beck and Teboulle, 2009. All layers share the Lasso's weight λ."""

    def __init__(self, index: int, log_weight: nn.Parameter, step: float) -> None:
        super().__init__(index)
        self.log_weight = log_weight
        self.step = step

    @classmethod
    def stack(cls, A: Tensor, layers: int, weight: float = 0.2) -> list[VAMPLayer]:
        log_weight = nn.Parameter(torch.tensor(weight).log())
        step = float(torch.linalg.matrix_norm(A, 2)) ** -2
        return [cls(k, log_weight, step) for k in range(layers)]

    def iterate(self, x: Tensor, memory: Tensor, problem: Estimators) -> tuple[Tensor, Tensor]:
        ahead = x + max(0, self.index - 1) / (self.index + 2) * (x - memory)
        r = ahead + self.step * problem.A.adjoint(problem.y - problem.A.forward(ahead))
        return soft_threshold(r, self.step * self.log_weight.exp()), x
