"""LISTA, learned ISTA."""

import torch
from torch import Tensor, nn

from unfolded_vamp.baselines.unfolded import Iteration, first_threshold, soft_threshold
from unfolded_vamp.network.estimators import Estimators
from unfolded_vamp.network.layer import VAMPLayer

_THRESHOLD_PACE = 50.0  # LISTA's thresholds share a learning rate with matrix entries of size 0.02


class Lista(Iteration):
    """Gregor and LeCun, 2010: x ← η(W y + S x), with shared W and S and a threshold per layer.

    It starts from the pseudo-inverse and not from Aᵀ, which saves it most of its training.
    """

    def __init__(self, index: int, W: nn.Parameter, S: nn.Parameter) -> None:
        super().__init__(index)
        self.W = W
        self.S = S
        self.log_threshold = nn.Parameter(first_threshold(index).log() / _THRESHOLD_PACE)

    @classmethod
    def stack(cls, A: Tensor, layers: int) -> list[VAMPLayer]:
        W = 1.5 * torch.linalg.pinv(A)  # below 2, the iteration is stable
        shared = (nn.Parameter(W), nn.Parameter(torch.eye(len(W)) - W @ A))
        return [cls(k, *shared) for k in range(layers)]

    def iterate(self, x: Tensor, memory: Tensor, problem: Estimators) -> tuple[Tensor, Tensor]:
        drive = memory if self.index else problem.y @ self.W.T
        r = drive + x @ self.S.T if self.index else drive
        return soft_threshold(r, (_THRESHOLD_PACE * self.log_threshold).exp()), drive
