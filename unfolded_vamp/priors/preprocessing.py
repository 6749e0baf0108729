"""A change of variables before the layers, and the way from their result back to x.

The layers solve y = A u + n. For most priors u is x itself. Others work in coordinates of their
own: whitened ones, the real and imaginary parts of symbols, or an image of unit power.

y has the shape (K, S, M) for S signals on each of K matrices, and noise_var the shape (K, S, 1).
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import energy, power, real_measurements
from unfolded_vamp.linalg.lmmse import LinearEstimator
from unfolded_vamp.operators.matrix import Matrix


@dataclass(frozen=True)
class LinearModel:
    """y = A x + n, and what a prior may need to know of the network that will solve it.

    Attributes:
        image_shape: that of x before it is flattened, if it is known.
        is_average: whether the layers keep one variance for all entries.
        has_likelihood: whether y is read through a measurement model.
        is_real_form: whether y holds the real and then the imaginary parts of the given one.
        place: of these matrices and signals among those of the whole call.
        snapshots: how many signals in a row share their support.
    """

    A: Matrix
    y: Tensor
    noise_var: Tensor
    image_shape: tuple[int, ...] | None = None
    is_average: bool = True
    has_likelihood: bool = False
    is_real_form: bool = False
    place: tuple[slice, ...] = ()
    snapshots: int = 1

    def in_real_form(self, A: Matrix) -> "LinearModel":
        """The model with the real matrix `A`, which gives both parts of the complex y."""
        y, noise_var = real_measurements(self.y, self.noise_var)
        return replace(self, A=A, y=y, noise_var=noise_var, is_real_form=True)


class Outcome(NamedTuple):
    """What a layer has found about u.

    Attributes:
        posterior: the layer's estimate.
        to_prior: the belief that the prior was given.
        to_linear: the belief that the next layer would start from.
        memory: what the prior's step returned beside the posterior.
        linear: the layers' LMMSE estimator.
    """

    posterior: Posterior
    to_prior: Belief
    to_linear: Belief
    memory: Any
    linear: LinearEstimator


class Preprocessing:
    """The layers solve `model`. This class leaves it as it was given, so that u is x.

    Attributes:
        is_normalised: whether the units are the prior's own, which the layers must then keep.
    """

    is_normalised = False

    def __init__(self, model: LinearModel) -> None:
        self.model = model

    def start(self) -> Belief | None:
        """The first layer's belief about u. None takes the prior's mean and variance."""
        return None

    def about_x(self, outcome: Outcome) -> tuple[Tensor, ...]:
        """The mean, the variance and the support probability of x.

        The LLRs follow if x has bits, and after them may come a term for the prior's own loss.
        """
        return outcome.posterior


class Context(NamedTuple):
    """What a prior may see of a layer, beside the belief that it is given.

    Attributes:
        layer: the index of the layer, from 0.
        to_linear: the belief that the layer started from.
        preprocessing: the one that the prior chose.
    """

    layer: int
    to_linear: Belief
    preprocessing: Preprocessing


class Whitening(NamedTuple):
    """x = mean + basis u. The basis is an N x N matrix, or the N entries of a diagonal one."""

    basis: Tensor
    mean: Tensor | None = None


class WhiteningPreprocessing(Preprocessing):
    """For a prior that is simple in whitened coordinates: y − A mean = (A basis) u + n.

    One average variance suits entries of one size. So whitening does for the prior what equalising
    does for the columns.
    """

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
