"""The soft-in, soft-out MIMO detector."""

import copy
import warnings
from typing import Any, cast

import torch
from torch import Tensor, nn

from unfolded_vamp.core.checks import all_finite, check_count, check_number
from unfolded_vamp.core.errors import InputError, RecoveryWarning
from unfolded_vamp.core.residual import chi_square_bound, explains_y
from unfolded_vamp.core.tensors import full_precision
from unfolded_vamp.mimo.compiled import searched
from unfolded_vamp.mimo.constellation import alphabet_of, checked_points, standard_points
from unfolded_vamp.mimo.guided_search import MOST_PATHS, SUREST_PRIOR, GuidedSearch
from unfolded_vamp.mimo.received import Received
from unfolded_vamp.network.stack import UnfoldedVAMP, uncompiled
from unfolded_vamp.storage.checkpoint import load_pretrained

_CHUNK_ENTRIES = 2**19  # of the matrices and the paths of one chunk, which then stays in cache
_LEAST_EXCESS = 1.5  # times the stated noise. The LLRs bear less than that without harm
_DISCOUNT = 0.05  # of an a-priori LLR beyond the trusted size. A known bit still ends up sure
_MOST_PASSES = 4  # a search fits part of the excess, so it takes a few passes to find it all


class MIMODetector(nn.Module):
    """Extrinsic LLRs for y = h x + n, from three VAMP layers that guide a tree search.

    It is called like Sionna's detectors, and has their bit labels, those of TS 38.211. On a CPU it
    runs compiled, on PyTorch's number of threads. Where a gradient is wanted, and on other devices,
    PyTorch gives the same result.

    Args:
        bits: per symbol. 1 is the BPSK of TS 38.211, ±(1 + i) / √2; 2 to 10 are QPSK to 1024-QAM.
        paths: the width of the search. 0 leaves the layers alone.
        points: in place of `bits`, your own constellation, in the order of its labels.
        trusted_llr: a-priori LLRs count in full up to this size. A decoder that has failed is far
            too sure of its bits, and those are the blocks that feedback must rescue. For LLRs that
            mean what they say, give 30.
        network: one from `python train.py data=mimo model=detector`, in place of the shipped one.
            Its weights are copied, and frozen until you call `requires_grad_()`.
    """

    def __init__(
        self,
        bits: int | None = None,
        paths: int = 16,
        *,
        points: Any = None,
        trusted_llr: float = 3.0,
        network: UnfoldedVAMP | None = None,
    ) -> None:
        super().__init__()
        if bits is None and points is None:
            raise InputError("Give bits, as in MIMODetector(4) for 16-QAM, or your own points.")
        self.points = checked_points(standard_points(bits or 0) if points is None else points)
        self.bits = len(self.points).bit_length() - 1
        if bits not in (None, self.bits):
            raise InputError(f"{len(self.points)} points carry {self.bits} bits: leave out bits.")
        self.paths = check_count("paths", paths, 0, MOST_PATHS)
        self.trusted_llr = check_number("trusted_llr", trusted_llr, at_least=0)
        network = uncompiled(network)
        if network is not None and not (
            isinstance(network, UnfoldedVAMP) and isinstance(network.prior, GuidedSearch)
        ):
            raise InputError("network must come from a training with data=mimo model=detector.")
        network = load_pretrained("detector") if network is None else copy.deepcopy(network)
        self.network = network.requires_grad_(False)

    def forward(self, y: Any, h: Any, s: Any, prior: Any = None, channel_var: Any = None) -> Tensor:
        """The extrinsic LLRs ln P(1) / P(0), in the shape (..., streams, bits).

        Args:
            y: the received vectors (..., M). Batch axes broadcast.
            h: the channels, or their estimates (..., M, streams).
            s: the noise: its covariance (..., M, M), its variances (..., M), or one variance.
            prior: the decoder's LLRs (..., streams, bits).
            channel_var: the variance of the error in each entry of h: a number, or like h.

        Warns:
            RecoveryWarning: once, if the residuals contradict the noise. The LLRs are then those
                for the noise that the residuals show.
        """
        received = Received(y, h, s, prior, channel_var, self.bits)
        factor = 1.0
        with full_precision(received.y.device.type):
            llr, squared_residuals = self._detect(received, factor)
            if _contradict(squared_residuals, received.M):
                for _ in range(_MOST_PASSES - 1):
                    factor *= float(squared_residuals.median()) / received.M
                    llr, squared_residuals = self._detect(received, factor)
                    if squared_residuals.median() < 1.1 * received.M:
                        break
        if not all_finite(llr):
            raise FloatingPointError("The LLRs are not finite: bring y, h and s nearer to 1.")
        if factor > 1:
            remedy = "Check s and the constellation."
            if channel_var is None:
                remedy += " If h is a channel estimate, give its error's variance as channel_var."
            if self.paths < MOST_PATHS:
                remedy += f" If all that is right, raise paths above {self.paths}."
            warnings.warn(
                f"The residuals are {factor:.3g} times the stated noise, so the LLRs are for that "
                f"much noise. {remedy}",
                RecoveryWarning,
                stacklevel=4,
            )
        return llr.view(*received.shape, received.N, self.bits)

    def _detect(self, received: Received, factor: float) -> tuple[Tensor, Tensor]:
        """The LLRs in rows, and each vector's residual, under `factor` times the stated noise."""
        search = cast(GuidedSearch, self.network.prior).with_known(
            points=self.points, paths=self.paths
        )
        alphabet = alphabet_of(self.points)
        M, N = received.M, received.N
        is_double = received.y.dtype in (torch.float64, torch.complex128)
        dtype = torch.float64 if is_double else torch.float32
        llr = received.y.new_empty(received.count, N, self.bits, dtype=dtype)
        squared_residuals = llr.new_empty(received.count)
        per_vector = 4 * max(M, N) ** 2 + N * self.paths * len(alphabet.levels) // 2
        size = max(1, _CHUNK_ENTRIES * torch.get_num_threads() // per_vector)
        for vectors in received.chunks(size):
            H, y = received.whitened(vectors, search.energy, factor)
            known = received.priors(vectors)
            known = y.real.new_zeros(len(y), N, self.bits) if known is None else known.to(y.real)
            known = self._discounted(known)
            found = searched(self.network, search.with_known(prior_llr=known[:, None]), H, y)
            extrinsic = search.blend(found, alphabet.to_entries(known), M, self.paths)

            # A lone vector that no noise of the stated size explains has no claim to be sure.
            squared_residual = found.summary[:, 1].detach()
            trust = (chi_square_bound(M) / squared_residual.clamp_min(1)).clamp_max(1)
            rows = slice(vectors[0], vectors[-1] + 1)
            llr[rows] = alphabet.to_symbols(extrinsic) * trust[:, None, None]
            squared_residuals[rows] = squared_residual
        return llr, squared_residuals

    def _discounted(self, prior: Tensor) -> Tensor:
        trusted = prior.clamp(-self.trusted_llr, self.trusted_llr)
        return (trusted + _DISCOUNT * (prior - trusted)).clamp(-SUREST_PRIOR, SUREST_PRIOR)

    def extra_repr(self) -> str:
        return f"bits={self.bits}, paths={self.paths}"


def _contradict(squared_residuals: Tensor, M: int) -> bool:
    """Whether the median residual is too large for chance. That of many vectors scatters less."""
    if not len(squared_residuals):
        return False
    pooled = (
        max(1, len(squared_residuals) // 2) * M
    )  # a median is worth about half as many values as a mean
    excess = float(squared_residuals.median()) / M
    is_large = excess > _LEAST_EXCESS and not explains_y(excess * pooled, pooled, 1.0)
    # A narrow search leaves large residuals too, but it gets some of the vectors right.
    return (
        is_large and float(squared_residuals.kthvalue(len(squared_residuals) // 10 + 1).values) > M
    )
