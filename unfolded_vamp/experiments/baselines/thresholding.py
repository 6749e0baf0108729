"""FISTA, AMP, LISTA and ALISTA, as layers, so that `VAMPModule` trains them.

Each keeps its estimate in `state.to_linear`, and what else it remembers in `state.signal`.
Thresholds and step sizes are learned through their logarithms.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.network.estimators import Estimators
from unfolded_vamp.network.layer import VAMPLayer
from unfolded_vamp.network.state import State, Step

_MINIMAX = 1.1402  # AMP's threshold in deviations, for 10% non-zeros (Donoho, Maleki and Montanari)
_THRESHOLD_PACE = 50.0  # LISTA's thresholds share a learning rate with matrix entries of size 0.02
_SELECTED = (0.012, 0.13)  # ALISTA's share of trusted entries: its rise per layer, and its limit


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
