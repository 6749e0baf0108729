"""How often the squared error of an image is within a factor of 3 of its stated variance.

The instruments are the random ones of the training. The folder is what benchmarks.training_images
writes, of which only the validation images are used. Results with a warning are counted too.
"""

import argparse
import warnings
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import OmegaConf
from skimage.restoration import denoise_tv_chambolle
from torch import Tensor

from benchmarks.imaging import error_over_variance
from unfolded_vamp import PlugAndPlay, Wavelet, load_checkpoint, recover
from unfolded_vamp.experiments.scores import Row, as_text
from unfolded_vamp.imaging.files.photographs import folder_images
from unfolded_vamp.imaging.task.instruments import ImageSettings
from unfolded_vamp.imaging.task.task import ImageTask
from unfolded_vamp.storage.checkpoint import locate

_CONFIG = Path(__file__).parents[1] / "conf" / "data" / "images.yaml"
_MAX_ITER = 40  # which bounds the time of the few runs that never converge
_COLUMNS = {
    "solver": ("name", ""),
    "problems": ("count", ""),
    "within 1/3 to 3": lambda row: f"{row['within']:.0%} ± {row['stderr']:.0%}",
    "error / variance: 2.5%": ("low", ".2f"),
    "median": ("median", ".2f"),
    "97.5%": ("high", ".2f"),
}


def total_variation(images: Tensor, sigma: float) -> np.ndarray:
    return np.stack([denoise_tv_chambolle(each, sigma, channel_axis=0) for each in images.numpy()])


def scored(name: str, task: ImageTask, count: int, **solver: Any) -> Row:
    """Every other problem is told its noise."""
    generator = torch.Generator().manual_seed(0)
    ratios = []
    for k in range(count):
        batch = task.batch("validation", 1, generator)
        A, noise_var = batch["A"], float(torch.as_tensor(batch["noise_var"]).mean())
        told = noise_var if k % 2 and noise_var else None
        settings = solver or {"basis": Wavelet(A.image_shape)}
        with warnings.catch_warnings(action="ignore"):
            result = recover(A, batch["y"], told, max_iter=_MAX_ITER, progress=False, **settings)
        ratios.append(error_over_variance(A, batch["y"], batch["x"], result))
    within = float(np.mean([1 / 3 < ratio < 3 for ratio in ratios]))
    row = dict(
        zip(("low", "median", "high"), np.quantile(ratios, [0.025, 0.5, 0.975]), strict=True)
    )
    stderr = (within * (1 - within) / count) ** 0.5
    return row | {"name": name, "count": count, "within": within, "stderr": stderr}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.variances", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--model", default="images", help="a checkpoint, or the shipped weights")
    parser.add_argument("--problems", type=int, default=400, help="for the network")
    parser.add_argument("--untrained", type=int, default=60, help="problems for the other solvers")
    given = parser.parse_args()

    config: Any = OmegaConf.to_container(OmegaConf.load(_CONFIG))
    data: Any = {field.name: config[field.name] for field in fields(ImageSettings)}
    images, scans = (folder_images(given.folder / name, True) for name in ("photographs", "scans"))

    def task(side: int) -> ImageTask:
        settings = ImageSettings(**data | {"crop": side, "whole_images": False})
        return ImageTask(settings, 0, images, scans)

    network = load_checkpoint(locate(given.model))
    rows = [scored("network", task(96), given.problems, model=network)]
    if given.untrained:  # on smaller images, since they take ten times as long
        rows += [scored("wavelets", task(48), given.untrained)]
        rows += [scored("TV", task(48), given.untrained, prior=PlugAndPlay(total_variation))]
    print(as_text(rows, _COLUMNS))


if __name__ == "__main__":
    main()
