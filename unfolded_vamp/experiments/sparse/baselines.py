"""What a network is measured against: `recover`, SBL, OMP, Lasso, the Bayes limit, an oracle."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_vamp.core.checks import check_choice
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.limits import MAX_INDIVIDUAL
from unfolded_vamp.core.tensors import power, widened
from unfolded_vamp.experiments.baselines.gibbs import posterior_mean
from unfolded_vamp.experiments.baselines.linear import oracle_estimate
from unfolded_vamp.experiments.evaluation import Method
from unfolded_vamp.experiments.sparse import detection
from unfolded_vamp.experiments.sparse.runner import Block, Runner
from unfolded_vamp.experiments.sparse.source import ProblemSource
from unfolded_vamp.network.inputs import Inputs
from unfolded_vamp.priors.bernoulli_gaussian import BernoulliGaussian, slab_of
from unfolded_vamp.recovery.measurements import MeasurementModel
from unfolded_vamp.recovery.recover import solve
from unfolded_vamp.recovery.settings import Settings

BASELINES = ("gibbs", "told_support", "recover", "sbl", "omp", "lasso")


def check_baselines(names: Sequence[str], source: ProblemSource) -> None:
    """Raise if a baseline cannot be had on this problem."""
    for name in names:
        check_choice("A baseline", name, BASELINES)
        if source.data.likelihood is not None and name != "recover":
            raise InputError(f"The {name} baseline presumes Gaussian noise: leave it out.")
        if name == "lasso" and source.dtype.is_complex:
            raise InputError("scikit-learn has no complex lasso: leave that baseline out.")
        if name in ("gibbs", "told_support") and source.basis is not None:
            raise InputError(f"The {name} baseline knows no data.basis: leave it out.")
    slab = slab_of(source.prior)
    can_sample = slab is not None and slab.rho < 1 and source.noise_var > 0
    can_sample &= source.data.N <= MAX_INDIVIDUAL and source.data.snapshots == 1
    if "gibbs" in names and not can_sample:
        raise InputError(
            "The gibbs baseline needs a sparse Bernoulli-Gaussian prior, some noise, single "
            f"snapshots, and N up to {MAX_INDIVIDUAL:,}: use told_support."
        )


def gibbs(source: ProblemSource) -> Method:
    """Two numbers per problem: the score of the posterior mean, and the chains' disagreement."""
    slab = slab_of(source.prior)
    assert slab is not None
    prior = BernoulliGaussian(*slab)

    def score(block: Block) -> Tensor:
        A, y, _, noise_var = block.batch.arrays
        sampled = posterior_mean(
            A, y, noise_var, prior, torch.Generator().manual_seed(block.number)
        )
        return torch.stack([block.nmse(sampled.mean), sampled.disagreement])

    return Method(score, identity="gibbs")


def oracle(source: ProblemSource) -> Method:
    def score(block: Block) -> Tensor:
        A, y, x, noise_var = block.batch.arrays
        slab = slab_of(source.prior)
        variance = slab.variance if slab else float(power(x[x != 0]).mean())
        return block.nmse(oracle_estimate(A, y, noise_var, x, variance)[None])

    return Method(score, identity="told_support")


def untrained(source: ProblemSource) -> Method:
    """`recover`, given the noise like the other rows, and with the block as its batch."""

    def score(block: Block) -> Tensor:
        A, y, _, noise_var = block.batch.arrays
        A = _on_coefficients(A, source)
        mean, p = _recovered(A, y, noise_var, block.batch.snapshots, source.data.likelihood)
        return block.scores(_synthesised(mean, source), p.logit())

    return Method(score, identity="recover")


def best_settings(runner: Runner, source: ProblemSource, name: str, count: int) -> dict[str, Any]:
    """A baseline's settings with the least error on `count` validation problems.

    Where the task is to detect, they include the place of the threshold with the fewest errors.
    """
    _, y, x, _ = source.draw("validation", 0, 1, 64).arrays
    M = source.data.M
    # Examples need not have exact zeros, and a third of M is about what a pursuit can find.
    s = min(
        float((x != 0).sum(-1).float().mean()),
        M / 3 if source.pools or source.basis is not None else M,
    )
    tried = _module(name).candidates(M, source.atoms, s, source.noise_var)
    if source.pools and name == "lasso":
        # Real signals are not sparse, so the noise says little of the best weight.
        weights = float(power(y).sum(-1).mean()) ** 0.5 / M * np.geomspace(1e-4, 0.3, 8)
        tried = [{"alpha": float(a), "refit": refit} for refit in (False, True) for a in weights]
    method = {name: baseline(source, name, tried)}
    scores = runner.score(source, "validation", count, method, f"tuning {name}")[name].values
    scores = scores.reshape(len(tried), -1, scores.shape[-1])
    best = int(np.nanargmin(scores[:, 0].mean(1)))
    detects = {"threshold": detection.fewest_errors(scores[best, 1:])} if source.detects else {}
    return tried[best] | detects


def baseline(source: ProblemSource, name: str, settings: Sequence[dict[str, Any]]) -> Method:
    """The scores of SBL, OMP or Lasso with each of `settings`."""
    estimate = _module(name).estimate

    def score(block: Block) -> Tensor:
        A, y, _, noise_var = block.batch.arrays
        A, L = _on_coefficients(A, source), block.batch.snapshots
        scores = []
        for each in settings:
            own = {key: value for key, value in each.items() if key != "threshold"}
            mean = estimate(A, y, noise_var, **own, **{} if name == "lasso" else {"snapshots": L})
            statistic = detection.log_snr(mean, A, y, noise_var, L)
            scores.append(block.scores(_synthesised(mean, source), statistic))
        return torch.cat(scores)

    return Method(score, identity=[name, settings])


def _on_coefficients(A: Tensor, source: ProblemSource) -> Tensor:
    return A if source.basis is None else A @ source.basis.to(A)


def _synthesised(coefficients: Tensor, source: ProblemSource) -> Tensor:
    return coefficients if source.basis is None else coefficients @ source.basis.to(coefficients).mT


def _module(name: str) -> Any:
    """Importing scikit-learn takes a second, which only a run with the Lasso should pay."""
    return import_module(f"unfolded_vamp.experiments.baselines.{name}")


def _recovered(
    A: Tensor, y: Tensor, noise_var: float, snapshots: int = 1, likelihood: Any = None
) -> tuple[Tensor, Tensor]:
    batch = Inputs(widened(A), widened(y)).in_groups(snapshots)
    measured = MeasurementModel(noise_var, likelihood=likelihood)
    solution = solve(batch, measured, Settings(joint=snapshots > 1))
    shape = (*y.shape[:-1], -1)
    return solution.mean.view(shape).to(y.dtype), solution.support_probability.view(shape).to(
        y.real
    )
