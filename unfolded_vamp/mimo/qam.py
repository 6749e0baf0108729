"""The prior of `Discrete.qam`, for a network that detects symbols by its layers alone.

The layers work on the real form, where each part of a symbol has its own variance. With H of the
shape (M, N), they see [Re y; Im y] = [[Re H, −Im H], [Im H, Re H]] u + n, where u = [Re x; Im x]
and the noise has half the variance. The result joins the two parts again, and has calibrated LLRs.
"""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.tensors import energy, joined, power, with_rounding
from unfolded_vamp.linalg.probes import gaussian
from unfolded_vamp.mimo.constellation import alphabet_of, grid_levels, qam_points, real_channel
from unfolded_vamp.mimo.losses import symbol_error
from unfolded_vamp.priors.base import changed
from unfolded_vamp.priors.discrete import Discrete
from unfolded_vamp.priors.network_prior import NetworkPrior, Scored
from unfolded_vamp.priors.preprocessing import Context, LinearModel, Outcome, Preprocessing
from unfolded_vamp.priors.stored_form import encode_all, state_of

_FEATURES = 8
_WIDTH = 16


class SymbolPreprocessing(Preprocessing):
    """The prior's memory is the belief that the first layer gave it.

    Args:
        levels: the prior of one real part, with its labels and its calibration of the LLRs.
        bit_order: each bit's place among those of the two parts. None if the symbols are real.
    """

    def __init__(self, model: LinearModel, levels: Any, bit_order: list[int] | None) -> None:
        self.levels = levels
        self.bit_order = bit_order
        self.splits_x = bit_order is not None and model.y.is_complex()
        if self.splits_x:
            model = model.in_real_form(real_channel(model.A))
        elif model.y.is_complex():
            model = model.in_real_form(model.A.on_real_signals)
        super().__init__(model)

    def about_x(self, outcome: Outcome) -> tuple[Tensor, ...]:
        mean = outcome.posterior.mean
        values = mean.new_tensor(self.levels.values)
        squared_distances = (mean[..., None] - values).square()
        llr = self._calibrated_llr(outcome, values, values[squared_distances.argmin(-1)])

        # The squared error that the calibrated bits expect, if they are independent.
        labels = self.levels.labels(values).to(llr).T
        logits = F.logsigmoid(llr) @ labels + F.logsigmoid(-llr) @ (1 - labels)
        variance = (logits.exp() * squared_distances).sum(-1)
        if self.splits_x:
            mean = joined(mean)
            variance = torch.add(*variance.chunk(2, -1))
            llr = torch.cat(llr.chunk(2, -2), -1)[..., self.bit_order]
        return mean, variance, torch.ones_like(variance), llr

    def _calibrated_llr(self, outcome: Outcome, values: Tensor, decided: Tensor) -> Tensor:
        """From the last and the first layer's beliefs, and from the residual of the decisions."""
        A, y = self.model.A, self.model.y
        M = y.shape[-1]
        squared_residual = (
            energy(y - A.forward(decided)) / with_rounding(self.model.noise_var, y) / M
        )
        # A layer of the user's own may never ask the prior, and then it has no memory.
        beliefs = [outcome.to_prior, outcome.memory or outcome.to_prior]
        spacing = (values.max() - values.min()) / (len(values) - 1)
        snrs = torch.stack([each.precision.expand(decided.shape) for each in beliefs]) * spacing**2
        return self.levels.calibration(*map(self.levels.llr, beliefs), snrs, squared_residual, M)


