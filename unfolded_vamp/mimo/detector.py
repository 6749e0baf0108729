"""The soft-in, soft-out MIMO detector."""

import copy
import warnings
from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn

from unfolded_vamp.core.checks import (
    all_finite,
    check_choice,
    check_count,
    check_each,
    check_number,
)
from unfolded_vamp.core.errors import InputError, RecoveryWarning
from unfolded_vamp.core.residual import explains_y
from unfolded_vamp.core.tensors import full_precision
from unfolded_vamp.mimo.compiled import searched
from unfolded_vamp.mimo.constellation import (
    STANDARD_BITS,
    alphabet_of,
    checked_points,
    standard_points,
)
from unfolded_vamp.mimo.guided_search import MOST_PATHS, SUREST_PRIOR, GuidedSearch
from unfolded_vamp.mimo.interference import largest_residual, with_unknown_noise
from unfolded_vamp.mimo.received import Received
from unfolded_vamp.mimo.streams import MixedStreams, bit_llrs, symbol_logits
from unfolded_vamp.network.stack import UnfoldedVAMP, uncompiled
from unfolded_vamp.storage.checkpoint import load_pretrained

OUTPUTS = ("bit", "symbol")
_CHUNK_ENTRIES = 2**19  # of the matrices and the paths of one chunk, which then stays in cache
_MOST_DOUBLINGS = 4  # of the paths, for a vector that they leave unexplained
_DISCOUNT = 0.05  # of an a-priori LLR beyond the trusted size. A known bit still ends up sure
_PASSES = 2  # under more noise. A search fits part of the excess, so the first does not find it all
_NOTABLE = 0.35  # of the vectors. An OFDM receiver passes its pilots too, which no symbols explain


