"""Put the Trainer together, and run it."""

import inspect
import logging
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelSummary, ProgressBar
from lightning.pytorch.plugins import CheckpointIO
from lightning.pytorch.plugins.environments import SLURMEnvironment

from unfolded_vamp.cli.outputs import EventLogger, FigureLogger, StepBar
from unfolded_vamp.core.checks import check_choice, check_count, check_keys, check_number
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.experiments.task import Task
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.training.data import TaskDataModule
from unfolded_vamp.training.module import VAMPModule
from unfolded_vamp.training.saving import AtomicCheckpointIO, Checkpoints

_PRECISIONS = (32, "32", "32-true", 64, "64", "64-true", "bf16-mixed")
# Unlike Lightning's. The whole sanity check lets the untrained start compete for best.ckpt.
_DEFAULTS: dict[str, Any] = {"num_sanity_val_steps": -1, "enable_model_summary": False}


def quieten_lightning() -> None:
    """Its tips and hints are about data loaders and hardware that do not apply here."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="lightning")


def check_trainer(arguments: dict[str, Any]) -> None:
    """Raise if these arguments of Lightning's Trainer cannot work here."""
    check_keys("trainer", arguments, inspect.signature(Trainer).parameters)
    check_choice("trainer.precision", arguments.get("precision", 32), _PRECISIONS)
    strategy = str(arguments["strategy"])
    if strategy != "auto" and (
        not strategy.startswith("ddp") or "spawn" in strategy or "fork" in strategy
    ):
        raise InputError(f"trainer.strategy={strategy} is not supported: use auto or ddp.")
    check_count("trainer.max_steps", arguments["max_steps"], -1)
    check_count("trainer.log_every_n_steps", arguments["log_every_n_steps"])
    if not arguments.get("limit_train_batches"):  # an endless epoch has no fractions
        check_count("trainer.val_check_interval", arguments["val_check_interval"])
    check_number("trainer.gradient_clip_val", arguments.get("gradient_clip_val") or 0, at_least=0)
    changes: dict[str, Any] = {key: listed(arguments.get(key)) for key in ("callbacks", "plugins")}
    changes["logger"] = False
    try:
        Trainer(**_DEFAULTS | arguments | changes)
    except (ValueError, TypeError) as error:  # Lightning's own checks
        raise InputError(f"Lightning refuses the trainer.* settings: {error}") from error


def listed(value: Any) -> list[Any]:
    """One object, a list of them, or Hydra users' dict of named ones."""
    if isinstance(value, Mapping):
        return list(value.values())
    return list(value) if isinstance(value, list | tuple) else [] if value is None else [value]


def build_trainer(
    folder: Path, arguments: dict[str, Any], config: dict[str, Any], checkpoints: Checkpoints
) -> Trainer:
    """A Trainer that writes into `folder`, and shows `config` as its hyperparameters."""
    arguments = _DEFAULTS | {"default_root_dir": folder} | arguments
    own = listed(arguments.get("callbacks"))
    callbacks: list[Callback] = [FigureLogger(config), checkpoints, *own]
    if arguments.get("enable_progress_bar", True) and not _any_of(own, ProgressBar):
        callbacks.append(StepBar())
    plugins = listed(arguments.get("plugins"))
    if not _any_of(plugins, CheckpointIO):
        plugins.append(AtomicCheckpointIO())
    # `checkpoints` is the default checkpointing, so Lightning must not add its own.
    arguments["enable_checkpointing"] = _any_of(own, Checkpoint)
    if arguments.get("logger", True) is True:
        arguments["logger"] = EventLogger(folder / "tensorboard")
    elif isinstance(arguments["logger"], Mapping):
        arguments["logger"] = listed(arguments["logger"])
    if arguments["enable_model_summary"]:  # the rest of Lightning's log stays quiet
        log = logging.getLogger(ModelSummary.__module__)
        log.setLevel(logging.INFO)
        log.disabled = False  # by Hydra, if it existed before the job
    arguments.update(callbacks=callbacks, plugins=plugins)
    return Trainer(**arguments)


def fit(trainer: Trainer, module: VAMPModule, data: TaskDataModule, resume: Path | None) -> None:
    foreign = list(Path(trainer.default_root_dir).glob("hpc_ckpt_*.ckpt"))
    if resume is None and foreign and SLURMEnvironment.detect():
        raise InputError(
            f"Lightning would go on from {foreign[0]}, which another run left: pass it as resume=, "
            "or choose another trainer.default_root_dir."
        )
    threads = torch.get_num_threads()
    try:
        torch.set_num_threads(data.task.threads or threads)
        trainer.fit(module, datamodule=data, ckpt_path=resume, weights_only=True)
    finally:
        torch.set_num_threads(threads)


def _any_of(objects: list[Any], kind: type) -> bool:
    return any(isinstance(each, kind) for each in objects)


def train_baseline(
    network: UnfoldedVAMP, task: Task, steps: int, batch_size: int, **settings: Any
) -> None:
    """Train a network in place, with no validation and no files."""
    trainer = Trainer(
        accelerator="cpu",
        devices=1,
        max_steps=steps,
        limit_val_batches=0,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    module = VAMPModule(network, decay_steps=steps, **settings)
    trainer.fit(module, TaskDataModule(task, batch_size))
