"""The prior of the MIMO detector: a few layers give the beliefs that guide a tree search.

The model is y = H x + n, with H of the shape (K, M, N) and each entry of x a point of a
constellation. The layers are expectation propagation (Céspedes, Olmos, Sánchez-Fernández and
Pérez-Cruz, 2014). Their last θ_toLE is the belief in equation (2) of tree_search.py, and
llr_blend.py turns what the search finds into LLRs.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.checks import check_count
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.limits import MAX_LAYERS
from unfolded_vamp.core.tensors import energy, joined, power, stacked, widened, with_rounding
from unfolded_vamp.mimo.constellation import (
    alphabet_of,
    bits_of,
    checked_points,
    real_channel,
    standard_points,
)
from unfolded_vamp.mimo.llr_blend import LlrBlend
from unfolded_vamp.mimo.losses import search_error
from unfolded_vamp.mimo.tree_search import Normal, Tree, log_gaussian
from unfolded_vamp.operators.matrix import Dense
from unfolded_vamp.priors.base import changed
from unfolded_vamp.priors.network_prior import LayerDefaults, NetworkPrior, Scored
from unfolded_vamp.priors.preprocessing import Context, LinearModel, Outcome, Preprocessing

MOST_PATHS = 4096
# Of an a-priori LLR. A surer one says no more, and would leave no room for the extrinsic one.
SUREST_PRIOR = 30.0
START_VARIANCE = 0.05  # is added to the prior's, for levels 2 apart, in case a decoder is sure
LEAST_GAIN = 0.05  # the precision that the denoiser adds at least, over the levels' mean power


class GuidedSearch(NetworkPrior, nn.Module):
    """One set of weights serves every constellation and size. `MIMODetector` is its usual caller.

    Args:
        points: the constellation, in the order of its labels. None is 16-QAM of TS 38.211.
        paths: the width of the search. 0 leaves the layers alone.
        layers: how many layers get a least variance of their own. Further ones repeat the last.
    """

    layer_defaults = LayerDefaults(0.5, 1.0, "oNLE", "matched", "individual", equalize=False)
    prior_llr: Tensor | None = None  # (K, S, N, bits)
    sent: Tensor | None = None  # (K, S, N), only for the loss of a training

    def __init__(
        self, points: Sequence[complex] | None = None, paths: int = 16, layers: int = 3
    ) -> None:
        super().__init__()
        self.points = checked_points(standard_points(4) if points is None else points)
        self.paths = check_count("paths", paths, 0, MOST_PATHS)
        # Without a floor under their variance, the layers would be too sure of a wrong symbol.
        layers = check_count("layers", layers, at_most=MAX_LAYERS)
        self.log_floors = nn.Parameter(torch.full((layers,), -1.5))
        self.blend = LlrBlend()

    @property
    def bits(self) -> int:
        return len(self.points).bit_length() - 1

    @property
    def is_complex(self) -> bool:
        return True

    def moments(self) -> tuple[complex, float]:
        mean = sum(self.points) / len(self.points)
        return mean, sum(abs(point - mean) ** 2 for point in self.points) / len(self.points)

    def with_known(self, **facts: Any) -> Self:
        """With other `points` or `paths`, or with a decoder's `prior_llr`."""
        return changed(self, **facts)

    def for_loss(self, x: Tensor) -> Self:
        return changed(self, sent=x)

    def floor(self, layer: int) -> Tensor:
        return self.log_floors[min(layer, len(self.log_floors) - 1)].exp()

    def preprocess(self, model: LinearModel) -> "SearchPreprocessing":
        if model.has_likelihood or model.is_average:
            raise InputError("The detector needs individual variances, and no likelihood.")
        return SearchPreprocessing(model, self)

    def layer_step(self, belief: Belief, context: Context, memory: Any) -> tuple[Posterior, Any]:
        preprocessing = cast(SearchPreprocessing, context.preprocessing)
        logits = preprocessing.log_prior + log_gaussian(
            belief.natural, belief.precision, preprocessing.levels
        )
        mean, variance = preprocessing.moments(logits)
        largest = 1 / (belief.precision + LEAST_GAIN / power(preprocessing.levels).mean())
        variance = (variance + self.floor(context.layer)).minimum(largest)
        return Posterior(mean, variance, torch.ones_like(variance)), memory

    def training_loss(self, scored: Scored) -> Tensor:
        points = scored.x.new_tensor(self.points)
        sent = power(scored.x[..., None] - points).argmin(-1)
        bits = torch.from_numpy(bits_of(len(points))).to(sent.device)[sent] == 1
        known = None if self.prior_llr is None else self.prior_llr.flatten(0, 1)
        return search_error(scored, bits, known)

    def summary(self) -> str:
        return f"a search of {self.paths} paths among {len(self.points)} points"

    def working_copy(self, dtype: torch.dtype, device: torch.device) -> Self:
        """In single precision, since double would only make the blend slower."""
        return super().working_copy(torch.float32, device)


