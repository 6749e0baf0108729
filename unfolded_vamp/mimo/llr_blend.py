"""A small perceptron that blends a search's three LLRs into one that means what it says."""

import math

import torch
from torch import Tensor, nn

from unfolded_vamp.mimo.tree_search import Found

_FEATURES = 15
_WIDTH = 32
_IN_CACHE = 4096  # bits at a time, whose hidden layers then stay in the processor's cache
_NEGLIGIBLE = 0.03  # of a bit's doubt. A dropped weight this small moves its LLR by 0.03 at most
_LEAST_DOUBT = 1e-9  # which stays clear of the rounding of the dropped weight
_SCALE = 3.0  # the output is this times a sinh: linear for doubtful bits, and wide for sure ones
_REACH = 4.0  # of that sinh's argument, which holds an LLR within ±82


class LlrBlend(nn.Module):
    """The list of paths is too sure where the search has dropped the true one.

    That shows in the weight that was dropped, in the residual, and in the other two LLRs.
    """

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(_FEATURES, _WIDTH),
            nn.SiLU(),
            nn.Linear(_WIDTH, _WIDTH),
            nn.SiLU(),
            nn.Linear(_WIDTH, 3),
        )
        for weight in self.layers[-1].parameters():  # it starts as the list's own LLR
            nn.init.zeros_(weight)

    def forward(self, found: Found, prior_llr: Tensor, rows: float, paths: int) -> Tensor:
        """The extrinsic LLRs (B, N, bits), for these a-priori ones and complex rows of A."""
        dtype = next(self.parameters()).dtype
        extrinsic = (found.llrs - prior_llr[..., None]).to(dtype)
        sign = extrinsic[..., :1].sign()
        of_bit = (
            sign * torch.cat([extrinsic, prior_llr.to(dtype)[..., None]], -1) / _SCALE
        ).asinh()

        # Each feature is brought to about unit size. The residual is a χ² of variance `rows`.
        _, N, bits = prior_llr.shape
        survived, squared_residual, top = found.summary.to(dtype)[:, None].unbind(-1)
        is_complex = found.best.is_complex()
        constants = [math.log1p(paths) / 2 - 1, paths == 0, math.log(N / 16), bits / 2 - 1]
        constants += [math.log(rows * (1 if is_complex else 2) / N), is_complex]
        of_entry = torch.broadcast_tensors(
            found.precision.to(dtype).log1p().clamp_max(6) - 1,
            2 * found.place.to(dtype) / N - 1,
            (1e-5 - survived.clamp_max(0)).log() / 4 + 1,
            ((squared_residual - rows) / math.sqrt(rows)).clamp_max(100).asinh(),
            2 * top - 1,
            *top.new_tensor(constants),
        )
        features = torch.cat(
            [of_bit, torch.stack(of_entry, -1)[:, :, None].expand(-1, -1, bits, -1)], -1
        )
        parts = features.split(_IN_CACHE // (N * bits) + 1)
        shares = torch.cat([self.layers(part) for part in parts])
        # Where the dropped weight is far below a bit's doubt, the list's own LLR is exact.
        dropped = -survived.clamp_max(0).expm1()[..., None, None] + (paths == 0)
        doubt = (-found.llrs[..., :1].abs()).sigmoid().to(dtype).clamp_min(_LEAST_DOUBT)
        shares = shares * (dropped / (dropped + _NEGLIGIBLE * doubt)) + of_bit.new_tensor([1, 0, 0])
        blended = (shares * of_bit[..., :3]).sum(-1).clamp(-_REACH, _REACH)
        return (sign[..., 0] * _SCALE * blended.sinh()).to(prior_llr.dtype)
