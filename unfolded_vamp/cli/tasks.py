"""From settings to a task: `data=images` or `data=mimo`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.cli.config import Config, build
from unfolded_vamp.core.checks import check_choice
from unfolded_vamp.core.conversion import single_precision
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.files.arrays import MATRIX_NAMES, ArrayFile
from unfolded_vamp.files.photographs import bundled_photographs, folder_images
from unfolded_vamp.problems.images import ImageSettings, ImageTask
from unfolded_vamp.problems.mimo import MimoSettings, MimoTask
from unfolded_vamp.problems.source import split_examples
from unfolded_vamp.problems.task import Task


def build_task(config: Config, trained_on: dict[str, Any]) -> Task:
    """The configured task. `trained_on` is the data section of the network's own training."""
    data = dict(config["data"])
    builders: dict[str, Callable[..., Task]] = {"images": _images, "mimo": _mimo}
    check_choice("data.task", name := data.pop("task"), builders)
    return builders[name](config, data, trained_on)


def _images(config: Config, data: dict[str, Any], trained_on: dict[str, Any]) -> ImageTask:
    trains = config.command == "train"
    folder = _path(data.pop("folder"))
    settings = build(ImageSettings, "data", data)
    if folder is None:
        images = bundled_photographs()
    else:
        images = folder_images(folder, split=trains or folder == _path(trained_on.get("folder")))
    task = ImageTask(settings, config["seed"], images)
    task.check(("train", "validation", "test") if trains else ("test",))
    return task


def _mimo(config: Config, data: dict[str, Any], trained_on: dict[str, Any]) -> MimoTask:
    file = data.pop("channels")
    channels = {}
    if file is not None:
        H = _channels(str(file))
        for key, side in zip(("receivers", "transmitters"), H.shape[1:], strict=True):
            if f"data.{key}" in config.touched and data[key] != side:
                raise InputError(f"data.{key}={data[key]} does not fit {file}, where it is {side}.")
            config["data"][key] = data[key] = side
        channels = dict.fromkeys(("train", "validation", "test"), H)
        if config.command == "train" or _path(file) == _path(trained_on.get("channels")):
            channels = split_examples(H.flatten(1), "channels", "data.channels")
            channels = {stream: part.view(-1, *H.shape[1:]) for stream, part in channels.items()}
    return MimoTask(build(MimoSettings, "data", data), config["seed"], channels)


def _channels(file: str) -> Tensor:
    values = ArrayFile(file).read(MATRIX_NAMES)
    if values.ndim != 3 or not values.size:
        raise InputError(
            f"The channels in {file} have the shape {values.shape}: give (count, receivers, "
            "transmitters)."
        )
    if len(values) < values.shape[2]:
        raise InputError(
            f"{file} holds {len(values)} channels for {values.shape[2]:,} transmitters. If the "
            "last axis counts the channels, as is usual in MATLAB, move it to the front."
        )
    return single_precision(values, "data.channels").to(torch.complex64)


def _path(name: Any) -> Path | None:
    return None if name is None else Path(str(name)).expanduser().resolve()
