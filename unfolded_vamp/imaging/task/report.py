"""Whole images, recovered by the network, by wavelets and by back-projection."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from skimage import metrics
from torch import Tensor
from torch.nn import functional as F

from unfolded_vamp.core.errors import InputError, RecoveryWarning
from unfolded_vamp.core.limits import check_memory
from unfolded_vamp.experiments.baselines.linear import back_projection
from unfolded_vamp.experiments.evaluation import Method, evaluate
from unfolded_vamp.experiments.random import stream_generator
from unfolded_vamp.experiments.report import EvaluationContext, Report
from unfolded_vamp.experiments.scores import Row, as_text, mean_and_stderr
from unfolded_vamp.imaging.files.images import grey_levels
from unfolded_vamp.imaging.operators.blocks import BlockMatrix
from unfolded_vamp.imaging.task.problems import ImageProblems, measured, psnr, resized
from unfolded_vamp.imaging.task.random_operators import random_fourier
from unfolded_vamp.imaging.wavelets.bases import Wavelet
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.operators.base import Operator
from unfolded_vamp.recovery.recover import recover

BLOCK = 33  # pixels on a side, as in ReconNet and ISTA-Net
_OWN = "your operator"
_BYTES_PER_PIXEL = 2000  # at least, for the wavelet baseline, which needs the most
_SSIM_WINDOW = 11  # with Gaussian weights of 1.5 pixels, as in Wang et al., 2004
_COLUMNS = {
    "operator": ("panel", ""),
    "method": ("name", ""),
    "PSNR in dB": lambda row: f"{row['psnr']:.2f} ± {row['psnr_stderr']:.2f}",
    "against learned": lambda row: (
        ""
        if row["name"] == "learned"
        else f"{row['difference']:+.2f} ± {row['difference_stderr']:.2f}"
    ),
    "SSIM": ("ssim", ".3f"),
    "warned": ("warned", ""),
    "s/image": ("seconds", ".2f"),
}

Solver = Callable[[Operator, Tensor, float], tuple[Tensor, bool]]  # gives x, and if it converged


def check_image_sizes(task: ImageProblems, context: EvaluationContext) -> None:
    """Read the images of the test now, so that a bad one stops a run before it starts."""
    for file, read in _tested(task, context).items():
        rows, columns = _middle(torch.from_numpy(read()[0]), context.settings.image_side).shape
        if min(rows, columns) < _SSIM_WINDOW:
            raise InputError(f"The image {file} is under {_SSIM_WINDOW} pixels wide: leave it out.")
        check_memory(
            f"Testing on {rows:,} x {columns:,} pixels of the image {file}",
            rows * columns * _BYTES_PER_PIXEL,
            "Test on the middle of each image, with evaluation.image_side=1024, or shrink it",
        )


def _tested(task: ImageProblems, context: EvaluationContext) -> dict[str, Callable[[], np.ndarray]]:
    return dict(list(task.images[context.settings.stream].items())[: context.settings.problems])


def image_report(task: ImageProblems, network: UnfoldedVAMP, context: EvaluationContext) -> Report:
    """Each image in grey, with its own operator and noise, which all methods share."""
    settings = context.settings
    images = _tested(task, context)
    kinds = list(product(task.data.test_operators, task.data.test_ratios))
    kinds = kinds if task.operator is None else [(_OWN, 0.0)]

    def cases() -> Iterator[Case]:
        for index, (file, read) in enumerate(images.items()):
            image = _test_image(task, torch.from_numpy(grey_levels(read())), context).to(
                context.device
            )
            generator = stream_generator(task.seed, settings.stream, index)
            for kind, ratio in kinds:
                labels = {
                    "image": file,
                    "panel": kind if task.operator else f"{kind} at {ratio:.0%}",
                }
                A = task.operator or _operator(kind, image, ratio, generator)
                yield Case.of(labels, image, A, task.data.test_snr_db, generator)

    count = len(images) * len(kinds)
    scores, shown = recovered(cases(), count, image_methods(network), context.progress)
    drawn: dict[str, Figure] = {}
    for index, file in enumerate(images):
        titles: dict[str, list[str]] = {}
        for row in (each for each in scores if each["image"] == file):
            title = f"{row['name']}, {row['psnr']:.1f} dB"
            titles.setdefault(row["panel"], [row["panel"]]).append(title)
        own = shown[index * len(kinds) : (index + 1) * len(kinds)]
        name = f"{index + 1:03}_{file.rpartition('.')[0].replace('/', '_')}"
        pictures = {key: [each[key] for each in own] for key in own[0]}
        drawn[name] = images_figure(pictures, list(titles.values()))
    rows = summarised(scores)
    text = f"{as_text(rows, _COLUMNS)}\n\nMeans of {len(images)} images, ± 1 standard error."
    return Report(rows, text, drawn, {"images": scores})


def _test_image(task: ImageProblems, image: Tensor, context: EvaluationContext) -> Tensor:
    """In the size of the user's operator, if there is one."""
    if task.operator is None:
        return _middle(image, context.settings.image_side)
    assert task.operator.image_shape is not None
    sides = task.operator.image_shape[-2:]
    image = image if task.data.whole_images else _middle(image, max(sides))
    return resized(image[None], sides, False)[0]


