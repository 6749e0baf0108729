"""Priors that take a further part in a network, and the defaults for all those that do not.

The network calls the functions at the end of this file, which accept any `Prior`.
"""

from abc import abstractmethod
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import power
from unfolded_vamp.priors.base import Prior, Rescaled, changed, module_copy, unscaled
from unfolded_vamp.priors.bernoulli_gaussian import BernoulliGaussian
from unfolded_vamp.priors.discrete import Discrete
from unfolded_vamp.priors.preprocessing import (
    Context,
    LinearModel,
    Preprocessing,
    Whitening,
    WhiteningPreprocessing,
)

_GRADIENT_BYTES = 40  # what autograd keeps at least for each entry in each layer: ten floats


class Scored(NamedTuple):
    """A training step's estimates, beside the truth. The signals are in rows, and none is zero.

    Attributes:
        means: of the layers that count in the loss, as (layers, S, N).
        variance: of the last layer, as (S, N).
        llr: of the last layer, as (S, N, bits), if x has bits.
        x: the true signals (S, N).
        is_synthetic: whether they are alike in size, as drawn ones are and a user's are not.
        floor: the relative error below which a problem counts as solved.
        prior_loss: what the prior has computed for its loss while it ran, if anything.
    """

    means: Tensor
    variance: Tensor
    llr: Tensor | None
    x: Tensor
    is_synthetic: bool = False
    floor: float = 0.0
    prior_loss: Tensor | None = None


def log_error(scored: Scored) -> Tensor:
    """For each layer, ln of the mean of ‖x̂ − x‖² / ‖x‖² / N.

    That alone would care only for the faint among a user's signals. So for those it is averaged
    with the logarithm of the batch's total error.
    """
    x = scored.x
    floor = torch.finfo(scored.means.dtype).tiny + scored.floor / x.shape[-1]
    errors = power(scored.means - x).mean(-1)
    energies = power(x).sum(-1)
    relative = ((errors / energies).mean(-1) + floor).log()
    if scored.is_synthetic:
        return relative
    return (relative + (errors.mean(-1) / energies.mean() + floor).log()) / 2


class LayerDefaults(NamedTuple):
    """The settings of a network that names none. d and e are the paper's best pair."""

    d: float = 0.53
    e: float = 0.64
    damping: str = "cNLE"
    clipping: str = "guarded"
    variances: str = "average"
    equalize: bool = True


# An alphabet's denoiser adds little precision at first. With e < 1, or damped towards the layer
# before as by cNLE, it ends below its own input, and the extrinsic precision turns negative.
_OF_SYMBOLS = LayerDefaults(0.1, 1.0, "oNLE", "matched", "individual", equalize=False)
# Signals that are mostly zero are also long, and there average variances do as well.
_OF_SPARSE_ALPHABETS = LayerDefaults(0.6, 1.0, "oNLE", "matched")


class NetworkPrior(Prior):
    """A prior with its own variables, memory or loss, such as one that is trained with the layers.

    It defines `layer_step`, `at_layer` or `posterior`.

    Attributes:
        layer_defaults: the settings of a new network with this prior.
    """

    layer_defaults = LayerDefaults()

    def posterior(self, belief: Belief) -> Posterior:
        raise InputError(
            f"{type(self).__name__} works only inside the network that it was trained in: pass "
            "that network as model=, and no prior."
        )

    def preprocess(self, model: LinearModel) -> Preprocessing:
        """The problem in the variables u that the layers are to solve for."""
        return _usual_preprocessing(self, model)

    def at_layer(self, index: int) -> Prior:
        """The prior of u in the layer with this index."""
        return self

    def layer_step(self, belief: Belief, context: Context, memory: Any) -> tuple[Posterior, Any]:
        """The posterior within a layer, and the memory for the next layer. The first gets None."""
        return self.posterior(belief), memory

    def for_loss(self, x: Tensor) -> Prior:
        """The prior for a training step with the true x (K, S, N), if its loss needs x early."""
        return self

    def training_loss(self, scored: Scored) -> Tensor:
        """What training minimises unless the user names a loss: one value for each layer."""
        return log_error(scored)

    def convolution_kernels(self) -> set[Tensor]:
        """The weights of the prior's convolutions, which get an optimiser of their own."""
        return set()

    @property
    def gradient_bytes(self) -> int:
        """The least that autograd keeps for each entry in each layer."""
        return _GRADIENT_BYTES

    @property
    def needs_complex(self) -> bool:
        """Whether a real A and y are to be taken as complex ones."""
        return self.is_complex

    def working_copy(self, dtype: torch.dtype, device: torch.device) -> Self:
        """The same prior for inference on signals of this dtype and device."""
        return module_copy(self, dtype, device)


