"""Detection of QAM symbols in the real form, where each part of a symbol has its own variance."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.tensors import energy
from unfolded_vamp.linalg.matrix import DenseMatrix, Matrix
from unfolded_vamp.network.estimators import Estimators
from unfolded_vamp.network.layer import Step
from unfolded_vamp.priors.discrete import GrayCoded


class SymbolPosterior(NamedTuple):
    """A `Posterior`, and the log-likelihood ratios of each entry's bits along a further axis."""

    mean: Tensor
    variance: Tensor
    support_probability: Tensor
    llr: Tensor


def real_channel(A: Matrix) -> DenseMatrix:
    """The matrix that takes the real and then the imaginary part of x to those of A x."""
    H = A.to_dense()
    rows = (torch.cat([H.real, -H.imag], -1), torch.cat([H.imag, H.real], -1))
    return DenseMatrix(torch.cat(rows, -2))


class SymbolEstimators(Estimators):
    """They remember the first layer's belief, for the calibration of the ratios."""

    prior: GrayCoded
    first: Belief | None = None

    def denoise(self, belief: Belief) -> Posterior:
        self.first = self.first or belief
        return super().denoise(belief)

    def result(self, is_complex: bool, step: Step) -> SymbolPosterior:
        """From a layer's step. With `is_complex`, the two parts of each symbol are joined again."""
        assert self.first is not None
        mean = step.posterior.mean
        levels = mean.new_tensor(self.prior.values)
        squared_distances = (mean[..., None] - levels).square()
        decided = levels[squared_distances.argmin(-1)]
        residual = self.y - self.A.forward(decided if self.scale is None else decided * self.scale)
        M = self.y.shape[-1]
        beliefs = [self.about_x(each) for each in (step.to_prior, self.first)]
        spacing = (levels.max() - levels.min()) / (len(levels) - 1)
        snrs = torch.stack([each.precision.expand(mean.shape) for each in beliefs]) * spacing**2
        misfit = energy(residual) / self.noise_var / M
        llr = self.prior.calibration(*map(self.prior.llr, beliefs), snrs, misfit, M)

        # The squared error that the calibrated bits expect, if they are independent.
        labels = self.prior.labels(levels).to(llr).T
        logits = F.logsigmoid(llr) @ labels + F.logsigmoid(-llr) @ (1 - labels)
        variance = (logits.exp() * squared_distances).sum(-1)
        if is_complex:
            mean = torch.complex(*mean.chunk(2, -1))
            variance = torch.add(*variance.chunk(2, -1))
            llr = torch.cat(llr.chunk(2, -2), -1)
        return SymbolPosterior(mean, variance, torch.ones_like(variance), llr)
