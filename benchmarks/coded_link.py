"""Block errors over the SNR in a 5G LDPC link of Sionna. It needs the extra [sionna].

The code has rate 3/4 and 768 bits. Each vector has a Rayleigh channel of its own, but in the CDL
slot. Sionna's detectors get the settings that are best on other blocks, at the middle SNR.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from sionna.phy import config, mimo, ofdm
from sionna.phy.channel import OFDMChannel, tr38901
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import Mapper
from torch import Tensor

from unfolded_vamp import MIMODetector, RecoveryWarning
from unfolded_vamp.experiments.scores import Row, as_text

_INFORMATION, _LENGTH = 576, 768
_DECODER_CLIP = 20  # Sionna's decoder clips its input here
_BLOCKS_AT_ONCE = 20
_TEST_SEED, _TUNING_SEED = 0, 1
_JAMMED, _JAMMING = 0.4, 30  # the share of the band, and its interference over the noise
_CARRIER, _SPACING, _DELAY_SPREAD = 3.5e9, 30e3, 100e-9

Detector = Callable[..., Tensor]
Received = tuple[Tensor, Tensor, Tensor]  # y, h and s, with a row of vectors for each block


def rayleigh(x: Tensor, noise_var: float) -> Received:
    h = torch.randn(*x.shape, x.shape[-1], dtype=torch.cfloat)
    y = (h @ x[..., None])[..., 0] + noise_var**0.5 * torch.randn_like(x)
    return y, h, (noise_var * torch.eye(x.shape[-1], dtype=torch.cfloat)).expand_as(h)


def jammed(x: Tensor, noise_var: float) -> Received:
    """No receiver is told of the interference."""
    y, h, s = rayleigh(x, noise_var)
    band = y[:, : round(_JAMMED * x.shape[1])]
    band += (_JAMMING * noise_var) ** 0.5 * torch.randn_like(band)
    return y, h, s


def cdl_slot(x: Tensor, noise_var: float) -> Received:
    """An uplink on CDL-C to 8 antennas, whose channel is estimated from one symbol of pilots."""
    _, subcarriers, streams = x.shape
    grid = ofdm.ResourceGrid(
        2,
        subcarriers,
        _SPACING,
        1,
        streams,
        pilot_pattern="kronecker",
        pilot_ofdm_symbol_indices=[0],
    )
    arrays = [
        tr38901.AntennaArray(1, count // 2, "dual", "cross", "omni", _CARRIER)
        for count in (streams, 8)
    ]
    model = tr38901.CDL("C", _DELAY_SPREAD, _CARRIER, *arrays, "uplink")
    channel = OFDMChannel(model, grid, normalize_channel=True)
    y = channel(ofdm.ResourceGridMapper(grid)(x.mT[:, None]), noise_var)
    noise = torch.tensor(noise_var)
    seen: list[Tensor] = []

    def record(*received: Tensor) -> Tensor:
        seen.extend(each[:, 0, 1] for each in received)
        return torch.zeros(*received[0].shape[:-1], streams, 1)

    receiver = ofdm.OFDMDetector(
        record, "bit", grid, mimo.StreamManagement(np.ones((1, 1)), streams)
    )
    receiver(y, *ofdm.LSChannelEstimator(grid, "lin")(y, noise), noise)
    return seen[0], seen[1], seen[2]


class System(NamedTuple):
    """The bits of each stream's symbols, and the SNR near which a tenth of our blocks are wrong."""

    name: str
    bits: list[int]
    snr_db: float
    channel: Callable[[Tensor, float], Received] = rayleigh


SYSTEMS = [
    System("4 x 4, QPSK", [2] * 4, 8.0),
    System("4 x 4, 16-QAM", [4] * 4, 16.0),
    System("8 x 8, 16-QAM", [4] * 8, 15.5),
    System("8 x 8, 64-QAM", [6] * 8, 22.5),
    System("16 x 16, 16-QAM", [4] * 16, 15.5),
    System("32 x 32, 16-QAM", [4] * 32, 15.5),
    System("4 x 8, 16-QAM, CDL-C, estimated h", [4] * 4, 13.0, cdl_slot),
    System("4 x 4, 16-QAM, partial interference", [4] * 4, 27.0, jammed),
    System("4 x 4, two 16-QAM and two QPSK", [4, 4, 2, 2], 12.5),
]


class Link(NamedTuple):
    encoder: Any
    sent: Tensor
    received: Received
    is_used: Tensor  # for each stream, the places on the last axis of the LLRs that it has


