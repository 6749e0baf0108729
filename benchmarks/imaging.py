"""The image network beside total variation (TV) at its best weight, on nine instruments.

The folder holds set11/ and brain/, with the test images of Zhang and Ghanem's ISTA-Net (2018).
--scanner names an .npz file with a head's fully sampled `kspace` (coils, rows, columns), which is
centred, its coil `maps`, and a `mask`. None of these has a licence, so they are not shipped.
"""

import argparse
import math
import time
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor
from torch.nn import functional as F

from unfolded_vamp import (
    Convolution,
    Downsampling,
    MaskedPixels,
    MultiCoil,
    Operator,
    Radon,
    UnfoldedVAMP,
    load_checkpoint,
    recover,
)
from unfolded_vamp.experiments.scores import Row, as_text, mean_and_stderr
from unfolded_vamp.imaging.files.images import grey_levels, image_files, read_image
from unfolded_vamp.imaging.task.crops import smooth_field
from unfolded_vamp.imaging.task.problems import psnr
from unfolded_vamp.imaging.task.random_operators import (
    coil_maps,
    first_share,
    motion_kernel,
    within,
)
from unfolded_vamp.imaging.task.report import images_figure
from unfolded_vamp.imaging.task.total_variation import total_variation
from unfolded_vamp.storage.atomic import write_figure
from unfolded_vamp.storage.checkpoint import locate

T = TypeVar("T")

_SCANNER_NOISE = 1.5e-4  # the variance in the background of that head's coil images
_TIME_TARGET = 0.4  # for CT and MRI
_COLUMNS = {
    "problem": ("name", ""),
    "TV": ("tv", ".2f"),
    "ours": ("psnr", ".2f"),
    "lead in dB": lambda row: f"{row['lead']:.2f}" + f" ± {row['stderr']:.2f}" * (row["count"] > 1),
    "target": ("target", "g"),
    "noise estimated": ("blind", ".2f"),
    "warned": ("warned", ""),
    "s/image": ("seconds", ".2f"),
    "over TV's time": ("ratio", ".2f"),
}


class Problem(NamedTuple):
    """Images x (S, N) from 0 to 1, their measurements, and the lead over TV that we aim for."""

    name: str
    A: Operator
    x: Tensor
    y: Tensor
    noise_var: float
    target: float


def simulated(folder: Path, side: int, count: int | None = None) -> Iterator[Problem]:
    """Cameras see the middle of each photograph, and scanners each whole scan."""
    sides = (side, side)
    photographs, scans = (
        [torch.from_numpy(grey_levels(read_image(path))) for path in image_files(folder / name)]
        for name in ("set11", "brain")
    )
    middles = torch.stack([_middle(image, side) for image in photographs[:count]])
    shrunk = [
        F.interpolate(each[None, None], sides, mode="bicubic", antialias=True) for each in scans
    ]
    heads = torch.cat(shrunk[:count])[:, 0].clamp(0, 1)
    generator = torch.Generator().manual_seed(0)
    phases = smooth_field(heads.shape, side / 6, generator) + 0.5 * heads
    maps = coil_maps(sides, 8, generator)
    maps = maps / maps.norm(dim=0)

    def problem(name: str, A: Operator, x: Tensor, deviation: float, target: float) -> Problem:
        y = A.forward(x.flatten(1)).to(x.dtype)
        noise = deviation * torch.randn(y.shape, dtype=y.dtype, generator=generator)
        y = y + (noise * (y != 0) if y.is_complex() else noise)
        return Problem(name, A, x.flatten(1), y, deviation**2, target)

    yield problem("Gaussian blur", Convolution(sides, _gaussian(1.6)), middles, 0.01, 2)
    shake = within(motion_kernel(generator, 17), sides)
    yield problem("motion blur", Convolution(sides, shake), middles, 0.01, 2)
    yield problem("super-resolution x2", Downsampling(sides, 2, _gaussian(0.9)), middles, 0.005, 2)
    kept = torch.rand(sides, generator=generator) < 0.3
    yield problem("30% of the pixels", MaskedPixels(kept), middles, 0.002, 2)
    views = Radon(sides, torch.arange(30) * 6.0)
    yield problem("CT, 30 views", views, heads, 0.002 * math.sqrt(30 * side), 2)
    for acceleration, target in ((4, 3.5), (8, 1.5)):  # with a centre as wide as fastMRI's
        is_outside = torch.fft.fftfreq(side).abs() > 0.16 / acceleration
        lines = first_share(torch.rand(side, generator=generator) * is_outside, 1 / acceleration)
        name = f"MRI, 8 coils, {acceleration}x"
        yield problem(name, MultiCoil(maps, lines), torch.polar(heads, phases), 0.01, target)


