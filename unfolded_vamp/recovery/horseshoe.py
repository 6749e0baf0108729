"""The method "horseshoe": for regression, where many effects are too weak to be told from zero.

A spike shrinks such effects away, and predicts worse for it. The horseshoe prior (Carvalho, Polson
and Scott, 2010) has no spike: x_j is Gaussian with the deviation σn τ λ_j, where τ and each λ_j are
half-Cauchy. With the auxiliary variables of Makalic and Schmidt (2016), every step of its Gibbs
sampler is Gaussian or inverse gamma.
"""

import numpy as np
import torch

from unfolded_vamp.recovery.answers import METHODS, Answers, tier
from unfolded_vamp.recovery.doubts import LEAST_BATCH
from unfolded_vamp.recovery.task import Task

_MOST_ENTRIES = 256  # N. A signal then takes about half a second
_LOUD = 0.1  # of the energy of y. Under less noise, the effects that matter stand out
_IN_DOUBT = 0.1  # Σ p (1 − p) over Σ p, past which the support is not clear
_SHARE = 0.75  # of the answer. The rest stays with the spike, in case that was right
_BURN_IN = 0.2  # of the sweeps


def admit_weak_effects(task: Task, answers: Answers) -> None:
    """Mix the horseshoe's posterior into the answers that need it. The supports stay."""
    request = task.request
    if task.M < 2 * task.N or task.N > _MOST_ENTRIES or task.A.dense is None:
        return
    if request.prior is not None or request.nonnegative:
        return
    p = answers.support_probability
    wanted = (task.M * answers.noise_var > _LOUD * task.energies) & (tier(answers.doubt) == 0)
    wanted &= (p * (1 - p)).sum(-1) > _IN_DOUBT * p.sum(-1)
    # A batch that one sparse prior fits has shown that prior to be right.
    wanted &= (answers.method != METHODS.index("average")) | (len(p) < LEAST_BATCH)
    A = task.A.dense.stack[0].numpy(force=True)
    norms = np.linalg.norm(A, axis=0)
    seen = norms > 0
    for signal in wanted.nonzero()[:, 0].tolist():
        units = norms[seen] if answers.by_column[signal] > 0.5 else norms[seen].mean()
        y = task.y[0, signal].numpy(force=True)
        mean, variance = _sampled(A[:, seen] / units, y, task)
        place = (signal, torch.from_numpy(seen))
        step = torch.from_numpy(mean / units).to(task.y) - answers.mean[place]
        spread = torch.from_numpy(variance / units**2).to(p) + (1 - _SHARE) * step.abs() ** 2
        answers.mean[place] += _SHARE * step
        answers.variance[place] = answers.variance[place].lerp(spread, _SHARE)
        answers.method[signal] = METHODS.index("horseshoe")
        request.advance(0)


def _sampled(A: np.ndarray, y: np.ndarray, task: Task) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mean and variance, for columns of about unit norm."""
    from scipy.linalg import cho_solve, cholesky, solve_triangular

    M, N = A.shape
    h = task.h
    random = np.random.default_rng(task.request.seed)
    gram = A.conj().T @ A
    matched = A.conj().T @ y
    energy = np.vdot(y, y).real
    noise_var = task.request.noise_var or energy / M
    local = np.ones(N)  # λ²
    overall = 1.0  # τ²
    means = []
    draws = []
    for _ in range(task.request.max_iter):
        factor = cholesky(gram + np.diag(1 / (overall * local)), check_finite=False)
        mean = cho_solve((factor, False), matched, check_finite=False)
        if task.request.noise_var is None:  # with x integrated out
            noise_var = h * (energy - np.vdot(matched, mean).real) / random.gamma(h * M)
        white = random.normal(size=N) + (1j * random.normal(size=N) if h == 1 else 0)
        x = mean + (noise_var / (2 * h)) ** 0.5 * solve_triangular(
            factor, white, check_finite=False
        )
        squares = h * abs(x) ** 2 / noise_var
        local = (_auxiliary(local, random) + squares / overall) / random.gamma(0.5 + h, size=N)
        overall = (_auxiliary(overall, random) + (squares / local).sum()) / random.gamma(
            0.5 + h * N
        )
        means.append(mean)
        draws.append(x)
    first = int(_BURN_IN * len(means))
    mean = np.mean(means[first:], 0)
    return mean, np.mean(abs(np.array(draws[first:]) - mean) ** 2, 0)


def _auxiliary(square: np.ndarray | float, random: np.random.Generator) -> np.ndarray:
    """The rate that makes a squared scale half-Cauchy, drawn given that scale."""
    return random.exponential(size=np.shape(square)) / (1 + 1 / square)
