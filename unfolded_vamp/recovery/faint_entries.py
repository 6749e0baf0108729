"""The variance of entries that are too faint to be told from noise one by one.

With fewer measurements than unknowns, A times many faint entries looks like noise, and an estimate
of the noise takes it in. The error of x then is far above the variance of a sparse posterior. The
residual tells the two apart: noise is alike in all directions, while A x is strong along the strong
singular vectors of A. If a share t of the residual comes from x, it has the covariance

    σ² ((1 − t) I + t A Aᴴ / w̄),    where w̄ is the mean eigenvalue of A Aᴴ,

and each entry of x has the further variance t σ² / w̄. We average this over the posterior of t.
"""

import torch
from torch import Tensor

from unfolded_vamp.core.tensors import power
from unfolded_vamp.recovery.problem import LEAST_NOISE, SAMPLE, Problem
from unfolded_vamp.recovery.solution import Solution

_SHARES = (0.0, 0.5, 0.9, 0.99)  # t. The last leaves some noise where A has no full rank
_CHANCE = 0.2  # of t > 0, before any data: natural signals often are only nearly sparse
_FLAT = 0.1  # a relative spread of the eigenvalues below which the residual tells nothing of t
_RARE = 0.03  # of a large batch's signals. Fewer with faint entries are taken for chance
_EM_STEPS = 5  # for that chance in a batch. Each multiplies its odds by the typical evidence


def add_faint_entries(problem: Problem, solution: Solution) -> None:
    """Raise the variance in place, where both the prior and the noise were estimated."""
    settings = problem.settings
    is_blind = problem.noise_var is None and settings.prior is None
    if not (is_blind and problem.M < problem.N and problem.A.dense is not None):
        return
    every = torch.ones(problem.count, dtype=torch.bool, device=problem.y.device)
    for places, part in problem.split(every, problem.count):
        A, relative, gain = part.A.equalized
        assert A.dense is not None
        U, w, _ = (factor[0] for factor in A.dense.spectrum)
        if w.std(correction=0) < _FLAT * w.mean():  # orthonormal rows: the noise stays noise
            continue
        mean = solution.mean[places]
        step = len(places) // SAMPLE**2
        if step > 1:  # a sample shows whether a large batch has such entries at all
            sample = torch.arange(0, len(places), step, device=places.device)
            chances, _ = _posterior(part.of(sample), mean[sample], U, w)
            if chances[1:].sum(0).mean() < _RARE:
                continue
        chances, variances = _posterior(part, mean, U, w)
        in_x = (relative * gain).reshape(1, -1) ** -2
        solution.variance[places] += (chances * variances).sum(0)[:, None] * in_x


def _posterior(problem: Problem, mean: Tensor, U: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
    """For each t and each signal: its probability, and the variance for columns of equal norm.

    U and w are the eigenvectors and the eigenvalues of A Aᴴ, for such columns.
    """
    energies = power(problem.residual(mean) @ U.conj())
    t = w.new_tensor(_SHARES)[:, None]
    colours = 1 - t + t * w / w.mean()
    levels = colours.reciprocal() @ energies.mT / problem.M
    levels = levels.maximum(LEAST_NOISE**2 * problem.energies).clamp_min(1e-300)
    costs = problem.M * levels.log() + colours.log().sum(-1, keepdim=True)
    likelihoods = (-problem.h * costs).softmax(0)

    first = w.new_full((len(t), 1), _CHANCE / (len(t) - 1))
    first[0] = 1 - _CHANCE
    weights = first
    for _ in range(_EM_STEPS if problem.count > 1 else 1):
        chances = weights * likelihoods
        chances = chances / chances.sum(0)
        # Each signal learns from the others, and the first guess counts as a few of them.
        others = chances.sum(1, keepdim=True) - chances
        weights = others + SAMPLE * first
    return chances, t * levels / w.mean()