def scanned(file: Path) -> Iterator[Problem]:
    """The truth combines the coils of the full scan, and so has noise of its own."""
    head = np.load(file)
    kspace, maps = (torch.from_numpy(head[name]).to(torch.complex64) for name in ("kspace", "maps"))
    x = MultiCoil(maps, torch.ones(maps.shape[1:]), centered=True).adjoint(kspace.view(1, -1))
    line = torch.arange(maps.shape[-1]) - maps.shape[-1] // 2
    masks = {
        "Poisson disc 8x": head["mask"],
        "every 4th line": (line % 4 == 0) | (line.abs() <= 10),
    }
    for name, mask in masks.items():
        A = MultiCoil(maps, mask, centered=True)
        yield Problem(f"scanner, {name}", A, x, (kspace * A.mask).view(1, -1), _SCANNER_NOISE, 1)


def scores(problem: Problem, estimate: Tensor) -> Tensor:
    """A scanner's image counts only where its coils see."""
    x = problem.x
    if not x.is_complex():
        return psnr(estimate, x)
    return psnr(estimate.abs() * (problem.A.column_norms() > 0), x.abs().clamp(0, 1))


def best_total_variation(problem: Problem) -> tuple[Tensor, float]:
    """The estimate and the seconds of one run. The truth picks the weight, in factors of two."""
    A, y, noise_var = problem.A, problem.y, problem.noise_var

    @cache
    def run(k: int) -> tuple[Tensor, float]:
        return _timed(partial(total_variation, A, y, noise_var, 8 * noise_var * 2.0**k))

    def score(k: int) -> float:
        return float(scores(problem, run(k)[0]).mean())

    k = 0
    while score(better := max((k - 1, k + 1), key=score)) > score(k) + 0.005:
        k = better
    return run(k)


def compared(problem: Problem, network: UnfoldedVAMP) -> tuple[Row, dict[str, Tensor]]:
    """The row of the table, and the estimates."""
    A, y = problem.A, problem.y
    theirs, their_seconds = best_total_variation(problem)
    with warnings.catch_warnings(action="ignore"):
        blind = recover(A, y, model=network)
        ours, seconds = _timed(partial(recover, A, y, problem.noise_var, model=network))
    own, tv = scores(problem, ours.x), scores(problem, theirs)
    row: Row = {"name": problem.name, "target": problem.target, "count": len(y)}
    row["lead"], row["stderr"] = mean_and_stderr((own - tv).numpy())
    row |= {"psnr": float(own.mean()), "tv": float(tv.mean())}
    row |= {"blind": float(scores(problem, blind.x).mean())}
    row |= {"warned": int((~(ours.converged & blind.converged)).sum())}
    row |= {"seconds": seconds / len(y), "ratio": seconds / their_seconds}
    return row, {"truth": problem.x, "total variation": theirs, "network": ours.x}


def _timed(call: Callable[[], T]) -> tuple[T, float]:
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def _middle(image: Tensor, side: int) -> Tensor:
    top, left = ((length - side) // 2 for length in image.shape)
    return image[top : top + side, left : left + side]


def _gaussian(width: float) -> Tensor:
    bell = (
        -((torch.arange(-math.ceil(4 * width), math.ceil(4 * width) + 1) / width) ** 2) / 2
    ).exp()
    return bell.outer(bell) / bell.sum() ** 2


def _draw(path: Path, results: list[tuple[Problem, dict[str, Tensor]]]) -> None:
    """The first image of each problem, with the problems side by side."""
    shown, titles = {}, []
    for problem, estimates in results:
        assert problem.A.image_shape is not None
        shown[problem.name] = [
            x[0].abs().view(problem.A.image_shape).numpy() for x in estimates.values()
        ]
        others = list(estimates.items())[1:]
        titles.append([problem.name, *(f"{k}, {scores(problem, x)[0]:.1f} dB" for k, x in others)])
    write_figure(path, images_figure(shown, list(zip(*titles, strict=True))))


def main(arguments: list[str] | None = None) -> list[Row]:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.imaging", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--scanner", type=Path, help="without it, its two problems are left out")
    parser.add_argument("--model", default="images", help="a checkpoint, or the shipped weights")
    parser.add_argument("--side", type=int, default=128, help="of the simulated images")
    parser.add_argument("--images", type=int, help="the most of each folder")
    parser.add_argument("--figure", type=Path, help="a file for the first image of four problems")
    given = parser.parse_args(arguments)

    network = load_checkpoint(locate(given.model))
    problems = list(simulated(given.folder, given.side, given.images))
    problems += scanned(given.scanner) if given.scanner else []
    torch.set_num_threads(1)
    with threadpool_limits(1):
        rows, estimates = zip(*(compared(problem, network) for problem in problems), strict=True)
    print(as_text(list(rows), _COLUMNS))
    print(f"\nPSNR in dB. Times are on one thread; the target for CT and MRI is {_TIME_TARGET}.")
    if given.figure:
        _draw(given.figure, [(problems[k], estimates[k]) for k in (1, 3, 4, 5)])
    return list(rows)


if __name__ == "__main__":
    main()
