"""A learned factor on each log-likelihood ratio, which makes it mean what it says."""

import math

import torch
from torch import Tensor, nn

from unfolded_vamp.linalg.probes import gaussian

_FEATURES = 8
_WIDTH = 16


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

    def forward(self, last: Tensor, first: Tensor, snrs: Tensor, misfit: Tensor, M: int) -> Tensor:
        """The calibrated ratios, in the shape of `last`.

        Args:
            last: the last layer's ratios (K, S, N, bits).
            first: the first layer's.
            snrs: of each entry in those two layers, for the distance between levels (2, K, S, N).
            misfit: the mean squared residual of the hard decisions, over σn², as (K, S, 1).
            M: the number of real measurements.
        """
        # Each feature is brought to about unit size. The logarithm of a χ² has the variance 2 / M.
        deviations = (misfit.clamp_min(1e-3).log() * math.sqrt(M / 2))[..., None]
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
