"""The posing of a prior that is simple in coordinates of its own: x = mean + basis u.

One average variance suits entries of one size. So whitening does for the prior what equalising does
for the columns.
"""

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import energy, power
from unfolded_vamp.priors.posing import LinearModel, Outcome, Posing


class Whitening(NamedTuple):
    """x = mean + basis u. The basis is an N x N matrix, or the N entries of a diagonal one."""

    basis: Tensor
    mean: Tensor | None = None


class WhitenedPosing(Posing):
    """y − A mean = (A basis) u + n."""

    def __init__(self, model: LinearModel, whitening: Whitening) -> None:
        A, y = model.A, model.y
        if model.has_likelihood and whitening.mean is not None:
            raise InputError("A LearnedDenoiser takes no likelihood: use a LayeredMixture.")
        if len(whitening.basis) != A.shape[-1]:
            raise InputError(
                f"The prior was fitted to signals of {len(whitening.basis)} entries, and A has "
                f"{A.shape[-1]} columns: train on this matrix."
            )
        if whitening.basis.is_complex() and not y.is_complex():
            raise InputError("The prior was fitted to complex signals: pass y as complex.")
        self.basis = whitening.basis.to(y.real if whitening.basis.dim() == 1 else y)
        self.mean = (
            0 * y[:1, :1, :1] if whitening.mean is None else whitening.mean.to(y)[None, None]
        )
        self.A = A.times(self.basis)
        self.y = y if whitening.mean is None else y - A.forward(self.mean)
        least_noise = 1e-10 * power(self.y.detach()).mean(-1, keepdim=True)
        self.noise_var = model.noise_var.maximum(least_noise)
        super().__init__(replace(model, A=self.A, y=self.y))

    def about_x(self, outcome: Outcome) -> Posterior:
        if self.basis.dim() == 1:
            return outcome.posterior.scaled(self.basis)
        mean, variance, support_probability = outcome.posterior

        # A network does not know to fit y exactly, so one more linear estimate sees to that.
        precision = variance.mean(-1, keepdim=True).reciprocal()
        linear = self.A.estimator(self.y, average=True)
        mean = linear(Belief(mean, precision), self.noise_var).mean
        return Posterior(
            self.mean + mean @ self.basis.mT, self._variance(mean), support_probability
        )

    def _variance(self, u: Tensor) -> Tensor:
        """The Wiener filter's, times the signal's contrast: its energy over the expected one."""
        assert self.A.dense is not None
        _, w, B = self.A.dense.spectrum
        gain = (w + self.noise_var).reciprocal().detach()
        total = power(self.basis).sum(-1)
        resolved = gain @ power(B.detach() @ self.basis.mT)
        expected = (gain * w.detach()).sum(-1, keepdim=True)
        contrast = (energy(u.detach()) + 1) / (expected + 1)  # one entry's worth keeps it above 0
        return (total - resolved).maximum(1e-6 * total) * contrast