class MIMODetector(nn.Module):
    """Extrinsic LLRs for y = h x + n, from three VAMP layers that guide a tree search.

    It is called like Sionna's detectors, and has their bit labels, those of TS 38.211. On a CPU it
    runs compiled, on PyTorch's number of threads. Where a gradient is wanted, and on other devices,
    PyTorch gives the same result.

    Args:
        bits: per symbol. 1 is the BPSK of TS 38.211, ±(1 + i) / √2; 2 to 10 are QPSK to 1024-QAM.
            A list gives each stream its own. The last axis of LLRs then has room for the most,
            and is 0 past a stream's own bits.
        paths: the width of the search. Vectors that it leaves unexplained get up to 16 times as
            many. 0 leaves the layers alone.
        points: in place of `bits`, your own constellation, in the order of its labels.
        output: "bit" for LLRs, or "symbol" for the logarithm of each point's probability, which is
            −inf past a stream's own points. The call's `prior` is of the same kind.
        hard_out: whether to give decisions instead: bits as 0 and 1, or the labels of symbols.
            They count the prior too.
        trusted_llr: a-priori LLRs count in full up to this size. A decoder that has failed is far
            too sure of its bits, and those are the blocks that feedback must rescue. For LLRs that
            mean what they say, give 30.
        network: one from `python train.py data=mimo model=detector`, in place of the shipped one.
            Its weights are copied, and frozen until you call `requires_grad_()`.
    """

    def __init__(
        self,
        bits: int | Sequence[int] | None = None,
        paths: int = 16,
        *,
        points: Any = None,
        output: str = "bit",
        hard_out: bool = False,
        trusted_llr: float = 3.0,
        network: UnfoldedVAMP | None = None,
    ) -> None:
        super().__init__()
        if bits is None and points is None:
            raise InputError("Give bits, as in MIMODetector(4) for 16-QAM, or your own points.")
        check_choice("output", output, OUTPUTS)
        check_choice("hard_out", hard_out, (False, True))
        self.output, self.hard_out = output, hard_out
        self.stream_bits, self._mixed = _each_stream(bits), None
        if self.stream_bits is not None:
            if points is not None:
                raise InputError("A list of bits names standard constellations: leave out points.")
            bits = max(self.stream_bits)
            self._mixed = MixedStreams(self.stream_bits) if min(self.stream_bits) < bits else None
        self.points = checked_points(standard_points(cast(int, bits)) if points is None else points)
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
        """The extrinsic LLRs ln P(1) / P(0), in the shape (..., streams, bits); or see `output`.

        Each vector's stated noise is weighed against its own residual, and against no other's.

        Args:
            y: the received vectors (..., M). Batch axes broadcast.
            h: the channels, or their estimates (..., M, streams).
            s: the noise: its covariance (..., M, M), its variances (..., M), or one variance.
            prior: the decoder's LLRs (..., streams, bits), or its logits (..., streams, points).
            channel_var: the variance of the error in each entry of h: a number, or like h.

        Warns:
            RecoveryWarning: once, if the residuals of many vectors contradict the noise.
        """
        is_symbol = self.output == "symbol"
        received = Received(y, h, s, prior, channel_var, 2**self.bits if is_symbol else self.bits)
        bits = self.stream_bits or (self.bits,) * received.N
        if len(bits) != received.N:
            raise InputError(f"The detector has bits for {len(bits)} streams, and h {received.N}.")
        if is_symbol and received.prior is not None:
            received.prior = bit_llrs(received.prior, bits)
        with full_precision(received.y.device.type):
            llr, excess = self._weighed(received)
        if not all_finite(llr):
            raise FloatingPointError("The LLRs are not finite: bring y, h and s nearer to 1.")
        if len(excess) > max(1, _NOTABLE * received.count):
            self._warn(excess, received)
        llr = llr.view(*received.shape, received.N, self.bits)
        if not self.hard_out:
            return symbol_logits(llr, bits) if is_symbol else llr
        if received.prior is not None:
            llr = llr + self._discounted(received.prior.to(llr))
        if is_symbol:
            return symbol_logits(llr, bits).argmax(-1).int()
        is_used = torch.arange(self.bits) < torch.tensor(bits)[:, None]
        return ((llr > 0) & is_used.to(llr.device)).to(llr.dtype)

    def _weighed(self, received: Received) -> tuple[Tensor, Tensor]:
        """The LLRs in rows; and for the vectors with more noise than stated, how many times."""
        M = received.M
        every = torch.arange(received.count, device=received.y.device)
        llr, residuals = self._detect(received, every, self.paths)
        doubted = every[residuals > largest_residual(M)]
        # Paths get lost with each stream past the second, and twice as fast past the antennas.
        doublings = min(received.N - 2 + max(0, received.N - M), _MOST_DOUBLINGS)
        wider = min(self.paths * 2 ** max(0, doublings), MOST_PATHS)
        if len(doubted) and wider > self.paths:
            llr[doubted], residuals[doubted] = self._detect(received, doubted, wider)
            doubted = doubted[residuals[doubted] > largest_residual(M)]
        if not len(doubted):
            return llr, residuals[:0]
        # Far from the true noise, the layers guide the search badly, so it is run again.
        is_sure = ~explains_y(residuals[doubted], M, 1.0)
        doubted, noisy = doubted[~is_sure], doubted[is_sure]
        llr[doubted] = with_unknown_noise(llr[doubted], residuals[doubted], M, is_sure=False)
        excess = residuals[doubted] / M
        factors, left = torch.ones_like(residuals[noisy]), residuals[noisy]
        if len(noisy):
            for _ in range(_PASSES):
                factors = factors * (left / M).clamp_min(1)
                found, left = self._detect(received, noisy, self.paths, factors)
            llr[noisy] = with_unknown_noise(found, left, M, is_sure=True)
        return llr, torch.cat([excess, factors])

    def _detect(
        self, received: Received, vectors: Tensor, paths: int, factors: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """These vectors' LLRs and squared residuals, under `factors` times the stated noise."""
        search = cast(GuidedSearch, self.network.prior).with_known(points=self.points, paths=paths)
        alphabet = alphabet_of(self.points)
        M, N = received.M, received.N
        is_double = received.y.dtype in (torch.float64, torch.complex128)
        dtype = torch.float64 if is_double else torch.float32
        llr = received.y.new_empty(len(vectors), N, self.bits, dtype=dtype)
        squared_residuals = llr.new_empty(len(vectors))
        per_vector = 4 * max(M, N) ** 2 + N * paths * len(alphabet.levels) // 2
        size = max(1, _CHUNK_ENTRIES * torch.get_num_threads() // per_vector)
        for rows in (slice(first, first + size) for first in range(0, len(vectors), size)):
            chunk = vectors[rows].numpy(force=True)
            H, y = received.whitened(chunk, search.energy)
            if factors is not None:
                weights = factors[rows, None].to(y.real).rsqrt()
                H, y = H * weights[..., None], y * weights
            known = received.priors(chunk)
            if known is None:
                known = y.real.new_zeros(len(y), N, self.bits)
            else:
                known = self._discounted(known.to(y.real))
            if self._mixed is not None:
                H, y, known = self._mixed.posed(H, y, known)
            found = searched(self.network, search.with_known(prior_llr=known[:, None]), H, y)
            extrinsic = alphabet.to_symbols(
                search.blend(found, alphabet.to_entries(known), M, paths)
            )
            llr[rows] = extrinsic if self._mixed is None else self._mixed.own_llrs(extrinsic)
            squared_residuals[rows] = found.summary[:, 1].detach()
        return llr, squared_residuals

    def _warn(self, excess: Tensor, received: Received) -> None:
        remedy = "If that is no interference, check s and the constellation."
        if received.channel_var is None:
            remedy += " If h is a channel estimate, give its error's variance as channel_var."
        if self.paths < MOST_PATHS:
            remedy += f" If all that is right, raise paths above {self.paths}."
        warnings.warn(
            f"{len(excess):,} of {received.count:,} vectors have more noise than stated, about "
            f"{float(excess.median()):.3g} times as much, and their LLRs are for that. {remedy}",
            RecoveryWarning,
            stacklevel=5,
        )

    def _discounted(self, prior: Tensor) -> Tensor:
        trusted = prior.clamp(-self.trusted_llr, self.trusted_llr)
        return (trusted + _DISCOUNT * (prior - trusted)).clamp(-SUREST_PRIOR, SUREST_PRIOR)

    def extra_repr(self) -> str:
        return f"bits={self.stream_bits or self.bits}, paths={self.paths}"


def _each_stream(bits: Any) -> tuple[int, ...] | None:
    """None for one number."""
    bits = bits.tolist() if hasattr(bits, "tolist") else bits
    if not isinstance(bits, list | tuple):
        return None
    check_each("bits", bits, check_choice, choices=STANDARD_BITS)
    return tuple(bits)
