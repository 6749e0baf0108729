"""The train and evaluate jobs. Each checks all of its settings before it writes or computes."""

import os
import shlex
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from lightning.fabric import Fabric
from omegaconf import DictConfig

from unfolded_vamp.cli.config import PLACE_KEYS, Config, build, instantiated
from unfolded_vamp.cli.folder import claim, earlier_run, stored_config
from unfolded_vamp.cli.parts import build_source, new_network, own_arrays, stored_network
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.evaluation.contenders import with_pair
from unfolded_vamp.evaluation.report import write_report
from unfolded_vamp.evaluation.runner import Runner
from unfolded_vamp.evaluation.study import Evaluation, EvaluationSettings, Study
from unfolded_vamp.evaluation.table import Table
from unfolded_vamp.priors.stored_form import with_trained_state
from unfolded_vamp.storage import checkpoint
from unfolded_vamp.storage.atomic import write_json
from unfolded_vamp.storage.description import build_network, describe_network
from unfolded_vamp.training.fit import build_trainer, check_trainer, fit, quieten_lightning
from unfolded_vamp.training.module import VAMPTraining
from unfolded_vamp.training.recipe import TrainingSettings
from unfolded_vamp.training.saving import Interrupted

_HARDWARE = ("accelerator", "strategy", "devices", "num_nodes")


def train(composed: DictConfig) -> None:
    config = Config("train", composed)
    arrays = {}
    resume = config.path("resume")
    if resume is not None:
        resume = resume / "checkpoints" / "last.ckpt" if resume.is_dir() else resume
        record = checkpoint.read_checkpoint(resume)[checkpoint.KEY]
        if not record["config"]:
            raise InputError(f"{resume} holds a network but no run: resume from a last.ckpt.")
        config.inherit(record["config"], config.values.keys() - PLACE_KEYS)
        arrays = record["arrays"]
    source = build_source(config, arrays)
    network = new_network(config, source)
    if resume is not None:
        _check_continues(config, record)
    settings = build(TrainingSettings, "training", config["training"])
    settings.sizes(source.data, network.variances)
    evaluation, folder = _start(config, Evaluation(source, network, _sizes(config)))
    trainer = build_trainer(folder, instantiated(config["trainer"]), config.values)

    pair = evaluation.fixed_pair(network)
    start = {
        key: value for key, value in zip("de", pair, strict=True) if config["model"][key] == "auto"
    }
    network = build_network(describe_network(network) | start, network.prior)
    record = {"format": checkpoint.FORMAT, "command": config.command_line, "config": config.values}
    module = VAMPTraining(
        network, with_pair(network, pair), source, settings, record | {"arrays": own_arrays(source)}
    )
    try:
        facts = fit(trainer, module, resume)
    except Interrupted:
        if trainer.is_global_zero:
            last = shlex.quote(f"resume={folder / 'checkpoints' / 'last.ckpt'}")
            print(f"Stopped after {trainer.global_step} steps. To go on: {last}", file=sys.stderr)
        raise

    best: dict[str, Any] = {}
    if trainer.is_global_zero:
        best = checkpoint.read_record(folder / "checkpoints" / "best.ckpt")["network"]
        write_json(folder / "network.json", record | {"network": best})
        print(
            f"Trained for {facts['steps']} steps; the best was step {facts['best_step']}. Skipped "
            f"for a loss or gradient that was not finite: {facts['skipped_steps']} steps."
        )
    best = trainer.strategy.broadcast(best)
    network = build_network(best, with_trained_state(network.prior, best["prior"]))
    _conclude(Table(), replace(evaluation, network=network), config, folder, {"training": facts})


def evaluate(composed: DictConfig) -> None:
    config = Config("evaluate", composed)
    resumed = {}
    if (resume := config.path("resume")) is not None:
        resumed = stored_config(earlier_run(resume))
        if "study" not in resumed:
            raise InputError(f"{resume} is not the folder of an evaluation: give its output_dir.")
        config.inherit(resumed, config.values.keys() - PLACE_KEYS)
    path = checkpoint.locate(str(config["ckpt"] or "paper"))
    record = checkpoint.read_record(path)
    if not resumed:
        config.inherit(record["config"], ("seed", "data", "model"))
    else:  # what the first command line set of the model now stands in its config
        config.touched |= {
            f"model.{key}" for key, value in config["model"].items() if value is not None
        }
    source = build_source(config, record["arrays"])
    network = stored_network(config, source, record, path)
    study = instantiated(config["study"])
    evaluation = Evaluation(source, network, _sizes(config), chosen=config["ckpt"] is not None)
    evaluation, folder = _start(config, evaluation)
    _conclude(study, evaluation, config, folder, {"ckpt": config["ckpt"] or "paper"})


def _sizes(config: Config) -> EvaluationSettings:
    return build(
        EvaluationSettings, "evaluation", config["evaluation"] | {"problems": config["problems"]}
    )


def _check_continues(config: Config, record: dict[str, Any]) -> None:
    """Only a run of the same network on the same problem has a best score worth remembering."""
    for section in ("model", "data"):
        for key, value in record["config"][section].items():
            moved = key in ("matrix", "signals") and value is not None
            if not moved and config[section].get(key) != value:
                raise InputError(
                    f"The checkpoint has {section}.{key}={value}, not {config[section].get(key)}: "
                    "leave that out to resume, or start a new run."
                )


def _start(config: Config, evaluation: Evaluation) -> tuple[Evaluation, Path]:
    """Take the folder, start the other processes if there are any, and give them their runner."""
    quieten_lightning()
    arguments = config["trainer"]
    check_trainer(instantiated(arguments))
    fabric = Fabric(**{key: arguments[key] for key in _HARDWARE})
    processes = len(getattr(fabric.strategy, "parallel_devices", None) or [None])
    if config.in_sweep and processes > 1:
        raise InputError("A sweep cannot use DDP: run one process per job, or run DDP without -m.")
    first = fabric.strategy.is_global_zero and os.environ.get("LOCAL_RANK", "0") == "0"
    folder = claim(config) if first else None
    if processes * arguments["num_nodes"] > 1 or arguments["strategy"] != "auto":
        threads = max(1, torch.get_num_threads() // processes)
        fabric.launch()
        torch.set_num_threads(threads)
        folder = fabric.broadcast(folder)
    assert folder is not None
    threads = torch.get_num_threads() if fabric.device.type == "cpu" else 1
    runner = Runner(folder / "scores", fabric.device, threads, arguments["enable_progress_bar"])
    return replace(evaluation, runner=runner), folder


def _conclude(
    study: Study, evaluation: Evaluation, config: Config, folder: Path, facts: dict[str, Any]
) -> None:
    report = study.run(evaluation)
    if evaluation.runner.rank == 0:
        facts = {
            "command": config.command_line,
            "seed": config["seed"],
            "data": config["data"],
        } | facts
        print(f"\n{report.text}\n")
        write_report(folder, report, facts | {"stream": evaluation.settings.stream})
        print(f"Results are in {folder}")
        if report.verdict:
            print(report.verdict)
