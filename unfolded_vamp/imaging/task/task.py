"""The task `images`: y = A x + n for an image x, flattened to N pixels from 0 to 1.

A is one of the random instruments of instruments.py, or the user's own operator. The metric is the
peak signal-to-noise ratio,

    PSNR = −10 log10(‖x̂ − x‖² / N).    (1)

problems.py draws the training crops, and report.py tests whole images beside the baselines.
"""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from matplotlib.figure import Figure
from torch import Tensor

from unfolded_vamp.core.checks import check_choice, check_count, settings_from
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.experiments.report import EvaluationContext, Report
from unfolded_vamp.experiments.task import Pair, TaskRequest, path_of
from unfolded_vamp.imaging.files.instruments import CAMERAS, KINDS, MOST_FACTOR, read_operator
from unfolded_vamp.imaging.files.photographs import SPLITS, bundled_photographs, folder_images
from unfolded_vamp.imaging.network.base import TrainedImagePrior
from unfolded_vamp.imaging.network.prior import ImagePrior
from unfolded_vamp.imaging.task.instruments import ImageSettings
from unfolded_vamp.imaging.task.problems import ImageProblems
from unfolded_vamp.imaging.task.report import check_image_sizes, image_report, images_figure
from unfolded_vamp.migrations.configs import as_it_ran
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.operators.base import Operator
from unfolded_vamp.operators.convert import as_operator
from unfolded_vamp.operators.foreign import is_physics
from unfolded_vamp.priors.base import Prior

_SHOWN = 4  # validation crops
_NEEDS_PRIOR = "data=images needs an ImagePrior: use model=images or ckpt=images."


class ImageTask(ImageProblems):
    name = "images"
    metric = "psnr"
    batch_size = 2
    held_out = 128
    starts_pretrained = True
    averages_decibels = True  # as the PSNR does. One hard instrument would rule the mean NMSE

    @property
    def prior(self) -> Prior:  # type: ignore[override]
        raise InputError("data=images needs a denoiser of images: add model=images.")

    def check_network(self, network: UnfoldedVAMP) -> None:
        if not isinstance(network.prior, TrainedImagePrior):
            raise InputError(_NEEDS_PRIOR)

    def for_network(self, prior: Prior, trains_A: bool) -> "ImageTask":
        """An ImageDenoiser knows only real images, and trains on compressed sensing alone."""
        if isinstance(prior, ImagePrior):
            return self
        other = copy.copy(self)
        other.data = replace(self.data, instruments={"compressed": 1.0})
        return other

    def check_evaluation(self, network: UnfoldedVAMP, context: EvaluationContext) -> None:
        super().check_evaluation(network, context)
        check_image_sizes(self, context)

    def training_signals(self) -> Tensor:
        raise InputError(_NEEDS_PRIOR)

    def start(self, network: UnfoldedVAMP, context: EvaluationContext) -> Pair:
        return 0.7, 1.0

    def figures(self, shown: Mapping[str, Tensor]) -> dict[str, Figure]:
        side = math.isqrt(shown["truth"].shape[-1])
        shape = (1, *((self.operator and self.operator.image_shape) or (side, side)))[-3:]
        crops = {name: part[:: self.batch_size][:_SHOWN].abs() for name, part in shown.items()}
        greys = {name: part.view(-1, *shape).mean(1).numpy() for name, part in crops.items()}
        return {"images": images_figure(greys)}

    def report(self, network: UnfoldedVAMP, context: EvaluationContext) -> Report:
        return image_report(self, network, context) if context.is_first else Report([], "", {})


def requested(request: TaskRequest) -> ImageTask:
    split = request.config["data"]["split"] = _split(request)
    data = {key: value for key, value in request.data().items() if key != "split"}
    folder, scan_folder = (path_of(data.pop(key, None)) for key in ("folder", "scans"))
    described = [data.pop(key, None) for key in ("operator", "operator_file", "factor")]
    if data.get("whole_images") is None:
        data["whole_images"] = described[0] not in CAMERAS
    settings = settings_from(ImageSettings, "data", data)
    operator = _own_operator(request, settings.crop, *described)
    if folder is None:
        images = bundled_photographs()
    else:
        images = folder_images(folder, request.splits("folder"), split)
    scans = (
        None if scan_folder is None else folder_images(scan_folder, request.splits("scans"), split)
    )
    task = ImageTask(settings, request.config["seed"], images, scans, operator)
    if request.trains:
        task.check(("train", "validation"))
    return task


def _own_operator(
    request: TaskRequest, side: int, kind: Any, file: Any, factor: Any
) -> Operator | None:
    """From a kind and its file, or from a `_target_` that builds it."""
    if isinstance(kind, Mapping):
        A = request.instantiated(kind)
        A = as_operator(A, (1, side, side) if is_physics(A) else None)
        if A.image_shape is None or len(A.image_shape) < 2 or len(A.shape) != 2:
            raise InputError("data.operator must know its image_shape, as (rows, columns).")
        return A
    if kind is None and file is None:
        return None
    check_choice("data.operator", kind, KINDS)
    if file is None:
        raise InputError(
            f"data.operator={kind} needs data.operator_file: its mask, kernel, angles or k-space."
        )
    factor = None if factor is None else check_count("data.factor", factor, at_most=MOST_FACTOR)
    return read_operator(kind, str(file), (side - side % (factor or 1),) * 2, factor)


def _split(request: TaskRequest) -> str:
    """A resumed run, or a network trained on this folder, keeps its split unless asked not to."""
    data = request.config["data"]
    split = data.get("split", "subject") if request.sets("data.split") else "subject"
    is_same = any(data.get(key) and request.was_trained_on(key) for key in ("folder", "scans"))
    is_resumed = request.config.get("resume") is not None and bool(request.trained_data())
    if (is_same or is_resumed) and "data.split" not in request.typed:
        split = as_it_ran(request.record["config"])["data"]["split"]
    check_choice("data.split", split, SPLITS)
    return str(split)
