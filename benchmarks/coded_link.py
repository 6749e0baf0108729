"""Block errors over the SNR in a 5G LDPC link of Sionna. It needs the extra [sionna].

The code has rate 3/4 and 768 bits, and each vector has a Rayleigh channel of its own. Sionna's
detectors get the settings that are best on other blocks, at the middle SNR.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import Mapper
from sionna.phy.mimo import EPDetector, KBestDetector, List2LLRSimple
from torch import Tensor

from unfolded_vamp import MIMODetector
from unfolded_vamp.experiments.scores import Row, as_text

# Antennas on each side, bits per symbol, and the SNR near which a tenth of our blocks are wrong.
SYSTEMS = [(4, 2, 8.0), (4, 4, 16.0), (8, 4, 15.5), (8, 6, 22.5), (16, 4, 15.5), (32, 4, 15.5)]
_INFORMATION, _LENGTH = 576, 768
_DECODER_CLIP = 20  # Sionna's decoder clips its input here
_BLOCKS_AT_ONCE = 20
_TEST_SEED, _TUNING_SEED = 0, 1

Detector = Callable[..., Tensor]


class Link(NamedTuple):
    encoder: Any
    sent: Tensor
    received: tuple[Tensor, Tensor, Tensor]  # y, h and s


def drawn(antennas: int, bits: int, snr_db: float, blocks: int, seed: int) -> Link:
    torch.manual_seed(seed)
    encoder = LDPC5GEncoder(_INFORMATION, _LENGTH, bits)
    sent = torch.randint(2, (blocks, _INFORMATION)).float()
    x = Mapper("qam", bits)(encoder(sent)).view(blocks, -1, antennas)
    h = torch.randn(*x.shape, antennas, dtype=torch.cfloat)
    noise_var = antennas / 10 ** (snr_db / 10)
    y = (h @ x[..., None])[..., 0] + noise_var**0.5 * torch.randn_like(x)
    s = (noise_var * torch.eye(antennas, dtype=torch.cfloat)).expand_as(h)
    return Link(encoder, sent, (y, h, s))


def wrong_blocks(link: Link, detector: Detector, passes: int = 1) -> tuple[int, float]:
    """Their number, and the detector's seconds per vector in its last pass."""
    soft_decoder = LDPC5GDecoder(link.encoder, hard_out=False, return_infobits=False)
    prior: list[Tensor] = []
    for done in range(1, passes + 1):
        parts = [each.split(_BLOCKS_AT_ONCE) for each in (*link.received, *prior)]
        start = time.process_time()
        llr = torch.cat([detector(*part) for part in zip(*parts, strict=True)])
        seconds = (time.process_time() - start) / llr.shape[:2].numel()
        if done < passes:
            posterior = soft_decoder(llr.flatten(1)).view_as(llr)
            prior = [posterior - llr.clamp(-_DECODER_CLIP, _DECODER_CLIP)]
    decided = LDPC5GDecoder(link.encoder)(llr.flatten(1))
    return int((decided != link.sent).any(1).sum()), seconds


def tuned(antennas: int, bits: int, link: Link) -> dict[str, Detector]:
    candidates = {
        "EP": [EPDetector("bit", bits, beta=beta) for beta in (0.7, 0.9, 0.95)],
        "K-best 64": [
            KBestDetector("bit", antennas, 64, "qam", bits, list2llr=List2LLRSimple(bits, limit))
            for limit in (4.0, 8.0, 16.0)
        ],
    }
    return {
        name: min(tried, key=lambda each: wrong_blocks(link, each)[0])
        for name, tried in candidates.items()
    }


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.coded_link", description=__doc__)
    parser.add_argument("--blocks", type=int, default=200)
    parser.add_argument("--offsets", type=float, nargs="+", default=[-0.5, 0, 0.5], help="in dB")
    given = parser.parse_args()

    torch.set_num_threads(1)
    rows: list[Row] = []
    for antennas, bits, middle in SYSTEMS:
        tuning = drawn(antennas, bits, middle, max(1, given.blocks // 4), _TUNING_SEED)
        ours = MIMODetector(bits)
        wrong_blocks(tuning, ours)  # which loads the kernel
        detectors = {"ours": ours} | tuned(antennas, bits, tuning)
        for offset in given.offsets:
            link = drawn(antennas, bits, middle + offset, given.blocks, _TEST_SEED)
            found = {name: wrong_blocks(link, each) for name, each in detectors.items()}
            row: Row = {"system": f"{antennas} x {antennas}, {2**bits}-QAM", "SNR": middle + offset}
            row |= {"ours": found["ours"][0], "three passes": wrong_blocks(link, ours, 3)[0]}
            row |= {name: count for name, (count, _) in found.items()}
            rows.append(row | {"our time over EP's": f"{found['ours'][1] / found['EP'][1]:.2f}"})
    print(as_text(rows, {key: (key, "") for key in rows[0]}))
    print(f"\nWrong blocks of {given.blocks}. A count n has a standard error of at most √n.")


if __name__ == "__main__":
    main()
