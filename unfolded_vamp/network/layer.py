"""One iteration of fractional, damped VAMP."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from unfolded_vamp.core.belief import INPUT_PRECISION_BOUNDS, Belief, Posterior
from unfolded_vamp.core.checks import check_choice, check_number
from unfolded_vamp.core.errors import InputTypeError
from unfolded_vamp.network.estimators import Estimators

DAMPINGS = ("none", "oNLE", "oLE", "cNLE")
CLIPPINGS = ("paper", "matched")
CHOICES: dict[str, tuple[Any, ...]] = {
    "damping": DAMPINGS,
    "clipping": CLIPPINGS,
    "frozen": (None, "d", "e"),
}
_REACH = 20.0  # d and e stay within a factor exp(20) of their start


class State(NamedTuple):
    """The beliefs that one layer hands to the next: θ_toLE and θ_s.

    With a likelihood, `measured` holds the Gaussian measurements that stand in for y.
    """

    to_linear: Belief
    signal: Belief
    measured: Belief | None = None

    @classmethod
    def initial(cls, estimators: Estimators) -> "State":
        belief = estimators.initial_belief()
        return cls(belief, belief, estimators.initial_measurements(belief))


class Step(NamedTuple):
    """A layer's next state and its estimate, and the beliefs θ_c and θ_toNLE that led there."""

    state: State
    posterior: Posterior
    channel: Belief
    to_prior: Belief


class VAMPLayer(nn.Module):
    """One iteration, with its own learnable damping d in (0, 1] and fraction e > 0.

    A subclass may hold parameters of its own, and override `estimate`, `denoise` or all of
    `forward`. Its beliefs have the shape (matrices, signals, N). Pass a list of such layers as
    `UnfoldedVAMP(prior, layers=...)`.

    The parameter `shift` holds the logarithms of d and e relative to their start. The start is kept
    in double precision, so an untrained layer has exactly the given values after `.double()`.

    Attributes:
        frozen: "d" or "e" gets no gradient.
    """

    frozen: str | None = None

    def __init__(
        self, d: float = 1.0, e: float = 1.0, damping: str = "cNLE", clipping: str = "paper"
    ) -> None:
        super().__init__()
        self.damping = damping
        self.clipping = clipping
        self.shift = nn.Parameter(torch.zeros(2))
        self.restart(d, e)

    def restart(self, d: float, e: float) -> None:
        """Go on from these values."""
        self.start = (check_number("d", d, above=0, at_most=1), check_number("e", e, above=0))
        nn.init.zeros_(self.shift)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in CHOICES:
            check_choice(name, value, CHOICES[name])
        super().__setattr__(name, value)

    def forward(
        self, state: State, estimators: Estimators, d: Tensor | None = None, e: Tensor | None = None
    ) -> Step:
        """Run the six steps. `d` and `e`, single or per signal, stand in for the layer's own."""
        d = self.d if d is None else d
        e = self.e if e is None else e

        channel = self.estimate(state, estimators, e).clipped()
        measured = state.measured
        if measured is not None:
            fresh = estimators.remeasured(measured, e, state.to_linear, channel)
            measured = fresh if self.damping == "none" else fresh.damped(d, measured)
        if self.damping == "oLE":
            channel = channel.damped(d, state.signal)
        to_prior = (channel - state.to_linear).times(e).clipped(INPUT_PRECISION_BOUNDS)
        known = to_prior.over(e)

        posterior = self.denoise(to_prior, estimators)
        signal = estimators.as_belief(posterior).clipped_as_output(known)
        if self.damping == "oNLE":
            signal = signal.damped(d, channel)
        elif self.damping == "cNLE":
            signal = signal.damped(d, state.signal)

        matched = self.clipping == "matched"
        sharp = signal.sharper_than(known, estimators.linear.margin) if matched else signal
        to_linear = (sharp - known).clipped()
        return Step(State(to_linear, signal, measured), posterior, channel, to_prior)

    def estimate(self, state: State, estimators: Estimators, e: Tensor) -> Belief:
        """The linear (LMMSE) estimate from y and the belief `state.to_linear`."""
        return estimators.estimate(state.to_linear, state.measured, e)

    def denoise(self, belief: Belief, estimators: Estimators) -> Posterior:
        """The non-linear estimate from the prior and `belief`."""
        return estimators.denoise(belief)

    @property
    def is_plain(self) -> bool:
        """Whether d, e and the settings say all about it."""
        return type(self) is VAMPLayer and len([*self.parameters(), *self.buffers()]) == 1

    @property
    def d(self) -> Tensor:
        return schedule([self])[0][0]

    @property
    def e(self) -> Tensor:
        return schedule([self])[1][0]

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.start, dtype=torch.float64)

    def set_extra_state(self, state: Tensor) -> None:
        self.start = (float(state[0]), float(state[1]))

    def extra_repr(self) -> str:
        return f"damping={self.damping}, d={self.d.item():.4g}, e={self.e.item():.4g}"


def check_layers(layers: Any) -> list[VAMPLayer]:
    """Return `layers` as a list, if they are some."""
    listed: list[Any] = list(layers) if isinstance(layers, list | tuple | nn.ModuleList) else []
    if not listed or not all(isinstance(layer, VAMPLayer) for layer in listed):
        raise InputTypeError("layers must be a list of VAMPLayer objects, like [MyLayer(), ...].")
    return listed


def schedule(layers: list[VAMPLayer]) -> tuple[Tensor, Tensor]:
    """The d and the e of each layer."""
    shift = torch.stack([layer.shift for layer in layers]).clamp(-_REACH, _REACH)
    if any(layer.frozen for layer in layers):
        frozen = [[layer.frozen == name for name in "de"] for layer in layers]
        shift = torch.where(torch.tensor(frozen, device=shift.device), shift.detach(), shift)
    d, e = (shift.new_tensor([layer.start for layer in layers]) * shift.exp()).unbind(1)
    # Past 1, d is mirrored back. A clamp would leave it without gradient there.
    return torch.where(d > 1, d.reciprocal(), d), e
