"""The two estimators that the layers alternate between, for one chunk of signals.

The linear estimator is step 1 of layer.py, and the denoiser is step 4. Measurements have the shape
(K, S, M) and beliefs the shape (K, S, N), for S signals on each of K matrices. All layers share the
work on A. Nothing here changes from layer to layer: that is all in the `State`.
"""

from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.bands import Bands
from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import constant, power, with_rounding
from unfolded_vamp.core.tracing import is_traced
from unfolded_vamp.likelihoods.base import Likelihood, Stacked
from unfolded_vamp.linalg.subbands import BandEstimator
from unfolded_vamp.network.output import Output, Reading
from unfolded_vamp.network.state import State, Step
from unfolded_vamp.operators.matrix import Matrix
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.network_prior import NetworkPrior, at_layer, preprocess, whitening_of
from unfolded_vamp.priors.preprocessing import Context, LinearModel, Outcome, Preprocessing
from unfolded_vamp.priors.scale_mixture import JointPrior
from unfolded_vamp.priors.unknown_sparsity import UnknownSparsity

_NEAR_ONE = (1e-4, 1e4)  # the energies of x that the paper's clipping bounds suit


class Estimators:
    """The linear estimator and the denoiser, for measurements y of the shape (K, S, M).

    Beliefs are about scale ⊙ x, where y = A (scale ⊙ x) + n. Posteriors are always about x. Where
    the prior has changed the variables, x stands for those.
    With an `output`, each layer brings its own measurements, and y only gives their shape.

    Attributes:
        basis: if A is the user's matrix times a dictionary, that dictionary; or else None.
    """

    basis: Tensor | None = None

    def __init__(
        self,
        A: Matrix,
        y: Tensor,
        noise_var: Tensor,
        prior: Prior,
        average: bool,
        scale: Tensor | None = None,
        bands: Bands | None = None,
        output: Output | None = None,
        preprocessing: Preprocessing | None = None,
    ) -> None:
        self.A = A
        self.output = output
        self.y = y
        self.N = A.shape[-1]
        self.noise_var = with_rounding(noise_var, y)
        self.preprocessing = preprocessing or Preprocessing(LinearModel(A, y, noise_var))
        self.prior = prior
        self.average = average
        self.bands = bands
        self.linear = A.estimator(y, average) if bands is None else BandEstimator(A, y, bands)
        self.scale = scale
        if scale is not None:
            self.inverse = scale.reciprocal()
            self.squares = scale.square()

    def initial_belief(self) -> Belief:
        """The Gaussian with the prior's moments, unless the preprocessing has a better start."""
        if (start := self.preprocessing.start()) is not None:
            return start
        mean, variance = self.prior.moments()
        shape = (1, 1, self.N)
        variance = variance.to(self.y.device) if isinstance(variance, Tensor) else variance
        means = self.y.new_zeros(shape).add_(mean)
        variances = self.noise_var.new_zeros(shape).add_(variance)
        belief = self.as_belief(Posterior(means, variances, variances))
        return Belief(belief.mean.expand(len(self.y), -1, -1), belief.clipped().precision)

    @property
    def stalled(self) -> bool:
        """Whether the last linear estimate is inexact, because its solver ran out of steps."""
        return self.linear.stalled

    def in_layer(self, index: int, prior: Prior, state: State) -> "Estimators":
        """The estimators as the layer with this index, prior and incoming state gets them."""
        snapshots = self.preprocessing.model.snapshots
        if snapshots > 1 and not isinstance(prior, UnknownSparsity):
            prior = JointPrior(prior, snapshots)
        context = Context(index, state.to_linear, self.preprocessing)
        return LayerEstimators(self, prior, context, state.memory)

    def given(self, state: State) -> "Estimators":
        """The estimators for a layer that is called by itself, outside of a network."""
        return self.in_layer(0, self.prior, state)

    def memory_after(self, posterior: Posterior) -> Any:
        """The prior's memory for the next layer, once this layer has chosen its posterior."""
        return None

    def outcome(self, step: Step) -> Outcome:
        """A layer's step in the variables of the preprocessing, which turns it into the result."""
        beliefs = (self.about_x(step.to_prior), self.about_x(step.state.to_linear))
        return Outcome(step.posterior, *beliefs, step.state.memory, self.linear)

    def posterior_of(self, step: Step) -> tuple[Tensor, ...]:
        """A layer's result in the user's units, as `Preprocessing.about_x` gives it."""
        return self.preprocessing.about_x(self.outcome(step))

    def result(self, step: Step) -> tuple[Tensor, ...]:
        """A layer's posterior of the signal, also where the layers have estimated coefficients."""
        found = self.posterior_of(step)
        if self.basis is None:
            return found
        variance = found[1] @ power(self.basis).mT
        return found[0] @ self.basis.mT, variance, torch.ones_like(variance)

    def initial_measurements(self, belief: Belief) -> Belief | None:
        """With a likelihood, the first layer's Gaussian stand-in for y; or else None."""
        if self.output is None:
            return None
        columns = power(self.A.norms).reshape(-1, 1, self.N)
        variance = (columns / belief.precision).sum(-1, keepdim=True) / self.y.shape[-1]
        return self.output.measured(self.A.forward(belief.mean), variance, self.noise_var)

    def estimate(self, belief: Belief, measured: Belief | None, e: Tensor) -> Belief:
        """The linear estimate, under e times the noise."""
        if measured is None:
            return self.linear(belief, self.noise_var * e)
        self.linear.measure(measured.mean)
        return self.linear(belief, e / measured.precision)

    def remeasured(self, measured: Belief, e: Tensor, before: Belief, after: Belief) -> Belief:
        """The measurements for the next layer, after `estimate` has turned `before` to `after`."""
        assert self.output is not None
        fit = self.linear.fit(self.A, measured.mean, before, after)
        return self.output.remeasured(measured.over(e), fit, self.noise_var)

    def about_x(self, belief: Belief) -> Belief:
        """The belief with the scale undone."""
        if self.scale is None:
            return belief
        return Belief(belief.mean * self.inverse, belief.precision * self.squares)

    def denoise(self, belief: Belief) -> Posterior:
        """The non-linear estimator: the prior times the belief."""
        return self.prior.posterior(self.about_x(belief))

    def as_belief(self, posterior: Posterior) -> Belief:
        """The Gaussian with the posterior's mean and its average, group or individual variances."""
        mean = posterior.mean
        variance = posterior.variance
        if self.scale is not None:
            mean = mean * self.scale
            variance = variance * self.squares
        count = 1
        if self.bands is not None:
            variance = self.bands.pooled(variance)
        elif self.average:
            count = self.N
            variance = variance.sum(-1, keepdim=True)
        if variance.requires_grad:  # below the clipping bound, where 1/variance² would overflow
            variance = variance.clamp_min(1e-16)
        return Belief(mean, torch.div(constant(count, variance), variance))


