"""The base class of all priors.

A layer hands its prior a Gaussian belief (r, Λ) about each entry of x, in the shape (K, S, N) for S
signals on each of K matrices. The prior answers with the mean and the variance of

    p(x | r) ∝ p(x) exp(−h Λ |x − r|²),    h = ½, or 1 for a complex x.    (4)

That is step 4 of the layer, the non-linear estimator of Rangan, Schniter and Fletcher's VAMP.

A prior also says how its problem is posed, and names its usual loss. It is never changed by being
used: what it wants to remember from layer to layer, it returns as its memory.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import torch
from torch import Tensor, nn

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.errors import InputError, InputTypeError
from unfolded_vamp.priors import losses, stored_form
from unfolded_vamp.priors.posing import Context, LinearModel, Posing
from unfolded_vamp.priors.whitening import WhitenedPosing, Whitening

P = TypeVar("P", bound="Prior")


class Slab(NamedTuple):
    """The share of non-zeros, and their variance."""

    rho: float
    variance: float


class Components(NamedTuple):
    """A spike and zero-mean Gaussians, which may be folded onto x ≥ 0, for x / scale."""

    weights: list[float]
    variances: list[float]
    nonnegative: bool = False
    scale: Tensor | None = None


class LayerDefaults(NamedTuple):
    """The settings of a network that gives none. The pair is the paper's best."""

    d: float = 0.53
    e: float = 0.64
    damping: str = "cNLE"
    clipping: str = "guarded"
    variances: str = "average"
    equalize: bool = True


class Prior(ABC):
    """The distribution of one entry. A subclass needs `moments` and `posterior`, and no more.

    Write it as a dataclass, or derive it from `nn.Module` too if it has parameters to train.
    Checkpoints store either.
    """

    known: ClassVar[dict[str, type["Prior"]]] = stored_form.KNOWN

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        stored_form.register(cls)

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        prior = super().__new__(cls)
        stored_form.note_arguments(prior, arguments, keywords)
        return prior

    @abstractmethod
    def moments(self) -> tuple[complex | Tensor, float | Tensor]:
        """The mean and the variance."""

    @abstractmethod
    def posterior(self, belief: Belief) -> Posterior:
        """The prior times the Gaussian `belief`, entry by entry."""

    def pose_problem(self, model: LinearModel) -> Posing:
        """The problem in the coordinates where the layers are to solve it."""
        if model.A.real_domain:
            model = model.in_real_form(model.A.on_real_signals)
        whitening = self.whitening
        return Posing(model) if whitening is None else WhitenedPosing(model, whitening)

    def layer_step(self, belief: Belief, context: Context, memory: Any) -> tuple[Posterior, Any]:
        """The posterior within a layer, and the memory for the next one. The first gets None."""
        return self.posterior(belief), memory

    def training_loss(self, scored: losses.Scored) -> Tensor:
        """What training minimises unless the user names a loss: one value for each layer."""
        return losses.log_error(scored)

    def told(self, **facts: Any) -> "Prior":
        """The prior for a batch of which its task knows more, such as its sparsity."""
        raise InputError(f"{type(self).__name__} cannot be told {', '.join(facts)}.")

    def for_loss(self, x: Tensor) -> "Prior":
        """The prior for a training step with the true x (K, S, N), if its loss needs that early."""
        return self

    @property
    def layer_defaults(self) -> LayerDefaults:
        """The settings of a new network with this prior."""
        return LayerDefaults()

    def sample(
        self, shape: Sequence[int], generator: torch.Generator, dtype: torch.dtype
    ) -> Tensor:
        """Draw independent entries. Only synthetic training data needs this."""
        name = type(self).__name__
        raise InputTypeError(f"{name} cannot draw signals: give it a sample() method.")

    def log_evidence(self, belief: Belief) -> Tensor | None:
        """For each entry, ln ∫ p(x) Λʰ exp(−h Λ |x − r|²) dx, with h = ½ (1 if complex).

        With it, `recover` chooses better between several fixed points.
        """
        return None

    def rescaled(self, factor: float) -> "Prior":
        """The prior of factor · x, for a factor above 0."""
        return Rescaled(self, factor)

    def em_update(self, belief: Belief, posterior: Posterior) -> "Prior":
        """The prior after one step of expectation-maximisation. `self` stays as it is.

        Args:
            belief: what the measurements say about each entry of some signals.
            posterior: `self.posterior(belief)`.
        """
        return self

    def for_training(self, examples: Tensor, layers: int) -> "Prior":
        """The prior that a training starts from, given its signals in rows."""
        return self

    def at_layer(self, index: int) -> "Prior":
        """The prior that a network's layer uses. It is about the u of `pose_problem`."""
        return self

    def for_images(self, shape: tuple[int, ...]) -> "Prior":
        """The prior for flattened images of this shape."""
        return self

    def for_real_data(self) -> "Prior":
        """The prior that `recover` uses where A and y have stayed real."""
        return self

    @property
    def is_separable(self) -> bool:
        """False for a denoiser of whole images, which needs one noise level in all pixels."""
        return True

    @property
    def gradient_bytes(self) -> int:
        """The least that autograd keeps for each entry in each layer: ten numbers in float32."""
        return 40

    @property
    def has_own_checks(self) -> bool:
        """Whether `recover` runs its network with the solver and the diagnostics for images."""
        return False

    @property
    def takes_any_image(self) -> bool:
        """Whether it knows complex and colour images, and rows of A that measure nothing."""
        return False

    @property
    def has_own_unit(self) -> bool:
        """Whether its scale is part of what it knows, so that `recover` must not rescale it."""
        return self.whitening is not None

    @property
    def bits(self) -> int:
        """How many an entry carries, if it is a symbol of `Discrete.qam`; or else 0."""
        return 0

    @property
    def takes_any_symbols(self) -> bool:
        """Whether it can be `told` any constellation, and a decoder's LLRs."""
        return False

    @property
    def whitening(self) -> Whitening | None:
        """Coordinates for the layers to work in. They tie the prior to the units of its signals."""
        return None

    @property
    def needs_fitting(self) -> bool:
        """Whether it leaves something open, which `recover` is to estimate with `em_update`."""
        return False

    @property
    def is_complex(self) -> bool:
        """Whether the signal is complex even when A and y are real."""
        return False

    @property
    def needs_complex(self) -> bool:
        """Whether a real A and y are to be taken as complex ones."""
        return self.is_complex

    @property
    def energy(self) -> float:
        """The mean of |x|²."""
        mean, variance = self.moments()
        total = (mean.abs() if isinstance(mean, Tensor) else abs(mean)) ** 2 + variance
        return float(total.detach().mean() if isinstance(total, Tensor) else total)

    @property
    def slab(self) -> Slab | None:
        """Its parameters if it is a spike and one Gaussian, which exact baselines presume."""
        return None

    @property
    def is_spike_and_slab(self) -> bool:
        """Whether it has the posterior of `BernoulliGaussian`, which a controller knows."""
        return False

    @property
    def finds_sparsity(self) -> bool:
        """Whether the layers estimate it for each signal, as with `UnknownSparsity`."""
        return False

    @property
    def components(self) -> Components | None:
        """Its Gaussians, if it consists of such. Then `recover` can sample supports."""
        slab = self.slab
        return slab and Components([slab.rho], [slab.variance])

    @property
    def alphabet(self) -> dict[complex, float] | None:
        """Its values and their probabilities, if they are few. Then `recover` can try them all."""
        return None

    def summary(self) -> str:
        """One line for a report."""
        return " ".join(repr(self).split())

    def stored(self) -> dict[str, Any]:
        """Plain values from which `from_stored` builds it again."""
        return stored_form.contents(self)

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        return stored_form.rebuilt(cls, stored)

    def working_copy(self, dtype: torch.dtype, device: torch.device) -> Self:
        """The same prior for signals of this dtype and device. `self` stays as it is."""
        if not isinstance(self, nn.Module):
            return self
        module = copy.deepcopy(self).to(device).eval()
        return module.double() if dtype.to_real() == torch.float64 else module.float()


