"""What a network is measured against: the Bayes limit, the known support, OMP and Lasso."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_vamp.baselines.gibbs import posterior_mean
from unfolded_vamp.baselines.oracle import oracle_estimate
from unfolded_vamp.core.checks import check_choice
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.limits import MAX_INDIVIDUAL
from unfolded_vamp.core.tensors import power
from unfolded_vamp.priors.bernoulli_gaussian import BernoulliGaussian
from unfolded_vamp.tasks.sparse.runner import Block, Method, Runner
from unfolded_vamp.tasks.sparse.source import ProblemSource

BASELINES = ("gibbs", "told_support", "omp", "lasso")
_SKLEARN = ("omp", "lasso")


def check_baselines(names: Sequence[str], source: ProblemSource) -> None:
    """Raise if a baseline cannot be had on this problem."""
    for name in names:
        check_choice("A baseline", name, BASELINES)
        if source.data.likelihood is not None:
            raise InputError(f"The {name} baseline presumes Gaussian noise: leave it out.")
        if name in _SKLEARN and source.dtype.is_complex:
            raise InputError(f"scikit-learn has no complex {name}: leave that baseline out.")
    slab = source.prior.slab
    can_sample = slab is not None and slab.rho < 1 and source.noise_var > 0
    if "gibbs" in names and not (can_sample and source.data.N <= MAX_INDIVIDUAL):
        raise InputError(
            "The gibbs baseline needs a sparse Bernoulli-Gaussian prior, some noise, and N up to "
            f"{MAX_INDIVIDUAL:,}: use told_support."
        )


def gibbs(source: ProblemSource) -> Method:
    """Two numbers per problem: the score of the posterior mean, and the chains' disagreement."""
    assert source.prior.slab is not None
    prior = BernoulliGaussian(*source.prior.slab)

    def score(block: Block) -> Tensor:
        A, y, _, noise_var = block.problems
        sampled = posterior_mean(
            A, y, noise_var, prior, torch.Generator().manual_seed(block.number)
        )
        return torch.stack([block.nmse(sampled.mean), sampled.disagreement])

    return Method("gibbs", score)


def oracle(source: ProblemSource) -> Method:
    def score(block: Block) -> Tensor:
        A, y, x, noise_var = block.problems
        slab = source.prior.slab
        variance = slab.variance if slab else float(power(x[x != 0]).mean())
        return block.nmse(oracle_estimate(A, y, noise_var, x, variance)[None])

    return Method("told_support", score)


def best_settings(runner: Runner, source: ProblemSource, name: str, count: int) -> dict[str, Any]:
    """A baseline's settings with the least error on `count` validation problems."""
    x = source.draw("validation", 0, 1, 64).x
    s = float((x != 0).sum(-1).float().mean())
    tried = _module(name).candidates(source.data.M, source.data.N, s, source.noise_var)
    if source.pools and name == "lasso":
        # Real signals are not sparse, so the noise says little of the best weight.
        size = float(power(source.draw("validation", 0, 1, 64).y).sum(-1).mean()) ** 0.5
        weights = size / source.data.M * np.geomspace(1e-4, 0.3, 8)
        tried = [{"alpha": float(a), "refit": refit} for refit in (False, True) for a in weights]
    scores = runner.score(
        source, "validation", count, {name: baseline(name, tried)}, f"tuning {name}"
    )
    return tried[int(np.nanargmin(scores[name].values.mean(1)))]


def baseline(name: str, settings: Sequence[dict[str, Any]]) -> Method:
    """The score of OMP or Lasso with each of `settings`."""
    estimate = _module(name).estimate

    def score(block: Block) -> Tensor:
        A, y, _, noise_var = block.problems
        return block.nmse(torch.stack([estimate(A, y, noise_var, **each) for each in settings]))

    return Method([name, settings], score)


def _module(name: str) -> Any:
    """Importing scikit-learn takes a second, which only a run with these baselines should pay."""
    return import_module(f"unfolded_vamp.baselines.{name}")
