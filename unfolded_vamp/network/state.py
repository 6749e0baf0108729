"""All that one layer hands to the next, and all that a layer returns."""

from dataclasses import dataclass
from typing import Any, NamedTuple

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