class NetworkPrior(Prior):
    """A prior that was trained together with its layers, and has no posterior without them.

    It defines `layer_step` or `at_layer` instead.
    """

    def posterior(self, belief: Belief) -> Posterior:
        raise InputError(
            f"{type(self).__name__} works only inside the network that it was trained in: pass "
            "that network as model=, and no prior."
        )


@dataclass(frozen=True)
class Rescaled(Prior):
    """The prior of factor · x, where x has the prior `original`."""

    original: Prior
    factor: float

    def moments(self) -> tuple[complex | Tensor, float | Tensor]:
        mean, variance = self.original.moments()
        return mean * self.factor, variance * self.factor**2

    def posterior(self, belief: Belief) -> Posterior:
        return self.original.posterior(belief.scaled(1 / self.factor)).scaled(self.factor)

    def sample(
        self, shape: Sequence[int], generator: torch.Generator, dtype: torch.dtype
    ) -> Tensor:
        return self.original.sample(shape, generator, dtype) * self.factor

    def rescaled(self, factor: float) -> Prior:
        return Rescaled(self.original, self.factor * factor)

    def at_layer(self, index: int) -> Prior:
        inner = self.original.at_layer(index)
        return inner if self.original.whitening else Rescaled(inner, self.factor)

    def for_images(self, shape: tuple[int, ...]) -> Prior:
        return Rescaled(self.original.for_images(shape), self.factor)

    @property
    def is_separable(self) -> bool:
        return self.original.is_separable

    @property
    def whitening(self) -> Whitening | None:
        if (whitening := self.original.whitening) is None:
            return None
        mean = None if whitening.mean is None else whitening.mean * self.factor
        return Whitening(whitening.basis * self.factor, mean)

    def em_update(self, belief: Belief, posterior: Posterior) -> Prior:
        inverse = 1 / self.factor
        updated = self.original.em_update(belief.scaled(inverse), posterior.scaled(inverse))
        return Rescaled(updated, self.factor)

    @property
    def needs_fitting(self) -> bool:
        return self.original.needs_fitting

    @property
    def is_complex(self) -> bool:
        return self.original.is_complex

    def summary(self) -> str:
        return f"{self.factor:.4g} times {self.original.summary()}"

    def working_copy(self, dtype: torch.dtype, device: torch.device) -> Self:
        return changed(self, original=self.original.working_copy(dtype, device))


def changed(prior: P, **fields: Any) -> P:
    """A copy with other fields. It keeps its class, also a subclass with its own constructor."""
    other = copy.copy(prior)
    for name, value in fields.items():
        object.__setattr__(other, name, value)
    return other


def check_prior(prior: Any) -> None:
    if not isinstance(prior, Prior):
        raise InputTypeError("prior must be a Prior, such as BernoulliGaussian(rho=0.05).")