class GrayCoded(Discrete, NetworkPrior, nn.Module):
    """The symbols of `Discrete.qam`, or the levels of their real part, in the order of labels."""

    def __init__(self, values: Sequence[complex]) -> None:
        nn.Module.__init__(self)
        Discrete.__init__(self, values, [1 / len(values)] * len(values))
        self.calibration = LlrCalibration()

    @classmethod
    def square(cls, order: int, labels: str) -> Self:
        """See `Discrete.qam`."""
        return cls(qam_points(order, labels))

    @property
    def bits(self) -> int:
        """How many a symbol carries."""
        return len(self.values).bit_length() - 1

    @property
    def needs_complex(self) -> bool:
        """A real A and y are taken as the real form."""
        return False

    def preprocess(self, model: LinearModel) -> SymbolPreprocessing:
        return SymbolPreprocessing(
            model, self.at_layer(0), self._bit_order if self.is_complex else None
        )

    def layer_step(
        self, belief: Belief, context: Context, memory: Belief | None
    ) -> tuple[Posterior, Belief]:
        """It remembers the first layer's belief, for the calibration of the LLRs."""
        return self.posterior(belief), belief if memory is None else memory

    def training_loss(self, scored: Scored) -> Tensor:
        symbols = self if scored.means.is_complex() else self.at_layer(0)
        return symbol_error(scored, symbols.labels(scored.x.to(scored.means.dtype)))

    def at_layer(self, index: int) -> "GrayCoded":
        if not self.is_complex:
            return self
        levels = tuple(grid_levels(self.values, self._bit_order).tolist())
        return changed(self, values=levels, probabilities=(1 / len(levels),) * len(levels))

    @property
    def _bit_order(self) -> list[int]:
        """Each bit's place among those of the real and then of the imaginary part."""
        return alphabet_of(tuple(self.values)).bit_order or list(range(self.bits))

    def llr(self, belief: Belief) -> Tensor:
        """ln P(1) / P(0) for each bit, along a new last axis."""
        logits = self._logits(belief)
        bits = logits.unflatten(0, (2,) * self.bits)  # an axis for each bit of the label
        halves = [bits.movedim(k, 0).reshape(2, -1, *logits.shape[1:]) for k in range(self.bits)]
        zero, one = torch.stack(halves, 1).logsumexp(2)
        return (one - zero).movedim(0, -1)

    def labels(self, x: Tensor) -> Tensor:
        """The bits of the value that is nearest to each entry, along a new last axis."""
        index = power(x[..., None] - x.new_tensor(self.values)).argmin(-1, keepdim=True)
        return (index >> torch.arange(self.bits - 1, -1, -1, device=x.device)) % 2 == 1

    def summary(self) -> str:
        return f"{len(self.values)}-{'QAM' if self.is_complex else 'PAM'}"

    def working_copy(self, dtype: torch.dtype, device: torch.device) -> "GrayCoded":
        """The calibration follows its inputs."""
        return self

    def stored(self) -> dict[str, Any]:
        return {"fields": encode_all({"values": self.values}), "state": state_of(self)}


class LlrCalibration(nn.Module):
    """A perceptron, which starts as the factor 1.

    Message passing converges to one vector of symbols. Where that is the wrong one, its ratios are
    as large as ever, and understate the bit errors up to fortyfold. Such a vector shows in the
    residual, and its wrong bits in the first, linear estimate.
    """

    def __init__(self) -> None:
        super().__init__()
        start = gaussian(_FEATURES + 1, _WIDTH, torch.float32, torch.empty(0).device)[0]
        self.hidden = nn.Parameter(start / _FEATURES**0.5)  # its last row is the bias
        self.output = nn.Parameter(torch.zeros(_WIDTH + 1))

    def forward(
        self, last: Tensor, first: Tensor, snrs: Tensor, squared_residual: Tensor, M: int
    ) -> Tensor:
        """The calibrated ratios, in the shape of `last`.

        Args:
            last: the last layer's ratios (K, S, N, bits).
            first: the first layer's.
            snrs: of each entry in those two layers, for the distance between levels (2, K, S, N).
            squared_residual: the mean one of the hard decisions, over σn², as (K, S, 1).
            M: the number of real measurements.
        """
        # Each feature is brought to about unit size. The logarithm of a χ² has the variance 2 / M.
        deviations = (squared_residual.clamp_min(1e-3).log() * math.sqrt(M / 2))[..., None]
        features = torch.broadcast_tensors(
            last.abs().log1p() / 2 - 1,
            (first * last.sign()).asinh() / 2,
            *(snrs[..., None].log1p() - 3),
            (deviations / 2).asinh(),
            _log_errors(last) / 3,
            _log_errors(first) / 3,
            last.new_tensor(math.log(M / 32)),
        )
        hidden, output = self.hidden.to(last), self.output.to(last)
        activations = (torch.stack(features, -1) @ hidden[:-1] + hidden[-1]).tanh()
        return last * (activations @ output[:-1] + output[-1]).exp()


def _log_errors(llr: Tensor) -> Tensor:
    """How many wrong bits the ratios expect in their vector. Under a thousandth is as none."""
    return ((-llr.abs()).sigmoid().sum((-2, -1), keepdim=True) + 1e-3).log()
