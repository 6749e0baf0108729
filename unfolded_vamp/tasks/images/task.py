"""The task `images`: y = A x + n for a photograph x, flattened to N pixels from 0 to 1.

A is a random block matrix, as in Zhang and Ghanem's ISTA-Net (2018), or a Fourier mask. The metric
is the peak signal-to-noise ratio,

    PSNR = −10 log10(‖x̂ − x‖² / N).    (1)

problems.py draws the training crops, and report.py tests whole images beside the baselines.
"""

import math
from collections.abc import Mapping

from matplotlib.figure import Figure
from torch import Tensor

from unfolded_vamp.core.checks import check_choice, settings_from
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.files.photographs import SPLITS, bundled_photographs, folder_images
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.tasks.base import Pair
from unfolded_vamp.tasks.images import figures
from unfolded_vamp.tasks.images.problems import ImageProblems, ImageSettings
from unfolded_vamp.tasks.images.report import check_image_sizes, image_report
from unfolded_vamp.tasks.report import Bench, Report
from unfolded_vamp.tasks.request import Request, path_of

_SHOWN = 4  # validation crops


class ImageTask(ImageProblems):
    name = "images"
    metric = "psnr"
    batch_size = 2
    held_out = 128

    @property
    def prior(self) -> Prior:  # type: ignore[override]
        raise InputError("data=images needs a denoiser of images: add model=images.")

    def check_network(self, network: UnfoldedVAMP) -> None:
        if not network.prior.has_own_checks:
            raise InputError("data=images needs an ImageDenoiser: use model=images or ckpt=images.")

    def check_bench(self, network: UnfoldedVAMP, bench: Bench) -> None:
        super().check_bench(network, bench)
        check_image_sizes(self, bench)

    def training_signals(self) -> Tensor:
        raise InputError("data=images needs an ImageDenoiser: use model=images or ckpt=images.")

    def start(self, network: UnfoldedVAMP, bench: Bench) -> Pair:
        return 0.7, 1.0

    def figures(self, shown: Mapping[str, Tensor]) -> dict[str, Figure]:
        side = math.isqrt(shown["truth"].shape[-1])
        crops = {name: part[:: self.batch_size][:_SHOWN] for name, part in shown.items()}
        squares = {name: part.view(-1, side, side).numpy() for name, part in crops.items()}
        return {"images": figures.images(squares)}

    def report(self, network: UnfoldedVAMP, bench: Bench) -> Report:
        return image_report(self, network, bench) if bench.is_first else Report([], "", {})


def requested(request: Request) -> ImageTask:
    split = request.config["data"]["split"] = _split(request)
    data = {key: value for key, value in request.data().items() if key != "split"}
    folder = path_of(data.pop("folder"))
    settings = settings_from(ImageSettings, "data", data)
    if folder is None:
        images = bundled_photographs()
    else:
        images = folder_images(folder, request.splits("folder"), split)
    task = ImageTask(settings, request.config["seed"], images)
    if request.trains:
        task.check(("train", "validation"))
    return task


def _split(request: Request) -> str:
    """A network that was trained on this folder keeps its split, unless another is asked for."""
    data = request.config["data"]
    split = data.get("split", "name")
    if data["folder"] and request.was_trained_on("folder") and "data.split" not in request.typed:
        split = request.trained_data().get("split", "order")
    check_choice("data.split", split, SPLITS)
    return str(split)
