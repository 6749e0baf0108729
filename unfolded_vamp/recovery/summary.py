"""One prior and one noise variance that stand for a batch whose signals each had their own."""

import torch

from unfolded_vamp.core.bands import Bands
from unfolded_vamp.core.tensors import power
from unfolded_vamp.linalg.matrix import Matrix
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.bernoulli_gaussian import BernoulliGaussian
from unfolded_vamp.priors.scale_mixture import ScaleMixture
from unfolded_vamp.recovery.answers import Answers
from unfolded_vamp.recovery.borrowing import GRID_RATIO
from unfolded_vamp.recovery.task import column_energies

_MOST_ENTRIES = 2**16  # give each weight to a few percent
_SCALES = 24  # reach over the 16 decades of double precision
_EM_STEPS = 20


def summary_noise(answers: Answers) -> float:
    """The mean over the signals that had any noise."""
    noise = answers.noise_var[answers.noise_var > 0]
    return float(noise.mean()) if len(noise) else 0.0


def summary_prior(A: Matrix, answers: Answers, is_complex: bool, bands: Bands | None) -> Prior:
    """The scale mixture that EM fits to the posteriors' non-zeros."""
    squares = power(answers.mean) + answers.variance
    scale = None
    if bands is not None and squares.any():
        scale = bands.pooled(squares.mean(0)) / squares.mean()
        scale = scale.clamp_min(1e-30).sqrt()
        squares = squares / scale**2
    elif answers.by_column.mean() > 0.5:
        energies = column_energies(next(A.parts(1))).flatten()
        scale = torch.where(energies > 1e-30 * energies.max(), energies.mean() / energies, 1).sqrt()
        squares = squares / scale**2
    seen = (answers.support_probability > 1e-6) & (squares > 0)
    if not seen.any():  # y = 0 says nothing
        return BernoulliGaussian(1 / (1 + squares.numel()))
    stride = 1 + int(seen.sum()) // _MOST_ENTRIES
    chances = answers.support_probability[seen][::stride]
    squares = squares[seen][::stride] / chances  # given that the entry is not zero

    h = 1.0 if is_complex else 0.5
    grid = squares.max() * GRID_RATIO ** -torch.arange(_SCALES).to(squares)
    likelihoods = (-h * (grid.log()[:, None] + squares / grid[:, None])).softmax(0)
    weights = torch.ones_like(grid)
    for _ in range(_EM_STEPS):
        weights = weights * (likelihoods @ (chances / (weights @ likelihoods)))
    weights = weights * (answers.support_probability.mean() / weights.sum())
    used = weights > 1e-3 * weights.sum() / len(answers.mean)
    used[0] = True
    nonnegative = bool((answers.nonnegative > 0.5)[answers.mean.any(-1)].all()) and not is_complex
    weights = weights[used].clamp_min(1e-12)
    return ScaleMixture(grid[used], weights, nonnegative, scale).requires_grad_(False)
