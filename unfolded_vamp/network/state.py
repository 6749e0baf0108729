"""What one layer hands to the next, what a layer returns, and what the network returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Belief, Posterior


@dataclass(frozen=True)
class State:
    """What a layer starts from. `dataclasses.replace` gives a changed copy.

    Attributes:
        to_linear: θ_toLE, what the prior adds. The next linear estimate starts from it.
        signal: θ_s, the damped estimate of the denoiser.
        measured: with a likelihood, the Gaussian measurements that stand in for y.
        memory: the prior's own, such as a denoiser's features. If a layer leaves it out, the
            network fills it in.
    """

    to_linear: Belief
    signal: Belief
    measured: Belief | None = None
    memory: Any = None

    @classmethod
    def initial(cls, estimators: Any) -> "State":
        belief = estimators.initial_belief()
        return cls(belief, belief, estimators.initial_measurements(belief))


class Step(NamedTuple):
    """A layer's next state and its estimate, and the beliefs θ_c and θ_toNLE that led there."""

    state: State
    posterior: Posterior
    channel: Belief
    to_prior: Belief


@dataclass(eq=False)
class Estimate:
    """The posterior of every entry of x, in the batch shape of y.

    Attributes:
        mean: the estimate of x.
        variance: its expected squared error, per entry also with average variances.
        support_probability: the probability that an entry is not zero.
        layer_means: with `all_layers=True`, the mean after each layer, along a new first axis.
        llr: with `Discrete.qam`, ln P(1) / P(0) for each bit of each entry, along a new last axis.
        explains_y: for each signal, whether the residual y − A x̂ agrees with the stated noise.
            With a likelihood, it only says that the estimate has not run away. It is None where the
            check is skipped: in the training module's steps, and in an exported or compiled graph.
        prior_loss: in a training, a term for each entry that the prior has computed for its loss.
    """

    mean: Tensor
    variance: Tensor
    support_probability: Tensor
    layer_means: Tensor | None = None
    llr: Tensor | None = None
    explains_y: Tensor | None = None
    prior_loss: Tensor | None = None

    @property
    def posterior(self) -> Posterior:
        """The mean, the variance and the support probability."""
        return Posterior(self.mean, self.variance, self.support_probability)

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "Estimate":
        """The estimate with `change` applied to each of its tensors."""
        parts = {name: change(part) for name, part in vars(self).items() if part is not None}
        return Estimate(**parts)

    def to(self, device: torch.device | str, **options: Any) -> "Estimate":
        """The same estimate on another device."""
        return self.mapped(lambda part: part.to(device, **options))


torch.export.register_dataclass(Estimate, serialized_type_name="unfolded_vamp.Estimate")
