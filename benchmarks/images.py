"""The two tests of Zhang and Ghanem's ISTA-Net paper (2018), on a folder with their files.

The folder holds set11/ and brain/ with the images, and sampling.npz with the block matrices phi_10
and phi_25 and the uncentred Fourier mask mask_20. They have no licence, so they are not shipped.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from unfolded_vamp import BlockMatrix, MaskedFourier, Operator, VAMPLayer, load_checkpoint
from unfolded_vamp.experiments.scores import Row, as_text
from unfolded_vamp.imaging.files.images import grey_levels, image_files, read_image
from unfolded_vamp.imaging.task.report import BLOCK, Case, image_methods, recovered, summarised
from unfolded_vamp.network.estimators import Estimators
from unfolded_vamp.network.state import State, Step
from unfolded_vamp.storage.checkpoint import locate

# Each test's folder and matrix, our target, and ISTA-Net+ with its authors' weights on these files.
TESTS = {
    "Set11 at 25%": ("set11", "phi_25", 33.0, 32.44),
    "Set11 at 10%": ("set11", "phi_10", 28.0, 26.49),
    "Brain scans at 20%": ("brain", "mask_20", 38.0, 39.13),
}
_TIME_TARGET = 0.17
_COLUMNS = {
    "test": ("panel", ""),
    "method": ("name", ""),
    "PSNR in dB": lambda row: f"{row['psnr']:.2f} ± {row['psnr_stderr']:.2f}",
    "against learned": lambda row: f"{row['difference']:+.2f} ± {row['difference_stderr']:.2f}",
    "SSIM": ("ssim", ".3f"),
    "warned": ("warned", ""),
    "target": lambda row: str(TESTS[row["panel"]][2]) * (row["name"] == "learned"),
    "ISTA-Net+, as a reference": lambda row: (
        str(TESTS[row["panel"]][3]) * (row["name"] == "learned")
    ),
}


class WithoutOnsager(VAMPLayer):
    """For `model.own_layer`: the denoiser gets the linear estimate itself, as in unfolded ISTA."""

    def forward(
        self, state: State, estimators: Estimators, d: Tensor | None = None, e: Tensor | None = None
    ) -> Step:
        estimators = estimators.given(state)
        channel = self.estimate(state, estimators, self.e).clipped()
        without_onsager = estimators.given(replace(state, to_linear=channel))
        posterior = self.denoise(channel, without_onsager)
        memory = without_onsager.memory_after(posterior)
        return Step(State(memory.extrinsic, channel, None, memory), posterior, channel, channel)


def operator(matrix: np.ndarray, image: Tensor) -> Operator:
    if matrix.shape == image.shape:
        return MaskedFourier(matrix)
    return BlockMatrix(matrix, [side + -side % BLOCK for side in image.shape])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.images", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--model", default="images", help="a checkpoint, or the shipped weights")
    given = parser.parse_args()

    methods = image_methods(load_checkpoint(locate(given.model)))
    sampling = np.load(given.folder / "sampling.npz")
    scores: list[Row] = []
    ratios = []
    torch.set_num_threads(1)
    with threadpool_limits(1):
        for panel, (folder, key, *_) in TESTS.items():
            for path in image_files(given.folder / folder):
                image = torch.from_numpy(grey_levels(read_image(path)))
                A = operator(sampling[key], image)
                case = Case.of({"panel": panel}, image, A, None, torch.Generator())
                rows = {row["name"]: row for row in recovered(iter([case]), 1, methods)[0]}
                scores += rows.values()
                if key == "phi_25" and image.shape == (256, 256):
                    ratios.append((rows["learned"]["seconds"], rows["wavelets"]["seconds"]))
    print(as_text(summarised(scores), _COLUMNS))
    if ratios:
        ours, theirs = np.array(ratios).T
        print(
            f"\nA 256 x 256 image at 25% takes {np.median(ours):.2f} s on one thread: "
            f"{np.median(ours / theirs):.2f} of the wavelets' time. The target is {_TIME_TARGET}."
        )


if __name__ == "__main__":
    main()
