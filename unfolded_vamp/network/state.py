"""All that one layer hands to the next, and all that a layer returns."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from unfolded_vamp.core.belief import Belief, Posterior


@dataclass(frozen=True)
class State:
    """It unpacks into its three beliefs, as in `to_linear, signal, measured = state`.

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

    def __iter__(self) -> Iterator[Any]:
        return iter((self.to_linear, self.signal, self.measured))

    def __getitem__(self, index: Any) -> Any:
        return tuple(self)[index]

    def _replace(self, **changes: Any) -> "State":
        return replace(self, **changes)


class Step(NamedTuple):
    """A layer's next state and its estimate, and the beliefs θ_c and θ_toNLE that led there."""

    state: State
    posterior: Posterior
    channel: Belief
    to_prior: Belief
