"""The image network beside total variation (TV) at its best weight, on nine instruments.

The folder holds set11/ and brain/, with the test images of Zhang and Ghanem's ISTA-Net (2018).
--scanner names an .npz file with a head's fully sampled `kspace` (coils, rows, columns), which is
centred, its coil `maps`, and a `mask`. None of these has a licence, so they are not shipped.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import TypeVar

import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from benchmarks.imaging_problems import Problem, scanned, simulated
from unfolded_vamp import (
    Operator,
    Recovery,
    UnfoldedVAMP,
    load_checkpoint,
    recover,
)
from unfolded_vamp.core.tensors import cropped, power
from unfolded_vamp.experiments.scores import Row, as_text, mean_and_stderr
from unfolded_vamp.imaging.task.problems import psnr
from unfolded_vamp.imaging.task.report import images_figure
from unfolded_vamp.imaging.task.total_variation import total_variation
from unfolded_vamp.storage.atomic import write_figure
from unfolded_vamp.storage.checkpoint import locate

T = TypeVar("T")

_TIME_TARGET = 0.4  # for CT and MRI
_COLUMNS = {
    "problem": ("name", ""),
    "TV": ("tv", ".2f"),
    "ours": ("psnr", ".2f"),
    "lead in dB": lambda row: f"{row['lead']:.2f}" + f" ± {row['stderr']:.2f}" * (row["count"] > 1),
    "target": ("target", "g"),
    "noise estimated": ("blind", ".2f"),
    "error / variance": ("honesty", ".2f"),
    "warned": ("warned", ""),
    "s/image": ("seconds", ".2f"),
    "over TV's time": ("ratio", ".2f"),
}


def scores(problem: Problem, estimate: Tensor) -> Tensor:
    """A scanner's image counts only where its coils see."""
    x = problem.x
    if not x.is_complex():
        return psnr(estimate, x)
    return psnr(estimate.abs() * (problem.A.column_norms() > 0), x.abs().clamp(0, 1))


def error_over_variance(A: Operator, y: Tensor, x: Tensor, result: Recovery) -> float:
    """For images x (S, N). Those of a scanner count only where its coils see."""
    is_seen = A.column_norms() > 0 if y.is_complex() else slice(None)
    return float(power(result.x - x)[:, is_seen].mean() / result.variance[:, is_seen].mean())


def best_total_variation(problem: Problem) -> tuple[Tensor, float]:
    """The estimate and the seconds of one run. The truth picks the weight, in factors of two."""
    y, noise_var = problem.y, problem.noise_var
    A, frame = problem.A.scene() or (problem.A, ())  # it also gets what lies past the border

    @cache
    def run(k: int) -> tuple[Tensor, float]:
        x, seconds = _timed(partial(total_variation, A, y, noise_var, 8 * noise_var * 2.0**k))
        return cropped(x.unflatten(-1, A.image_shape), frame).flatten(1), seconds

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
    row |= {"honesty": error_over_variance(A, y, problem.x, ours)}
    row |= {"warned": int((~(ours.converged & blind.converged)).sum())}
    row |= {"seconds": seconds / len(y), "ratio": seconds / their_seconds}
    return row, {"truth": problem.x, "total variation": theirs, "network": ours.x}


def _timed(call: Callable[[], T]) -> tuple[T, float]:
    start = time.perf_counter()
    return call(), time.perf_counter() - start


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
    parser.add_argument("--seed", type=int, default=0, help="of the operators and the noise")
    given = parser.parse_args(arguments)

    network = load_checkpoint(locate(given.model))
    problems = list(simulated(given.folder, given.side, given.images, given.seed))
    problems += scanned(given.scanner) if given.scanner else []
    torch.set_num_threads(1)
    with threadpool_limits(1):
        rows, estimates = zip(*(compared(problem, network) for problem in problems), strict=True)
    print(as_text(list(rows), _COLUMNS))
    print("\nThe target for the error over the variance is 1/3 to 3.")
    print(f"PSNR in dB. Times are on one thread; the target for CT and MRI is {_TIME_TARGET}.")
    if given.figure:
        _draw(given.figure, [(problems[k], estimates[k]) for k in (1, 3, 4, 5)])
    return list(rows)


if __name__ == "__main__":
    main()