def drawn(system: System, snr_db: float, blocks: int, seed: int) -> Link:
    config.seed = seed
    torch.manual_seed(seed)
    bits = system.bits
    encoder = LDPC5GEncoder(_INFORMATION, _LENGTH, bits[0] if len(set(bits)) == 1 else None)
    sent = torch.randint(2, (blocks, _INFORMATION)).float()
    streams = encoder(sent).view(blocks, -1, sum(bits)).split(bits, -1)
    x = torch.cat([Mapper("qam", each.shape[-1])(each) for each in streams], -1)
    is_used = torch.arange(max(bits)) < torch.tensor(bits)[:, None]
    return Link(encoder, sent, system.channel(x, len(bits) / 10 ** (snr_db / 10)), is_used)


def wrong_blocks(link: Link, detector: Detector, passes: int = 1) -> tuple[int, float]:
    """Their number, and the detector's seconds per vector in its last pass."""
    soft_decoder = LDPC5GDecoder(link.encoder, hard_out=False, return_infobits=False)
    prior: list[Tensor] = []
    for done in range(1, passes + 1):
        parts = [each.split(_BLOCKS_AT_ONCE) for each in (*link.received, *prior)]
        start = time.process_time()
        llr = torch.cat([detector(*part) for part in zip(*parts, strict=True)])
        seconds = (time.process_time() - start) / llr.shape[:2].numel()
        coded = llr[..., link.is_used].flatten(1)
        if done < passes:
            added = soft_decoder(coded) - coded.clamp(-_DECODER_CLIP, _DECODER_CLIP)
            prior = [torch.zeros_like(llr).masked_scatter(link.is_used, added)]
    decided = LDPC5GDecoder(link.encoder)(coded)
    return int((decided != link.sent).any(1).sum()), seconds


def tuned(bits: list[int], link: Link) -> dict[str, Detector]:
    most = max(bits)
    lists = [mimo.List2LLRSimple(most, limit) for limit in (2.0, 4.0, 8.0, 16.0)]
    candidates = {
        "EP": [mimo.EPDetector("bit", most, beta=beta) for beta in (0.7, 0.9, 0.95)],
        "K-best 64": [
            mimo.KBestDetector("bit", len(bits), 64, "qam", most, list2llr=each) for each in lists
        ],
    }
    return {
        name: min(
            (partial(_as_one_modulation, each, bits) for each in tried),
            key=lambda each: wrong_blocks(link, each)[0],
        )
        for name, tried in candidates.items()
    }


def _as_one_modulation(
    detector: Detector, bits: list[int], y: Tensor, h: Tensor, s: Tensor
) -> Tensor:
    """Sionna's detectors take one. So QPSK is scaled to the inner points of the larger QAM."""
    if len(set(bits)) > 1:
        h = h * ((2 ** max(bits) - 1) / (2 ** torch.tensor(bits) - 1)).sqrt()
    return detector(y, h, s)


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.coded_link", description=__doc__)
    parser.add_argument("--blocks", type=int, default=200)
    parser.add_argument("--offsets", type=float, nargs="+", default=[-0.5, 0, 0.5], help="in dB")
    given = parser.parse_args()

    warnings.simplefilter("ignore", RecoveryWarning)  # of the interference
    torch.set_num_threads(1)
    rows: list[Row] = []
    for system in SYSTEMS:
        tuning = drawn(system, system.snr_db, max(1, given.blocks // 4), _TUNING_SEED)
        ours = MIMODetector(system.bits)
        wrong_blocks(tuning, ours)  # which loads the kernel
        detectors = {"ours": ours} | tuned(system.bits, tuning)
        for snr_db in (system.snr_db + offset for offset in given.offsets):
            link = drawn(system, snr_db, given.blocks, _TEST_SEED)
            found = {name: wrong_blocks(link, each) for name, each in detectors.items()}
            row: Row = {"system": system.name, "SNR": snr_db}
            row |= {"ours": found["ours"][0], "three passes": wrong_blocks(link, ours, 3)[0]}
            row |= {name: count for name, (count, _) in found.items()}
            rows.append(row | {"our time over EP's": f"{found['ours'][1] / found['EP'][1]:.2f}"})
    print(as_text(rows, {key: (key, "") for key in rows[0]}))
    print(f"\nWrong blocks of {given.blocks}. A count n has a standard error of at most √n.")


if __name__ == "__main__":
    main()
