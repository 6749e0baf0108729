"""A Bernoulli-Gaussian prior whose sparsity and scale the layers find for each signal.

They take one step of expectation-maximisation in each layer, as in Vila and Schniter's EM-BG-AMP.
This file serves average variances. With individual ones, network/controlled.py takes that step.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import half_dimension, mean_power, power
from unfolded_vamp.core.tracing import is_traced
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.bernoulli_gaussian import BernoulliGaussian, group_posterior
from unfolded_vamp.priors.network_prior import NetworkPrior
from unfolded_vamp.priors.preprocessing import Context, LinearModel, Outcome, Preprocessing

# The power of x over that of a guess, within which the guess stands. A third or three times the
# sparsity stays well inside, and an x that is fainter than its prior costs less than a louder one.
PLAUSIBLE = (1 / 30, 9.0)


def first_rho(M: int, N: int) -> float:
    """About half of what M measurements can recover."""
    return min(0.5, 0.15 * M / N)


def signal_power(y_power: Any, noise_var: Any, freedom: float) -> Any:
    """The power of y less the noise, and at least the doubt about that. For tensors or numbers.

    `freedom` is half the number of real values in y.
    """
    excess, doubt = y_power - noise_var, noise_var / freedom**0.5
    return (excess + doubt + abs(excess - doubt)) / 2


def is_implausible(y_power: Any, noise_var: Any, freedom: float, expected: Any) -> Any:
    """Whether y contradicts a signal of the `expected` power. For tensors or numbers."""
    excess, doubt = y_power - noise_var, 3 * noise_var / freedom**0.5
    return (excess + doubt < PLAUSIBLE[0] * expected) | (excess - doubt > PLAUSIBLE[1] * expected)


@dataclass(frozen=True)
class UnknownSparsity(NetworkPrior):
    """x is sparse, and a network finds from y how sparse and how large it is, in any units.

    This is the prior of `load_pretrained()`.

    Args:
        guess: a prior that stands for each signal whose size is plausible under it.
        estimates_noise: whether a controller finds the noise too, whatever `noise_var` says.
    """

    guess: BernoulliGaussian | None = None
    estimates_noise: bool = False

    def __post_init__(self) -> None:
        guess = self.guess
        if guess is not None and (type(guess) is not BernoulliGaussian or guess.is_per_entry):
            raise InputError("guess must be a BernoulliGaussian with one rho and one variance.")

    def moments(self) -> tuple[complex | Tensor, float | Tensor]:
        """The mean and the variance, in the units that `preprocess` gives each signal."""
        return (0.0, 1.0) if self.guess is None else self.guess.moments()

    def first(self, M: int, N: int) -> BernoulliGaussian:
        """The prior that the first layer assumes, for a matrix of this shape."""
        return self.guess or BernoulliGaussian(first_rho(M, N), 1 / first_rho(M, N))

    def preprocess(self, model: LinearModel) -> Preprocessing:
        return OwnUnits(super().preprocess(model).model, self)

    def layer_step(self, belief: Belief, context: Context, memory: Any) -> tuple[Posterior, Any]:
        """The memory is the sparsity and the variance of each group."""
        preprocessing = context.preprocessing
        assert isinstance(preprocessing, OwnUnits)
        L = preprocessing.model.snapshots
        if self.guess is not None and preprocessing.learns is None and L == 1:
            return self.guess.posterior(belief), None
        rho, variance = memory or preprocessing.first
        posterior = group_posterior(belief, rho.logit(), variance, L)
        mean, error, p = (part.unflatten(1, (-1, L)) for part in posterior)
        # Half an entry's worth of the old values keeps both above 0.
        count = p[:, :, :1].sum(-1, keepdim=True) + 0.5
        total = (mean_power(mean) + error[:, :, :1]).sum(-1, keepdim=True) + 0.5 * variance
        learns = (
            torch.zeros_like(rho, dtype=torch.bool)
            if preprocessing.learns is None
            else preprocessing.learns
        )
        rho = torch.where(learns, count / (p.shape[-1] + 1), rho)
        return posterior, (rho, torch.where(learns, total / count, variance))

    def with_known(self, **facts: Any) -> Prior:
        """A sparsity replaces that of the guess. Without a guess, the prior is then known."""
        if "rho" not in facts:
            return replace(self, **facts)
        if self.guess is None:
            return BernoulliGaussian(**facts)
        return replace(self, guess=self.guess.with_known(**facts))

    def rescaled(self, factor: float) -> Prior:
        return self if self.guess is None else replace(self, guess=self.guess.rescaled(factor))

    def summary(self) -> str:
        return "sparse, with the sparsity and the scale of each signal estimated from y"


class OwnUnits(Preprocessing):
    """Each group of snapshots in the units in which it has the prior's power.

    Attributes:
        learns: for each group (K, G, 1, 1), whether EM is to find its prior. None if none does.
        first: the sparsity and the variance that the first layer assumes.
    """

    def __init__(self, model: LinearModel, prior: UnknownSparsity) -> None:
        (M, N), L = model.A.shape[-2:], model.snapshots
        y_power = power(model.y.detach()).unflatten(1, (-1, L)).mean((2, 3), keepdim=True)
        noise_var = model.noise_var.detach()[:, ::L, None]
        freedom = M * L * half_dimension(model.y)
        first = prior.first(M, N)
        rho, variance = first.rho, first.variance
        expected = power(model.A.norms.detach()).sum(-1).view(-1, 1, 1, 1) * rho * variance / M
        squares = signal_power(y_power, noise_var, freedom) / expected
        learns = (squares > 0) & squares.isfinite()
        if prior.guess is not None:
            learns = learns & is_implausible(y_power, noise_var, freedom, expected)
        is_known = is_traced() or not learns.is_cpu or bool(learns.any())
        self.learns = learns if is_known else None
        self.first = torch.full_like(squares, rho), torch.full_like(squares, variance)
        self.unit = torch.where(learns, squares, 1).sqrt().expand(-1, -1, L, 1).flatten(1, 2)
        y, noise_var = model.y / self.unit, model.noise_var / self.unit / self.unit
        super().__init__(replace(model, y=y, noise_var=noise_var))

    def about_x(self, outcome: Outcome) -> Posterior:
        return outcome.posterior.scaled(self.unit)
