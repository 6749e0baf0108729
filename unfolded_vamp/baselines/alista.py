"""ALISTA, analytic learned ISTA."""

import torch
from torch import Tensor, nn

from unfolded_vamp.baselines.unfolded import Iteration, first_threshold, soft_threshold
from unfolded_vamp.network.estimators import Estimators
from unfolded_vamp.network.layer import VAMPLayer

_SELECTED = (0.012, 0.13)  # ALISTA's share of trusted entries: its rise per layer, and its limit


class Alista(Iteration):
    """Liu, Chen, Wang and Yin, 2019: an analytic W, with a step and a threshold per layer.

    W minimises ‖Wᵀ A‖ with a unit diagonal. The largest entries pass without shrinkage.
    """

    W: Tensor

    def __init__(self, index: int, W: Tensor) -> None:
        super().__init__(index)
        self.register_buffer("W", W, persistent=False)
        self.log_step = nn.Parameter(torch.tensor(0.8).log())
        self.log_threshold = nn.Parameter(first_threshold(index).log())

    @classmethod
    def stack(cls, A: Tensor, layers: int) -> list[VAMPLayer]:
        W = torch.linalg.pinv(A).T
        W = W / (W * A).sum(0)
        return [cls(k, W) for k in range(layers)]

    def iterate(self, x: Tensor, memory: Tensor, problem: Estimators) -> tuple[Tensor, Tensor]:
        r = x + self.log_step.exp() * (problem.y - problem.A.forward(x)) @ self.W
        threshold = self.log_threshold.exp()
        share = min(_SELECTED[0] * (self.index + 1), _SELECTED[1])
        sizes = r.detach().abs()
        least = sizes.topk(max(1, round(share * r.shape[-1])), sorted=False).values.amin(-1, True)
        trusted = (sizes >= least) & (sizes > threshold)
        return torch.where(trusted, r, soft_threshold(r, threshold)), memory
