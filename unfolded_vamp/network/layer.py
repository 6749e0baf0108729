"""One iteration of fractional, damped VAMP, for the model y = A x + n with noise of variance σn².

A belief θ = (λ, Λ) = (mean / variance, 1 / variance) is a Gaussian over each entry of x. Its mean
has the shape (K, S, N), for S signals on each of K matrices. With a damping d and a fraction e, a
layer takes these six steps:

    θ_c     = the LMMSE estimate from y and θ_toLE, under the noise e σn²       (1)
    θ_c     ← d θ_c + (1 − d) θ_s                      with oLE damping         (2)
    θ_toNLE = e (θ_c − θ_toLE)                                                  (3)
    θ_new   = the prior times θ_toNLE, whose mean is the layer's estimate       (4)
    θ_s     ← d θ_new + (1 − d) θ_c  with oNLE,  or  + (1 − d) θ_s  with cNLE   (5)
    θ_toLE  = θ_s − θ_toNLE / e                                                 (6)

With a controller, each entry has its own variance, d and e: see `VAMPLayer.controlled`.

Reference: Carmen Sippel and Robert F. H. Fischer, "Stabilization Techniques for Iterative
Algorithms in Compressed Sensing". The numbers are those of docs/algorithm.md.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_vamp.core.belief import INPUT_PRECISION_BOUNDS, Belief, Posterior
from unfolded_vamp.core.checks import check_choice, check_number
from unfolded_vamp.core.errors import InputTypeError
from unfolded_vamp.core.tensors import mean_power
from unfolded_vamp.core.tracing import is_traced
from unfolded_vamp.network.controlled import ControlledLayer
from unfolded_vamp.network.estimators import Estimators
from unfolded_vamp.network.state import State, Step

DAMPINGS = ("none", "oNLE", "oLE", "cNLE")
CLIPPINGS = ("paper", "matched", "guarded")
CHOICES: dict[str, tuple[Any, ...]] = {
    "damping": DAMPINGS,
    "clipping": CLIPPINGS,
    "frozen": (None, "d", "e"),
}
# The share of the signal's precision that step 6 takes away. At 1/2 that step begins to amplify
# the error of the denoiser's input, and at 2/3 it doubles it. In between, the guard takes over.
GUARD_SHARES = (1 / 2, 2 / 3)
# The guard's own Onsager gain stays below 10. Where the denoiser adds no precision, a larger one
# would hand on a far-off mean, which the weak directions of a square A cannot correct.
GUARD_MARGIN = 1.1
_REACH = 20.0  # d and e stay within a factor exp(20) of their start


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
        self, d: float = 1.0, e: float = 1.0, damping: str = "cNLE", clipping: str = "guarded"
    ) -> None:
        super().__init__()
        self.damping = damping
        self.clipping = clipping
        self.shift = nn.Parameter(torch.zeros(2))
        self.restart(d, e)

    def restart(self, d: float, e: float) -> None:
        """Set d and e to these values, and forget what training has changed in them."""
        self.start = (check_number("d", d, above=0, at_most=1), check_number("e", e, above=0))
        nn.init.zeros_(self.shift)

    @torch.no_grad()
    def hold_e_within(self, bound: float) -> None:
        """Bring e back between 1 / bound and bound, or as far as its start if that is outside."""
        log_start = math.log(self.start[1])
        low = min(-math.log(bound) - log_start, 0.0)
        high = max(math.log(bound) - log_start, 0.0)
        self.shift[1].clamp_(low, high)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in CHOICES:
            check_choice(name, value, CHOICES[name])
        super().__setattr__(name, value)

    def forward(
        self, state: State, estimators: Estimators, d: Tensor | None = None, e: Tensor | None = None
    ) -> Step:
        """Run the six steps. `d` and `e`, single or per signal, stand in for the layer's own."""
        estimators = estimators.given(state)
        if isinstance(estimators, ControlledLayer):
            return self.controlled(state, estimators)
        d = self.d if d is None else d
        e = self.e if e is None else e

        # (1) and (2): the linear estimate.
        channel = self.estimate(state, estimators, e).clipped()
        measured = state.measured
        if measured is not None:
            fresh = estimators.remeasured(measured, e, state.to_linear, channel)
            measured = fresh if self.damping == "none" else fresh.damped(d, measured)
        if self.damping == "oLE":
            channel = channel.damped(d, state.signal)

        # (3): what the measurements add.
        to_prior = (channel - state.to_linear).times(e).clipped(INPUT_PRECISION_BOUNDS)
        known = to_prior.over(e)

        # (4) and (5): the non-linear estimate.
        posterior = self.denoise(to_prior, estimators)
        signal = new = estimators.as_belief(posterior).clipped_as_output(known)
        if self.damping == "oNLE":
            signal = new.damped(d, channel)
        elif self.damping == "cNLE":
            signal = new.damped(d, state.signal)

        # (6): what the prior adds.
        if self.clipping == "guarded" and (weight := guard_weight(signal, known)) is not None:
            standard = new.over(e).sharper_than(known, GUARD_MARGIN)
            if self.damping in ("oNLE", "cNLE"):
                standard = standard.damped(d, channel)
            signal = standard.damped(weight, signal)

        margin = estimators.linear.margin
        sharp = signal.sharper_than(known, margin) if self.clipping == "matched" else signal
        to_linear = (sharp - known).clipped()
        memory = estimators.memory_after(posterior)
        return Step(State(to_linear, signal, measured, memory), posterior, channel, to_prior)

    def controlled(self, state: State, estimators: ControlledLayer) -> Step:
        """The six steps where each entry has its own variance, and a controller sets d and e."""
        # (1) and (3): what the measurements add.
        before = state.to_linear
        channel = self.estimate(state, estimators, estimators.memory.noise_factor)
        added = channel - before
        controls = estimators.controls(added)
        to_prior = added.times(controls.e)

        # (4): the non-linear estimate.
        posterior = self.denoise(to_prior, estimators)

        # (6): the paper's difference of precisions turns negative on coherent columns. So the layer
        # hands on a part of the mean, and a variance that makes up for the rest.
        mean = controls.kept * posterior.mean
        variance = posterior.variance + (1 - controls.kept) * mean_power(posterior.mean)
        variance = controls.spread * variance + estimators.least_variance

        # (5): variances span many decades, so the damping acts on their logarithm.
        d = controls.d
        precision = torch.lerp(before.precision.log(), -variance.log(), d).exp()
        to_linear = Belief(before.mean + d * (mean - before.mean), precision)
        memory = estimators.memory_after(posterior)
        return Step(State(to_linear, to_linear, None, memory), posterior, channel, to_prior)

    def estimate(self, state: State, estimators: Estimators, e: Tensor) -> Belief:
        """The linear (LMMSE) estimate from y and the belief `state.to_linear`."""
        return estimators.estimate(state.to_linear, state.measured, e)

    def denoise(self, belief: Belief, estimators: Estimators) -> Posterior:
        """The non-linear estimate from the prior and `belief`."""
        return estimators.denoise(belief)

    @property
    def is_plain(self) -> bool:
        """Whether the layer is a `VAMPLayer` itself, with no weights beside d and e."""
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


def guard_weight(signal: Belief, known: Belief) -> Tensor | None:
    """For each signal, how far to fall back on standard VAMP, from 0 to 1. None if no signal does.

    Step 6 gives the mean s + c (s − r), where s is the mean of `signal` and r that of `known`. The
    Onsager gain is c = q / (1 − q), where q is the precision of `known` over that of `signal`.
    Standard VAMP has just the c that cancels the error of r in s. A fraction below 1 raises c, and
    so does cNLE damping while the precisions grow. Once c passes 1, the layers amplify that error,
    with alternating sign. More measurements make this worse, because less of the error is lost in
    the null space of A.
    """
    share = (known.precision / signal.precision).mean(-1, keepdim=True)
    low, high = GUARD_SHARES
    # Only a CPU can look at the values at no cost, and a graph may not branch on them.
    if share.is_cpu and not is_traced() and not (share > low).any():
        return None
    return ((share - low) / (high - low)).clamp(0, 1)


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