class SearchPreprocessing(Preprocessing):
    """The entries u are the constellation's `Alphabet`: for a grid, real and imaginary parts."""

    is_normalised = True

    def __init__(self, model: LinearModel, prior: GuidedSearch) -> None:
        self.prior = prior
        self.alphabet = alphabet = alphabet_of(prior.points)
        self.rows = model.y.shape[-1]
        entries = model.A.to_dense() * alphabet.unit
        model = replace(model, A=Dense(entries))
        if alphabet.bit_order is not None:
            model = model.in_real_form(real_channel(model.A))
        elif alphabet.levels.dtype.kind == "f":
            model = model.in_real_form(model.A.real_form())
        super().__init__(model)

        y = model.y
        self.levels = torch.from_numpy(alphabet.levels).to(y)
        self.labels = torch.from_numpy(bits_of(len(self.levels))).to(y.real)
        self.prior_llr = y.real.new_zeros(*y.shape[:2], model.A.shape[-1], self.labels.shape[1])
        if prior.prior_llr is not None:
            given = prior.prior_llr[model.place].to(y.real).clamp(-SUREST_PRIOR, SUREST_PRIOR)
            self.prior_llr = alphabet.to_entries(given)
        self.log_prior = self.prior_llr @ self.labels.T

    def moments(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance under these log weights of the levels."""
        weights = logits.softmax(-1)
        mean = (weights * self.levels).sum(-1)
        return mean, (weights * power(self.levels - mean[..., None])).sum(-1)

    def start(self) -> Belief:
        mean, variance = self.moments(self.log_prior)
        return Belief(mean, 1 / (variance + START_VARIANCE))

    def tree(self, belief: Belief) -> Tree:
        """For all vectors in one row each, in double precision."""
        A, y = widened(self.model.A.to_dense()), widened(self.model.y)
        noise_var = widened(with_rounding(self.model.noise_var, self.model.y))
        least_noise = 1e-9 * power(y.detach()).mean(-1, keepdim=True)  # as in the layers
        noise_var = noise_var.maximum(least_noise)
        gram = (A.mH @ A).unsqueeze(-3) / noise_var[..., None]
        terms = (gram, y @ A.conj() / noise_var, (energy(y) / noise_var)[..., 0])
        mean, precision, log_prior = (
            widened(part).flatten(0, 1) for part in (belief.mean, belief.precision, self.log_prior)
        )
        normal = Normal(*(part.flatten(0, 1) for part in terms))
        levels = torch.from_numpy(self.alphabet.levels).to(y)
        return Tree(normal, Belief(mean, precision), log_prior, levels, widened(self.labels))

    def about_x(self, outcome: Outcome) -> tuple[Tensor, ...]:
        """The moments, the posterior LLRs, and in a training the loss of the decisions."""
        prior = self.prior
        tree = self.tree(outcome.to_linear)
        with torch.set_grad_enabled(torch.is_grad_enabled() and prior.sent is None):
            found = tree.search(prior.paths)
        extrinsic = prior.blend(found, self.prior_llr.flatten(0, 1), self.rows, prior.paths)
        llr = self.prior_llr + extrinsic.view_as(self.prior_llr)

        mean, variance = self.moments(llr @ self.labels.T)
        if self.alphabet.bit_order is not None:
            mean, variance = joined(mean), torch.add(*variance.chunk(2, -1))
        unit = self.alphabet.unit
        variance = variance * abs(unit) ** 2
        parts = (mean * unit, variance, torch.ones_like(variance), self.alphabet.to_symbols(llr))
        if prior.sent is None:
            return parts
        return (*parts, self._decision_loss(tree, prior.sent[self.model.place]))

    def _decision_loss(self, tree: Tree, x: Tensor) -> Tensor:
        """Each vector's mean, in the shape of x."""
        u = x / self.alphabet.unit
        u = u if self.alphabet.bit_order is None else stacked(u)
        sent = power(u[..., None] - self.levels).argmin(-1)
        return tree.decision_loss(sent.flatten(0, 1)).mean(1).view(*x.shape[:2], 1).expand(x.shape)