class ExamplePrior(NetworkPrior):
    """A prior that is learned from example signals, in coordinates that whiten them."""

    @property
    @abstractmethod
    def whitening(self) -> Whitening:
        """The whitened coordinates, which tie the prior to the units of its examples."""

    @abstractmethod
    def for_training(self, examples: Tensor, layers: int) -> Prior:
        """The prior that a training starts from, given its signals in rows."""


class NonSeparablePrior(NetworkPrior):
    """A denoiser of the whole signal, such as an image, which needs one noise level throughout."""


def is_separable(prior: Prior) -> bool:
    """Whether the prior treats each entry by itself."""
    return not isinstance(unscaled(prior), NonSeparablePrior)


def whitening_of(prior: Prior) -> Whitening | None:
    if isinstance(prior, Rescaled) and (inner := whitening_of(prior.original)) is not None:
        mean = None if inner.mean is None else inner.mean * prior.factor
        return Whitening(inner.basis * prior.factor, mean)
    return prior.whitening if isinstance(prior, ExamplePrior) else None


def preprocess(prior: Prior, model: LinearModel) -> Preprocessing:
    if isinstance(prior, NetworkPrior):
        return prior.preprocess(model)
    return _usual_preprocessing(prior, model)


def _usual_preprocessing(prior: Prior, model: LinearModel) -> Preprocessing:
    if isinstance(prior, BernoulliGaussian) and prior.is_per_entry:
        prior.check_length(model.A.shape[-1])
    if model.A.real_domain:
        model = model.in_real_form(model.A.on_real_signals)
    whitening = whitening_of(prior)
    return Preprocessing(model) if whitening is None else WhiteningPreprocessing(model, whitening)


def at_layer(prior: Prior, index: int) -> Prior:
    if isinstance(prior, Rescaled):  # a whitening has taken the factor already
        inner = at_layer(prior.original, index)
        return inner if whitening_of(prior.original) else Rescaled(inner, prior.factor)
    return prior.at_layer(index) if isinstance(prior, NetworkPrior) else prior


def layer_defaults(prior: Prior) -> LayerDefaults:
    defaults = prior.layer_defaults if isinstance(prior, NetworkPrior) else LayerDefaults()
    if isinstance(alphabet := unscaled(prior), Discrete):
        zeros = dict(zip(alphabet.values, alphabet.chances, strict=True)).get(0, 0)
        defaults = _OF_SPARSE_ALPHABETS if zeros > 1 / 2 else _OF_SYMBOLS
    # Equalising would give each entry another noise level, or undo the whitening.
    suits = is_separable(prior) and whitening_of(prior) is None
    return defaults._replace(equalize=defaults.equalize and suits)


def gradient_bytes(prior: Prior) -> int:
    return prior.gradient_bytes if isinstance(prior, NetworkPrior) else _GRADIENT_BYTES


def needs_complex(prior: Prior) -> bool:
    return prior.needs_complex if isinstance(prior, NetworkPrior) else prior.is_complex


def working_copy(prior: Prior, dtype: torch.dtype, device: torch.device) -> Prior:
    if isinstance(prior, Rescaled):
        return changed(prior, original=working_copy(prior.original, dtype, device))
    if isinstance(prior, NetworkPrior):
        return prior.working_copy(dtype, device)
    return module_copy(prior, dtype, device)