class LayerEstimators(Estimators):
    """The shared estimators, together with one layer's prior and that prior's memory.

    The hook `denoise` returns only a posterior. So this object notes which memory came with it,
    and the layer puts that into its state. A layer may call `denoise` any number of times.
    """

    def __init__(self, shared: Estimators, prior: Prior, context: Context, memory: Any) -> None:
        self.shared = shared
        self.prior = prior
        self.context = context
        self.memory = memory
        self.answers: list[tuple[Posterior, Any]] = []

    def __getattr__(self, name: str) -> Any:
        return getattr(self.shared, name)

    def given(self, state: State) -> "LayerEstimators":
        """These estimators for a state that a subclass of `VAMPLayer` may have changed."""
        context = Context(self.context.layer, state.to_linear, self.context.preprocessing)
        memory = self.memory if state.memory is None else state.memory
        other = LayerEstimators(self.shared, self.prior, context, memory)
        other.answers = self.answers
        return other

    def denoise(self, belief: Belief) -> Posterior:
        belief = self.about_x(belief)
        if not isinstance(self.prior, NetworkPrior):
            return self.prior.posterior(belief)
        answer = self.prior.layer_step(belief, self.context, self.memory)
        self.answers.append(answer)
        return answer[0]

    def memory_after(self, posterior: Posterior) -> Any:
        """The memory of the call of `denoise` that gave this posterior, or else of the first."""
        for answer, memory in self.answers:
            if answer.mean is posterior.mean:
                return memory
        return self.answers[0][1] if self.answers else self.memory


def estimators_for(
    model: LinearModel,
    prior: Prior,
    equalize: bool,
    likelihood: Likelihood | None,
    unit: float | Tensor | None = None,
) -> Estimators:
    """The estimators of the preprocessed problem, on columns of equal norm if `equalize`."""
    if model.A.real_domain and prior.is_complex:
        raise InputError("The operator takes only a real x, and the prior is complex.")
    preprocessing = preprocess(prior, model)
    A, y, noise_var = preprocessing.model.A, preprocessing.model.y, preprocessing.model.noise_var
    if likelihood is not None and preprocessing.model.is_real_form:
        likelihood = Stacked(likelihood)

    if unit is None:
        unit = 1.0 if preprocessing.is_normalised or y.is_meta else unit_of(prior, noise_var)
    size: float | Tensor = 1.0
    scale = None
    if equalize and not preprocessing.is_normalised:
        A, scale, gain = A.equalized
        size = gain * unit
        scale = scale / unit
    elif isinstance(unit, Tensor) or unit != 1:
        size = unit
        scale = noise_var.new_ones(()) / unit
    output = None if likelihood is None else Output(Reading(likelihood, y), size)
    if scale is not None:
        y = y / size
        noise_var = noise_var / size / size
    first = at_layer(prior, 0)
    return Estimators(
        A, y, noise_var, first, model.is_average, scale, output=output, preprocessing=preprocessing
    )


def unit_of(prior: Prior, like: Tensor) -> float | Tensor:
    """The unit of the beliefs. The paper's clipping bounds presume entries near 1, and move along.

    In a graph, which may not look at the prior's values, it is a tensor like `like`.
    """
    if whitening_of(prior) is not None:
        return 1.0
    low, high = _NEAR_ONE
    if not is_traced():
        energy = prior.energy
        return 1.0 if low <= energy <= high else energy**0.5
    mean, variance = prior.moments()
    traced = (power(like.new_zeros(()) + mean) + variance).detach().mean()
    return torch.where((traced < low) | (traced > high), traced.sqrt(), 1)
