"""Put the Trainer together, and run it."""

import inspect
import logging
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer

from unfolded_vamp.core.checks import check_choice, check_count, check_keys, check_number
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.training.board import Board, EventLogger, StepBar
from unfolded_vamp.training.data import ProblemData
from unfolded_vamp.training.module import VAMPTraining
from unfolded_vamp.training.saving import AtomicCheckpointIO, Checkpoints

_PRECISIONS = (32, "32", "32-true", 64, "64", "64-true")
# Checkpoints has taken over Lightning's checkpointing, and its sanity check validates the start.
_FIXED: dict[str, Any] = {
    "enable_checkpointing": False,
    "num_sanity_val_steps": -1,
    "enable_model_summary": False,
}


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
    trial = arguments | _FIXED
    trial["logger"] = False
    try:
        Trainer(**trial)
    except (ValueError, TypeError) as error:  # Lightning's own checks
        raise InputError(f"Lightning refuses the trainer.* settings: {error}") from error


def build_trainer(folder: Path, arguments: dict[str, Any], config: dict[str, Any]) -> Trainer:
    """A Trainer that writes into `folder`, and shows `config` as its hyperparameters."""
    callbacks: list[Callback] = [Board(config), Checkpoints(folder / "checkpoints")]
    callbacks += [StepBar()] if arguments.get("enable_progress_bar", True) else []
    arguments = arguments | _FIXED
    arguments["callbacks"] = callbacks + list(arguments.get("callbacks") or [])
    if arguments.get("logger", True) is True:
        arguments["logger"] = EventLogger(folder / "tensorboard")
    if isinstance(batches := arguments.get("limit_train_batches"), int) and batches:
        arguments["val_check_interval"] = min(arguments["val_check_interval"], batches)
    return Trainer(plugins=[AtomicCheckpointIO()], default_root_dir=folder, **arguments)


def fit(trainer: Trainer, module: VAMPTraining, resume: Path | None) -> dict[str, Any]:
    """Train, and return the facts of the run."""
    sizes = module.settings.sizes(module.source.data, module.network.variances)
    data = ProblemData(module.source, module.settings.matrices, *sizes)
    threads = torch.get_num_threads()
    try:
        # On small matrices more threads gain nothing, and stall badly on a busy machine.
        torch.set_num_threads(1 if module.source.data.M * module.source.data.N < 2**18 else threads)
        trainer.fit(module, datamodule=data, ckpt_path=resume, weights_only=True)
    finally:
        torch.set_num_threads(threads)
    (kept,) = (each for each in vars(trainer)["callbacks"] if isinstance(each, Checkpoints))
    return {
        "steps": trainer.global_step,
        "skipped_steps": module.skipped,
        "best_step": kept.best_step,
        "best_validation_nmse": kept.best_nmse if kept.best_nmse < float("inf") else None,
    }
