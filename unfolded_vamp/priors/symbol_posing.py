"""The posing of QAM symbols: in the real form, where each part of a symbol has its own variance.

With H of the shape (M, N), the layers see [Re y; Im y] = [[Re H, −Im H], [Im H, Re H]] u + n, where
u = [Re x; Im x] and the noise has half the variance. The result joins the two parts again.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from unfolded_vamp.core.tensors import energy, with_rounding
from unfolded_vamp.linalg.real_form import joined
from unfolded_vamp.operators.matrix import real_channel
from unfolded_vamp.priors.posing import LinearModel, Outcome, Posing


class SymbolPosing(Posing):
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
        misfit = energy(y - A.forward(decided)) / with_rounding(self.model.noise_var, y) / M
        # A layer of the user's own may never ask the prior, and then it has no memory.
        beliefs = [outcome.to_prior, outcome.memory or outcome.to_prior]
        spacing = (values.max() - values.min()) / (len(values) - 1)
        snrs = torch.stack([each.precision.expand(decided.shape) for each in beliefs]) * spacing**2
        return self.levels.calibration(*map(self.levels.llr, beliefs), snrs, misfit, M)
