"""One trainable scale mixture for each layer, started from example signals."""

from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.checks import check_count
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.priors import stored_form
from unfolded_vamp.priors.gaussian_fit import as_examples, spread_of
from unfolded_vamp.priors.network_prior import ExamplePrior
from unfolded_vamp.priors.preprocessing import Whitening
from unfolded_vamp.priors.scale_mixture import ScaleMixture

_VARIANCES = (1 / 64, 1 / 16, 1 / 4, 1.0, 4.0, 16.0, 64.0)  # of an entry with a mean square of 1
_RESOLUTION = 300.0  # the precision at which examples are compared with the spike
_MOST_ENTRIES = 2**19  # of the examples that EM sees
_EM_STEPS = 15
_POOLED = 10.0  # examples' worth of the shared weights, in each entry's own
_WORTHWHILE = 0.01  # nats per entry that own weights must gain on held-out examples


class LayeredMixture(ExamplePrior, nn.Module):
    """A `ScaleMixture` per layer, for x over its entries' root mean squares.

    Each starts as EM's fit to the examples. It is non-negative if they are, and has a scale and
    weights per entry if those predict held-out examples better than shared ones.

    Args:
        examples: signals in rows. Without them, `python train.py` takes its training signals.
        layers: as many as the network has.
    """

    spread: Tensor

    def __init__(self, examples: Any = None, layers: int = 1) -> None:
        super().__init__()
        stored_form.forget_arguments(self)
        self.mixtures = nn.ModuleList()
        if examples is not None:
            spread, mixture = _fitted(as_examples(examples))
            self._allocate(spread, mixture.weights, mixture.nonnegative, layers)

    def for_training(self, examples: Tensor, layers: int) -> "LayeredMixture":
        return self if len(self.mixtures) else type(self)(examples, layers)

    @property
    def whitening(self) -> Whitening:
        self.at_layer(0)
        return Whitening(self.spread)

    def at_layer(self, index: int) -> ScaleMixture:
        if not -len(self.mixtures) <= index < len(self.mixtures):
            raise InputError(
                f"The prior has mixtures for {len(self.mixtures)} layers: give it examples, and as "
                "many layers as the network has."
            )
        return cast(ScaleMixture, self.mixtures[index])

    def moments(self) -> tuple[Tensor, Tensor]:
        mean, variance = self.at_layer(0).moments()
        return mean * self.spread, variance * self.spread**2

    def posterior(self, belief: Belief) -> Posterior:
        """The posterior under the last layer's mixture."""
        return self.at_layer(-1).posterior(belief.scaled(1 / self.spread)).scaled(self.spread)

    def summary(self) -> str:
        return f"{len(self.mixtures)} learned scale mixtures"

    def stored(self) -> dict[str, Any]:
        first = self.at_layer(0)
        fields = {"N": len(self.spread), "weights": list(first.weights.shape)}
        fields |= {"nonnegative": first.nonnegative, "layers": len(self.mixtures)}
        return {"fields": fields, "state": stored_form.state_of(self)}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        fields = stored["fields"]
        prior = cls()
        weights = torch.full(fields["weights"], 0.01)
        prior._allocate(torch.ones(fields["N"]), weights, fields["nonnegative"], fields["layers"])
        return stored_form.with_state(prior, stored)

    def _allocate(self, spread: Tensor, weights: Tensor, nonnegative: bool, layers: int) -> None:
        self.register_buffer("spread", spread.float())
        for _ in range(check_count("layers", layers)):
            self.mixtures.append(ScaleMixture(_VARIANCES, weights, nonnegative).float())


@torch.no_grad()
def _fitted(examples: Tensor) -> tuple[Tensor, ScaleMixture]:
    """Each entry's scale, and the mixture for x over it."""
    examples = examples[: max(5, _MOST_ENTRIES // examples.shape[1])]
    nonnegative = not examples.is_complex() and bool(examples.min() >= 0)
    held_out = torch.arange(len(examples)) % 5 == 0
    scores = []
    for per_entry in (False, True):
        spread, mixture = _em(examples[~held_out], nonnegative, per_entry)
        log_density = mixture.log_evidence(_sharp(examples[held_out] / spread))
        scores.append(float((log_density - (1 + examples.is_complex()) * spread.log()).mean()))
    return _em(examples, nonnegative, scores[1] > scores[0] + _WORTHWHILE)


def _em(examples: Tensor, nonnegative: bool, per_entry: bool) -> tuple[Tensor, ScaleMixture]:
    spread = spread_of(examples if per_entry else examples.reshape(-1, 1))
    spread = spread.expand(examples.shape[1])
    belief = _sharp(examples / spread)
    mixture = ScaleMixture(_VARIANCES, [0.1] * len(_VARIANCES), nonnegative)
    for _ in range(_EM_STEPS):
        mixture = mixture.em_update(belief, mixture.posterior(belief))
    shared = mixture.weights.clamp_min(1e-4) * (1 - 1e-3)  # training cannot revive a weight of 0
    mixture = ScaleMixture(_VARIANCES, shared, nonnegative)
    if per_entry:
        weights = shared.expand(len(spread), -1)
        for _ in range(_EM_STEPS // 3):
            mixture = ScaleMixture(_VARIANCES, weights, nonnegative)
            own = mixture.em_update(belief, mixture.posterior(belief)).weights
            weights = own.lerp(shared, _POOLED / (_POOLED + len(examples)))
        mixture = ScaleMixture(_VARIANCES, weights, nonnegative)
    return spread, mixture


def _sharp(values: Tensor) -> Belief:
    return Belief(values, values.real.new_tensor([_RESOLUTION]))
