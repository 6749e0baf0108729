"""The exact posterior for a finite alphabet, as a sum over all vectors (Verdú, 1986)."""

from collections.abc import Iterator

import torch

from unfolded_vamp.core.belief import Posterior
from unfolded_vamp.core.tensors import energy, power
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.discrete import Discrete
from unfolded_vamp.recovery.problem import LEAST_NOISE, Problem
from unfolded_vamp.recovery.solution import Solution
from unfolded_vamp.recovery.solvers.base import Solver

_MOST_VECTORS = 2**16  # which take about as long as VAMP does


class ExhaustiveSearch(Solver):
    """An unknown noise is integrated out, under Jeffreys' prior."""

    name = "exact"

    def can_solve(self, problem: Problem) -> bool:
        alphabet = _alphabet(problem.settings.prior)
        return alphabet is not None and len(alphabet) ** min(problem.N, 64) <= _MOST_VECTORS

    def chunk_size(self, problem: Problem) -> int:
        return 16  # 8 MB of weights

    def solve(self, problem: Problem, earlier: Solution) -> Iterator[Solution]:
        assert problem.settings.prior is not None
        alphabet = _alphabet(problem.settings.prior) or {}
        y = problem.y[0]
        picks = torch.cartesian_prod(*[torch.arange(len(alphabet))] * problem.N).view(-1, problem.N)
        vectors = y.new_tensor(list(alphabet))[picks]
        log_prior = y.real.new_tensor(list(alphabet.values())).log()[picks].sum(1)
        images = problem.A.forward(vectors[None])[0]
        sizes = energy(y) + energy(images).mT
        squared_residual = (sizes - 2 * (y @ images.mH).real).maximum(LEAST_NOISE * sizes + 1e-300)
        if problem.noise_var is None:
            weights = (log_prior - problem.h * problem.M * squared_residual.log()).softmax(1)
            noise_var = (weights * squared_residual).sum(1, keepdim=True) / problem.M
        else:
            noise_var = problem.noise_var[0].maximum(LEAST_NOISE * sizes.mean(1, keepdim=True))
            weights = (log_prior - problem.h * squared_residual / noise_var).softmax(1)
        mean = weights.to(y) @ vectors
        variance = (weights @ power(vectors) - power(mean)).clamp_min(0)
        support = (weights @ (vectors != 0).to(weights)).clamp_max(1)
        solution = Solution.of(problem, Posterior(mean, variance, support), noise_var, 1)
        solution.evidence[:] = torch.inf  # it is exact, so nothing is to be averaged with it
        yield solution


def _alphabet(prior: Prior | None) -> dict[complex, float] | None:
    """The values and their probabilities. A subclass of `Discrete` may have another posterior."""
    if not isinstance(prior, Discrete) or type(prior).posterior is not Discrete.posterior:
        return None
    is_plain = type(prior).weights is Discrete.weights
    return dict(zip(prior.values, prior.chances, strict=True)) if is_plain else None
