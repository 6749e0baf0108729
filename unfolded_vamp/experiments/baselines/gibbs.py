"""The posterior mean under a Bernoulli-Gaussian prior, by Gibbs sampling: the Bayes limit.

The amplitudes are integrated out, so a chain's state is a support. Most Gibbs updates leave it as
it is. A chain therefore jumps straight to its next change, and each state is weighted by how long
it would have lasted. Each entry's mean is averaged given the rest of the support, not given all of
it, which removes most of the sampling noise.

It shares no code with the sampler of `recover`, whose few draws would overstate the limit.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_vamp.core.tensors import half_dimension, power, widened
from unfolded_vamp.priors.bernoulli_gaussian import BernoulliGaussian

UNMIXED = 0.2  # of `disagreement`; about 1.1 on the scale of Gelman and Rubin's R


class Sampled(NamedTuple):
    """The mean (K, S, N), and the variance between chains over the variance within them (K, S)."""

    mean: Tensor
    disagreement: Tensor


def posterior_mean(
    A: Tensor,
    y: Tensor,
    noise_var: float,
    prior: BernoulliGaussian,
    generator: torch.Generator,
    chains: int = 4,
    jumps: int | None = None,
) -> Sampled:
    """Sample for A (K, M, N) and y (K, S, M). By default, 40 `jumps` per expected non-zero."""
    A = widened(A)
    y = widened(y)
    K = len(A)
    S = y.shape[1]
    N = A.shape[2]
    jumps = jumps or 40 * max(10, round(prior.rho * N))
    burn_in = jumps // 2
    gram = A.mH @ A
    matched = (y @ A.conj()).repeat_interleave(chains, 1)
    # Chains start empty, under a noise that hides the signal and then falls to the true one.
    excess = (power(y).mean(-1, keepdim=True) / noise_var).clamp_min(1).repeat_interleave(chains, 1)

    support = torch.zeros(matched.shape, dtype=torch.bool, device=A.device)
    first = torch.zeros_like(matched)
    second = 0 * matched.real
    total = 0 * excess
    for jump in range(-burn_in, jumps):
        noise = noise_var * excess ** max(0.0, -1.25 * jump / burn_in - 0.25)
        logit, mean, variance = _given_the_rest(gram, matched, support, noise, prior)
        rates = torch.where(support, -logit, logit).clamp(-100, 100).sigmoid().cumsum(-1)
        if jump >= 0:
            stay = rates[..., -1:].reciprocal()
            weight = stay * logit.clamp(-100, 100).sigmoid()
            first += weight * mean
            second += weight * (power(mean) + variance)
            total += stay
        chance = torch.rand(total.shape, generator=generator, dtype=rates.dtype).to(A.device)
        flip = torch.searchsorted(rates, chance * rates[..., -1:]).clamp_max(N - 1)
        support.scatter_(-1, flip, ~support.gather(-1, flip))

    means, squares = ((part / total).view(K, S, chains, N) for part in (first, second))
    within = (squares - power(means)).mean(2).sum(-1)
    return Sampled(means.mean(2), means.var(2).sum(-1) / within)


def _given_the_rest(
    gram: Tensor, matched: Tensor, support: Tensor, noise: Tensor, prior: BernoulliGaussian
) -> tuple[Tensor, Tensor, Tensor]:
    """Each entry's log odds of being active, and its mean and variance if it is."""
    size = max(1, int(support.sum(-1).max()))
    used, places = support.to(noise.dtype).topk(size, sorted=False)  # shorter supports are padded
    ridge = noise / prior.variance
    rows = gram[torch.arange(len(gram))[:, None, None], places]
    inner = rows.gather(-1, places[..., None, :].expand(-1, -1, size, -1))
    inner = inner * (used[..., None] * used[..., None, :]) + torch.diag_embed(
        ridge * used + 1 - used
    )
    identity = torch.eye(size, dtype=gram.dtype, device=gram.device)
    W = torch.linalg.solve_triangular(torch.linalg.cholesky(inner), identity, upper=False)
    W = W * used[..., None, :]
    whitened = W @ rows
    z = W @ matched.gather(-1, places)[..., None]

    outside = gram.diagonal(dim1=1, dim2=2).real[:, None] - power(whitened).sum(-2)
    variance = (outside.clamp_min(0) + ridge).reciprocal()
    mean = (matched - (z.mH @ whitened).squeeze(-2).conj()) * variance
    active_mean = torch.zeros_like(mean).scatter(-1, places, (W.mH @ z).squeeze(-1))
    active_variance = torch.zeros_like(variance).scatter(-1, places, power(W).sum(-2))
    mean = torch.where(support, active_mean, mean)
    variance = torch.where(support, active_variance, variance) * noise

    h = half_dimension(mean)
    odds = math.log(prior.rho / (1 - prior.rho))
    return odds + h * ((variance / prior.variance).log() + power(mean) / variance), mean, variance
