"""Streams with a modulation each, as one search over the largest of them.

The points of a smaller QAM are the inner points of a larger one, up to a scale. So such a stream is
one of the larger QAM whose outer bits are known, with a scaled column of h. BPSK is the two inner
points above the real axis, so it also has a known offset.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from unfolded_vamp.mimo.constellation import bits_of, standard_points
from unfolded_vamp.mimo.guided_search import SUREST_PRIOR


class MixedStreams:
    """Stream j sends x = scale (u − offset), where u is a point of the largest constellation.

    Attributes:
        bits: of each stream's symbols.
        mapping: (streams, own bits, bits of u). It is 1 where two bits agree, and −1 where they
            are opposite.
        known: the LLRs (streams, bits of u) of the bits that the stream leaves fixed.
    """

    def __init__(self, bits: Sequence[int]) -> None:
        self.bits = tuple(bits)
        most = max(bits)
        largest = np.array(standard_points(most))
        step = abs(largest.real).min()
        self.scales = torch.zeros(len(bits), dtype=torch.complex128)
        self.offsets = torch.zeros_like(self.scales)
        self.mapping = torch.zeros(len(bits), most, most)
        self.known = torch.zeros(len(bits), most)
        for stream, count in enumerate(bits):
            own = np.array(standard_points(count))
            scale, offset = (own[0], 1j * step) if count == 1 else (abs(own.real).min(), 0)
            labels = abs((own * step / scale + offset)[:, None] - largest).argmin(1)
            theirs, ours = 2.0 * bits_of(len(largest))[labels] - 1, 2.0 * bits_of(len(own)) - 1
            self.scales[stream] = torch.tensor(scale / step)
            self.offsets[stream] = torch.tensor(offset, dtype=torch.complex128)
            self.mapping[stream, :count] = torch.from_numpy(ours.T @ theirs / len(own))
            self.known[stream] = SUREST_PRIOR * torch.from_numpy(theirs.mean(0))

    def posed(self, h: Tensor, y: Tensor, prior: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The channels, the vectors and the a-priori LLRs of u."""
        h = h * self.scales.to(h)
        prior = torch.einsum("bso,sou->bsu", prior, self.mapping.to(prior)) + self.known.to(prior)
        return h, y + h @ self.offsets.to(h), prior

    def own_llrs(self, llr: Tensor) -> Tensor:
        """From those of u. They are 0 past each stream's own bits."""
        return torch.einsum("bsu,sou->bso", llr, self.mapping.to(llr))


def symbol_logits(llr: Tensor, bits: Sequence[int]) -> Tensor:
    """ln P of each point, for independent bits (..., streams, most bits); −inf past its last."""
    logits = llr.new_full((*llr.shape[:-1], 2 ** llr.shape[-1]), -torch.inf)
    for count, streams in _by_count(bits).items():
        own, ones = llr[..., streams, :count], _labels(count, llr)
        logits[..., streams, : 2**count] = own @ ones.T + F.logsigmoid(-own).sum(-1, keepdim=True)
    return logits


def bit_llrs(logits: Tensor, bits: Sequence[int]) -> Tensor:
    """The way back, for any logits (..., streams, most points)."""
    llr = logits.new_zeros(*logits.shape[:-1], max(bits))
    for count, streams in _by_count(bits).items():
        chances, ones = logits[..., streams, : 2**count].softmax(-1), _labels(count, logits)
        of_one, of_zero = ((chances @ each + 1e-30).log() for each in (ones, 1 - ones))
        llr[..., streams, :count] = of_one - of_zero
    return llr


def _by_count(bits: Sequence[int]) -> dict[int, list[int]]:
    return {count: [k for k, each in enumerate(bits) if each == count] for count in set(bits)}


def _labels(count: int, like: Tensor) -> Tensor:
    return torch.from_numpy(bits_of(2**count)).to(like)