def image_methods(network: UnfoldedVAMP) -> dict[str, Solver]:
    def projected(A: Operator, y: Tensor, noise_var: float) -> tuple[Tensor, bool]:
        return back_projection(A, y, noise_var).real, True

    def wavelets(A: Operator, y: Tensor, noise_var: float) -> tuple[Tensor, bool]:
        assert A.image_shape is not None
        if len(A.image_shape) > 2 and A.image_shape[0] > 1:  # a basis is for one channel
            return projected(A, y, noise_var)[0], False
        result = recover(A, y, noise_var, basis=Wavelet(A.image_shape[-2:], "db2"), real=True)
        return result.x, bool(result.converged)

    def learned(A: Operator, y: Tensor, noise_var: float) -> tuple[Tensor, bool]:
        result = recover(A, y, noise_var, model=network)
        return result.x, bool(result.converged)

    return {"back-projection": projected, "wavelets": wavelets, "learned": learned}


class Case(NamedTuple):
    """An image, and its measurements. `labels` go into its rows."""

    labels: Row
    image: Tensor
    A: Operator
    y: Tensor
    noise_var: float

    @classmethod
    def of(
        cls,
        labels: Row,
        image: Tensor,
        A: Operator,
        snr_db: float | None,
        generator: torch.Generator,
    ) -> "Case":
        """The image is padded with zeros to the shape of A."""
        assert A.image_shape is not None
        rows, columns = image.shape
        padded = F.pad(image, (0, A.image_shape[-1] - columns, 0, A.image_shape[-2] - rows))
        x = padded.expand(A.image_shape).flatten()
        return cls(labels, image, A, *measured(A, x, snr_db, generator))


def recovered(
    cases: Iterator[Case], count: int, solvers: dict[str, Solver], progress: bool = False
) -> tuple[list[Row], list[dict[str, np.ndarray]]]:
    """A row for each case and solver; and for each case, the truth and the estimates by name."""
    labels: list[Row] = []
    shown: list[dict[str, np.ndarray]] = []

    def draw(_: int) -> Case:
        case = next(cases)
        labels.append(case.labels)
        shown.append({"truth": case.image.numpy(force=True)})
        return case

    def run(solve: Solver, case: Case) -> tuple[Tensor, bool]:
        with warnings.catch_warnings(action="ignore", category=RecoveryWarning):
            return solve(case.A, case.y, case.noise_var)

    def score(name: str, result: tuple[Tensor, bool], case: Case) -> list[float]:
        (x, converged), (rows, columns) = result, case.image.shape
        assert case.A.image_shape is not None
        grey = (x.abs() if x.is_complex() else x).view(-1, *case.A.image_shape[-2:]).mean(0)
        estimate = grey[:rows, :columns].clamp(0, 1).to(case.image)
        shown[-1][name] = estimate.numpy(force=True)
        ssim = metrics.structural_similarity(
            shown[-1][name], shown[-1]["truth"], data_range=1, gaussian_weights=True,
            use_sample_covariance=False,
        )  # fmt: skip
        return [float(psnr(estimate.flatten(), case.image.flatten())), float(ssim), not converged]

    methods = {n: Method(partial(run, each), partial(score, n)) for n, each in solvers.items()}
    scores = evaluate(methods, draw, count, 1, label="images", progress=progress)
    rows = []
    for k, own in enumerate(labels):
        for name, (values, seconds) in scores.items():
            peak, ssim, warned = values[:, k].tolist()
            row = {"name": name, "psnr": peak, "ssim": ssim, "warned": bool(warned)}
            rows.append(own | row | {"seconds": float(seconds[k])})
    return rows, shown


def summarised(scores: list[Row]) -> list[Row]:
    """A row for each panel and method, with its paired difference to the network."""

    def column(panel: str, name: str, key: str) -> np.ndarray:
        return np.array(
            [row[key] for row in scores if (row["panel"], row["name"]) == (panel, name)]
        )

    rows = []
    for panel, name in dict.fromkeys((row["panel"], row["name"]) for row in scores):
        own = column(panel, name, "psnr")
        row: Row = {"panel": panel, "name": name, "images": len(own)}
        row["psnr"], row["psnr_stderr"] = mean_and_stderr(own)
        row["difference"], row["difference_stderr"] = mean_and_stderr(
            own - column(panel, "learned", "psnr")
        )
        row |= {key: float(column(panel, name, key).mean()) for key in ("ssim", "seconds")}
        rows.append(row | {"warned": int(column(panel, name, "warned").sum())})
    return rows


def _middle(image: Tensor, side: int | None) -> Tensor:
    top, left = (max(0, length - (side or length)) // 2 for length in image.shape)
    return image[top:, left:][:side, :side]


def _operator(kind: str, image: Tensor, ratio: float, generator: torch.Generator) -> Operator:
    rows, columns = image.shape
    if kind == "fourier":
        return random_fourier((rows, columns), ratio, generator)
    gaussian = torch.randn(BLOCK**2, max(1, round(ratio * BLOCK**2)), generator=generator)
    Phi = torch.linalg.qr(gaussian).Q.T  # orthonormal rows, which make Aᵀ y a projection
    return BlockMatrix(Phi, (rows + -rows % BLOCK, columns + -columns % BLOCK))


def images_figure(
    shown: Mapping[str, Sequence[np.ndarray] | np.ndarray], titles: Sequence[Sequence[str]] = ()
) -> Figure:
    """A column for each name, of grey images from 0 to 1. `titles` has a row for each image."""
    count = len(next(iter(shown.values())))
    figure = Figure(figsize=(2.4 * len(shown), 2.55 * count), layout="constrained")
    grid = figure.subplots(count, len(shown), squeeze=False)
    for column, (name, part) in enumerate(shown.items()):
        for row, image in enumerate(part):
            grid[row, column].imshow(image, cmap="gray", vmin=0, vmax=1)
            grid[row, column].set_title(titles[row][column] if titles else name, size="small")
            grid[row, column].set_axis_off()
    return figure
