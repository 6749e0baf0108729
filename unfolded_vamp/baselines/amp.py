"""AMP, approximate message passing with a soft threshold."""

import torch
from torch import Tensor, nn

from unfolded_vamp.baselines.unfolded import Iteration, soft_threshold
from unfolded_vamp.network.estimators import Estimators
from unfolded_vamp.network.layer import VAMPLayer

_MINIMAX = 1.1402  # AMP's threshold in deviations, for 10% non-zeros (Donoho, Maleki and Montanari)


class Amp(Iteration):
    """Donoho, Maleki and Montanari, 2009. All layers share the threshold α, in deviations."""

    def __init__(self, index: int, log_alpha: nn.Parameter) -> None:
        super().__init__(index)
        self.log_alpha = log_alpha

    @classmethod
    def stack(cls, A: Tensor, layers: int) -> list[VAMPLayer]:
        log_alpha = nn.Parameter(torch.tensor(_MINIMAX).log())
        return [cls(k, log_alpha) for k in range(layers)]

    def iterate(self, x: Tensor, memory: Tensor, problem: Estimators) -> tuple[Tensor, Tensor]:
        M = problem.y.shape[-1]
        residual = problem.y - problem.A.forward(x)
        if self.index:
            residual = residual + x.count_nonzero(-1)[..., None] / M * memory  # the Onsager term
        threshold = self.log_alpha.exp() * residual.norm(dim=-1, keepdim=True) / M**0.5
        return soft_threshold(x + problem.A.adjoint(residual), threshold), residual
