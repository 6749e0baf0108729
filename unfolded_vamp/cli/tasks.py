"""From settings to a task: `data=images`."""

from pathlib import Path
from typing import Any

from unfolded_vamp.cli.config import Config, build
from unfolded_vamp.core.checks import check_choice
from unfolded_vamp.files.photographs import bundled_photographs, folder_images
from unfolded_vamp.problems.images import ImageSettings, ImageTask
from unfolded_vamp.problems.task import Task


def build_task(config: Config, trained_on: dict[str, Any]) -> Task:
    """The configured task. `trained_on` is the data section of the network's own training."""
    data = dict(config["data"])
    check_choice("data.task", data.pop("task"), ("images",))
    return _images(config, data, trained_on)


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


def _path(name: Any) -> Path | None:
    return None if name is None else Path(str(name)).expanduser().resolve()
