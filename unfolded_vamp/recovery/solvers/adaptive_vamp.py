"""The network with a controller, which finds the sparsity, the scale and the noise by itself."""

from collections.abc import Iterator
from functools import cache

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Posterior
from unfolded_vamp.likelihoods.gaussian import partially_pooled_noise
from unfolded_vamp.network.backends.eager import chunks, run_eager
from unfolded_vamp.network.batch import Batch
from unfolded_vamp.network.controlled import ControlledEstimators
from unfolded_vamp.network.routing import can_control
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.priors.adaptive import LEAST_POOLED
from unfolded_vamp.priors.unknown_sparsity import UnknownSparsity
from unfolded_vamp.recovery.problem import Problem
from unfolded_vamp.recovery.solution import Solution
from unfolded_vamp.recovery.solvers.base import Solver
from unfolded_vamp.storage.checkpoint import load_pretrained


class AdaptiveVamp(Solver):
    """The shipped weights, for signals that share a support."""

    name = "network"
    takes_matrices = True

    def can_solve(self, problem: Problem) -> bool:
        settings = problem.settings
        if problem.snapshots == 1 or settings.bands is not None or settings.nonnegative:
            return False
        if problem.reading is not None or settings.max_iter < len(_shipped().layers):
            return False
        if settings.prior is not None and not settings.prior.is_spike_and_slab:
            return False
        if problem.noise_var is not None:
            of_groups = problem.noise_var.view(-1, problem.snapshots)
            if (of_groups != of_groups[:, :1]).any():
                return False
        return can_control(_shipped(), problem.A)

    def solve(self, problem: Problem, earlier: Solution) -> Iterator[Solution]:
        prior = problem.settings.prior
        network = _shipped() if prior is None else _shipped().with_prior(prior)
        yield by_controller(network.on(problem.y), problem)


def by_controller(network: UnfoldedVAMP, problem: Problem) -> Solution:
    """Without the noise, a first pass estimates it for each group. Alike ones then pool theirs."""
    batch, noise_var = batch_of(problem), problem.noise_var
    posterior = None
    if noise_var is None:
        posterior, noise_var = _blind(network, batch)
        if problem.snapshots == 1 and problem.count >= LEAST_POOLED:
            # With a basis, there are no probabilities to count. A quarter of M is typical.
            used = posterior.support_probability.sum(-1, keepdim=True)
            used = used if network.basis is None else torch.full_like(used, problem.M / 4)
            freedom = (problem.M - used).clamp_min(1)
            noise_var = partially_pooled_noise(noise_var, freedom, torch.ones_like(noise_var))
            posterior = None
    if posterior is None or not network.prior.finds_sparsity:
        estimate = run_eager(network, batch, noise_var.reshape(batch.shape), controlled=True)
        posterior = estimate.posterior
    return Solution.of(problem, posterior, noise_var, len(network.layers))


def batch_of(problem: Problem) -> Batch:
    y = problem.y if problem.reading is None else problem.reading.y
    return Batch(problem.A, y if len(problem.A.shape) == 3 else y[0]).in_groups(problem.snapshots)


def _blind(network: UnfoldedVAMP, batch: Batch) -> tuple[Posterior, Tensor]:
    """The posterior (K, S, N) and the noise (K, S, 1), from y alone."""
    blind = network.with_prior(UnknownSparsity(estimates_noise=True))
    mean = batch.y.new_empty(*batch.y.shape[:2], batch.N)
    posterior = Posterior(mean, torch.empty_like(mean.real), torch.empty_like(mean.real))
    noise_var = mean.real.new_empty(*mean.shape[:2], 1)
    for place, estimators, steps in chunks(blind, batch, 0.0, controlled=True):
        assert isinstance(estimators, ControlledEstimators)
        *_, last = steps
        for whole, part in zip(posterior, estimators.result(last), strict=True):
            whole[place] = part
        noise_var[place] = estimators.found_noise.repeat_interleave(batch.snapshots, 1)[..., None]
    return posterior, noise_var


@cache
def _shipped() -> UnfoldedVAMP:
    with torch.inference_mode(False):
        return load_pretrained()
