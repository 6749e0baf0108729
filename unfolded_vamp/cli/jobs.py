"""The train and evaluate jobs. Each checks all of its settings before it writes or computes."""

import math
import os
import shlex
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from lightning.fabric import Fabric
from lightning.fabric.plugins import ClusterEnvironment
from omegaconf import DictConfig
from torch import Tensor, nn

from unfolded_vamp.cli.building import build_task, new_network, stored_network, stored_task
from unfolded_vamp.cli.config import PLACE_KEYS, Config, function_named, instantiated
from unfolded_vamp.cli.folder import RunFolder, claim, earlier_run, stored_config
from unfolded_vamp.cli.outputs import write_report
from unfolded_vamp.cli.trainer import (
    build_trainer,
    check_trainer,
    fit,
    listed,
    quieten_lightning,
    train_baseline,
)
from unfolded_vamp.core.checks import check_choice, check_count, settings_from
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.experiments.report import EvaluationContext, EvaluationSettings
from unfolded_vamp.experiments.scores import Row
from unfolded_vamp.experiments.studies.choice import study_of
from unfolded_vamp.experiments.studies.table import Table
from unfolded_vamp.experiments.task import Pair, Task
from unfolded_vamp.files.arrays import write_arrays
from unfolded_vamp.migrations.configs import as_it_ran
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.priors.stored_form import with_trained_state
from unfolded_vamp.storage import checkpoint
from unfolded_vamp.storage.atomic import write_json
from unfolded_vamp.storage.checkpoint import keep_examples, with_examples, without_examples
from unfolded_vamp.storage.description import (
    build_network,
    describe_network,
    own_layers,
    trained_matrix,
)
from unfolded_vamp.training import TaskDataModule, VAMPModule
from unfolded_vamp.training.data import check_training_batch
from unfolded_vamp.training.objective import check_loss
from unfolded_vamp.training.recipe import FINAL_RATE, TrainingSettings
from unfolded_vamp.training.saving import Checkpoints, Interrupted

_MOVABLE = ("matrix", "signals", "basis", "folder", "scans", "channels")  # files of `data.*`
_HARDWARE = ("accelerator", "strategy", "devices", "num_nodes")
_RECIPE = ("max_steps", "val_check_interval", "gradient_clip_val")  # the keys that recipes set
_POINTS = 20  # of each curve, at least
_ENDLESS_INTERVAL = 200  # steps between validations, where their number is open
_LOG_INTERVAL = 10


@dataclass
class Run:
    """A job under way. Only the first process holds the folder."""

    context: EvaluationContext
    path: Path = field(default_factory=Path)
    folder: RunFolder | None = None
    repeats: bool = False  # whether the folder holds this very job, unfinished

    def started(self) -> None:
        if self.folder is not None:
            self.folder.started()


def train(composed: DictConfig) -> float | None:
    """Returns the best validation NMSE, which a sweeper may minimise."""
    config = Config("train", composed)
    resume = config.path("resume")
    if resume is not None and resume.is_dir():
        resume = resume / "checkpoints" / "last.ckpt"
    task, network = _starting_point(config) if resume is None else _resumed(config, resume)
    _pace(config, task.affordable_steps(network) if resume is None else None)
    training = dict(config["training"])
    loss = function_named(training.pop("loss"))
    check_loss(loss, network)
    check_choice("training.learn_matrix", learns := training.pop("learn_matrix"), (False, True))
    settings = settings_from(TrainingSettings, "training", training)
    arrays = task.arrays()
    A = None
    if learns:
        A = nn.Parameter(task.fixed_matrix().clone())
        task = task.with_matrix(task.fixed_matrix())
    task = task.for_network(network.prior, learns)
    batch_size, held_out = task.sizes(network, settings.signals)
    check_training_batch(task, batch_size, network)
    data = TaskDataModule(task, batch_size, settings.validation_problems or held_out)
    context = EvaluationContext(
        _evaluation_settings(config), train_baseline, trained_range=task.trained_range()
    )
    task.check_evaluation(network, context)
    arguments = config["trainer"]
    if isinstance(batches := arguments.get("limit_train_batches"), int) and batches:
        arguments["val_check_interval"] = min(arguments["val_check_interval"], batches)

    with _started(config, arrays, context) as run:
        last = run.path / "checkpoints" / "last.ckpt"
        if run.repeats and last.exists():
            resume = last
        start = task.start(network, run.context)
        network = _started_from(start, network, config)
        module = VAMPModule(network, A, loss=loss, **asdict(settings))
        for name, baseline in task.validation_baselines(network, start).items():
            module.add_baseline(name, baseline)
        module.record = {"command": config.command_line, "config": config.values}
        module.record |= without_examples({"arrays": arrays, "range": task.trained_range()})
        if "signals" in arrays and run.folder is not None:
            keep_examples(run.path, arrays["signals"])
        if task.compares_start and not learns:  # another matrix poses other problems
            earlier = {} if resume is None else checkpoint.read_record(resume)
            module.record["start"] = earlier.get("start") if earlier else describe_network(network)
        best, facts = _fit(config, run, module, data, resume)

        if module.record.get("start"):
            run.context = replace(run.context, start=_with_weights(network, module.record["start"]))
        network = _with_weights(network, best)
        if network.trained_matrix is not None:
            task = task.with_matrix(network.trained_matrix)
        _conclude(task, network, run, config, {"training": facts})
    return facts["best_validation_nmse"]


def evaluate(composed: DictConfig) -> float | None:
    """Returns the NMSE of the row "learned", if the study has just one."""
    config = Config("evaluate", composed)
    resumed = {}
    if (resume := config.path("resume")) is not None:
        resumed = stored_config(earlier_run(resume))
        if "study" not in resumed:
            raise InputError(f"{resume} is not the folder of an evaluation: give its output_dir.")
        config.inherit(as_it_ran(resumed), config.values.keys() - PLACE_KEYS)
    if config["ckpt"] is None and "_target_" in config["data"]:
        raise InputError("No weights ship for a task of your own: give its checkpoint as ckpt=.")
    name = str(config["ckpt"] or _shipped_for(config, bool(resumed)))
    path = checkpoint.locate(name)
    record = with_examples(checkpoint.read_record(path), path)
    if resumed:
        config.fix_model()
    else:
        general = _is_general(record, config)
        config.inherit(
            record["config"], ["model"] if general else ["seed", "data", "range", "model"]
        )
    task = stored_task(config, record)
    network = stored_network(config, task, record, path)
    study = study_of(config["study"])
    context = EvaluationContext(
        _evaluation_settings(config),
        train_baseline,
        study=None if isinstance(study, Table) else study,
        is_chosen=config["ckpt"] is not None,
        trained_range=record.get("range", {}),
    )
    if record.get("start") and not any(map(config.sets, ("model", "data"))):
        context = replace(context, start=_with_weights(network, record["start"]))
    task.check_evaluation(network, context)
    _pace(config, None)
    with _started(config, task.arrays(), context) as run:
        rows = _conclude(task, network, run, config, {"ckpt": name})
    scores = [row.get("nmse") for row in rows if row["name"] == "learned"]
    return scores[0] if len(scores) == 1 else None


def _shipped_for(config: Config, is_resumed: bool) -> str:
    """The best weights for the data, unless the model without a search was chosen."""
    name = str(config["data"].get("task", "paper"))
    is_chosen = is_resumed or "model" in config.touched
    has_no_search = is_chosen and config["model"].get("prior") is None
    return "detector" if name == "mimo" and not has_no_search else name


def _with_weights(network: UnfoldedVAMP, description: dict[str, Any]) -> UnfoldedVAMP:
    prior = with_trained_state(network.prior, description["prior"])
    return build_network(description, prior, own_layers(network))


def _started_from(pair: Pair, network: UnfoldedVAMP, config: Config) -> UnfoldedVAMP:
    """The network with this d and e, where the config says "auto"."""
    values = zip("de", pair, strict=True)
    auto = {key: value for key, value in values if config["model"][key] == "auto"}
    return build_network(describe_network(network) | auto, network.prior, own_layers(network))


def _starting_point(config: Config) -> tuple[Task, UnfoldedVAMP]:
    """A new network, or the one that `ckpt` names, with its data and recipe as defaults."""
    if config["ckpt"] is None:
        task = build_task(config)
        if task.default_model is not None and not config.sets("model"):
            config.choose_model(task.default_model)
        if "model" in config.touched or config.sets("model.prior") or not task.starts_pretrained:
            return task, new_network(config, task)
        config.values["ckpt"] = task.name
    path = checkpoint.locate(str(config["ckpt"]))
    record = with_examples(checkpoint.read_record(path), path)
    trainer = record["config"].get("trainer", {})
    recipe = {"trainer": {key: trainer[key] for key in _RECIPE if key in trainer}}
    sections = ["data", "range", "model", "training", "trainer"]
    if _is_general(record, config):
        sections = ["model"]
        if "model" not in config.touched:
            config.choose_model("adaptive")
    if config.sets("trainer.max_steps"):  # the curves keep their number of points
        recipe["trainer"].pop("val_check_interval", None)
    config.inherit(record["config"] | recipe, sections)
    task = stored_task(config, record)
    return task, stored_network(config, task, record, path)


def _is_general(record: dict[str, Any], config: Config) -> bool:
    """Whether the weights were trained on wide families, and are now to meet one problem."""
    theirs, ours = (each.get("data", {}).get("task") for each in (record["config"], config.values))
    return theirs == "families" != ours


def _pace(config: Config, most_steps: int | None) -> None:
    """Cut the steps to what the problem can afford, and give each curve its points."""
    trainer = config["trainer"]
    if most_steps and not config.sets("trainer.max_steps") and most_steps < trainer["max_steps"]:
        trainer["max_steps"] = most_steps
        if not config.sets("training.decay_steps"):
            config["training"]["decay_steps"] = most_steps
    steps = check_count("trainer.max_steps", trainer["max_steps"], -1)
    interval = max(1, steps // _POINTS) if steps >= 0 else _ENDLESS_INTERVAL
    defaults = {"val_check_interval": interval, "log_every_n_steps": min(interval, _LOG_INTERVAL)}
    trainer.update({key: value for key, value in defaults.items() if trainer[key] is None})


def _resumed(config: Config, resume: Path) -> tuple[Task, UnfoldedVAMP]:
    """The network as the resumed run built it. Lightning then loads its weights."""
    record = with_examples(checkpoint.read_checkpoint(resume)[checkpoint.KEY], resume)
    if not record["config"]:
        raise InputError(
            f"{resume} holds a network but no run: pass it as ckpt=, to go on from it."
        )
    config.inherit(as_it_ran(record["config"]), config.values.keys() - PLACE_KEYS)
    task = build_task(config, record)
    network = new_network(config, task)
    _check_continues(config, record)
    if config["ckpt"] is not None and not config.sets("model.prior"):  # no config built that prior
        network.prior = checkpoint.stored_prior(record["network"], resume)
    return task, network


def _fit(
    config: Config, run: Run, module: VAMPModule, data: TaskDataModule, resume: Path | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Train. Returns the description of the best network, and the facts of the run."""
    arguments = instantiated(config["trainer"])
    keeps = arguments.get("enable_checkpointing", True)
    with TemporaryDirectory() as scratch:
        checkpoints = Checkpoints(run.path / "checkpoints" if keeps else Path(scratch), run.started)
        trainer = build_trainer(run.path, arguments, config.values, checkpoints)
        decay_steps = module.settings.decay_steps
        if trainer.is_global_zero and not 0 <= trainer.max_steps <= decay_steps:
            print(
                f"After training.decay_steps={decay_steps}, the learning rate stays at its floor "
                f"of {FINAL_RATE:.0%}. Raise that key too, for the later steps to count."
            )
        try:
            fit(trainer, module, data, resume)
        except Interrupted:
            if trainer.is_global_zero:
                way = f" To go on: {shlex.quote(f'resume={checkpoints.last}')}" if keeps else ""
                print(f"Stopped after {trainer.global_step} steps.{way}", file=sys.stderr)
            raise
        best = checkpoint.read_record(checkpoints.best)["network"] if trainer.is_global_zero else {}

    facts = {
        "steps": trainer.global_step,
        "skipped_steps": module.skipped,
        "best_step": checkpoints.best_step,
    }
    if trainer.is_global_zero:
        record = {"format": checkpoint.FORMAT, "command": config.command_line}
        record |= {"config": config.values, "range": module.record["range"], "network": best}
        write_json(run.path / "network.json", record)
        if (matrix := trained_matrix(best)) is not None:
            write_arrays(run.path / "matrix.npy", {"A": matrix.numpy()})
        print(
            f"Trained for {facts['steps']} steps; the best was step {facts['best_step']}. Skipped "
            f"for a loss or gradient that was not finite: {facts['skipped_steps']} steps."
        )
    score = checkpoints.best_nmse if math.isfinite(checkpoints.best_nmse) else None
    return trainer.strategy.broadcast(best), facts | {"best_validation_nmse": score}


def _evaluation_settings(config: Config) -> EvaluationSettings:
    values = config["evaluation"] | {"problems": config["problems"]}
    return settings_from(EvaluationSettings, "evaluation", values)


def _check_continues(config: Config, record: dict[str, Any]) -> None:
    """Only a run of the same network on the same problem has a best score worth remembering."""
    for section in ("model", "data"):
        for key, value in as_it_ran(record["config"])[section].items():
            moved = key in _MOVABLE and value is not None
            if not moved and config[section].get(key) != value:
                raise InputError(
                    f"The checkpoint has {section}.{key}={value}, not {config[section].get(key)}: "
                    "leave that out to resume, or start a new run from it with ckpt=."
                )


@contextmanager
def _started(
    config: Config, arrays: dict[str, Tensor], context: EvaluationContext
) -> Iterator[Run]:
    """Take the folder, start the other processes if there are any, and give each its context."""
    quieten_lightning()
    arguments = instantiated(config["trainer"])
    check_trainer(arguments)
    clusters = [
        each for each in listed(arguments.get("plugins")) if isinstance(each, ClusterEnvironment)
    ]
    fabric = Fabric(**{key: arguments[key] for key in _HARDWARE}, plugins=list(clusters))
    processes = len(getattr(fabric.strategy, "parallel_devices", None) or [None])
    if config.in_sweep and processes > 1:
        raise InputError("A sweep cannot use DDP: run one process per job, or run DDP without -m.")
    with ExitStack() as held:
        run = Run(context)
        if fabric.strategy.is_global_zero and os.environ.get("LOCAL_RANK", "0") == "0":
            run.folder, run.repeats = claim(config, partial(_has_data_of, arrays))
            run.path = held.enter_context(run.folder).path
        if processes * arguments["num_nodes"] > 1 or arguments["strategy"] != "auto":
            threads = max(1, torch.get_num_threads() // processes)
            fabric.launch()
            torch.set_num_threads(threads)
            run.path, run.repeats = fabric.broadcast((run.path, run.repeats))
        threads = torch.get_num_threads() if fabric.device.type == "cpu" else 1
        is_first = fabric.strategy.is_global_zero
        run.context = replace(
            context,
            folder=run.path / "scores",
            device=fabric.device,
            threads=threads,
            is_first=is_first,
            progress=is_first and arguments["enable_progress_bar"],
        )
        yield run


def _has_data_of(ours: dict[str, Tensor], folder: Path) -> bool:
    """Whether the training in `folder`, if it has a checkpoint, had these arrays."""
    last = folder / "checkpoints" / "last.ckpt"
    theirs = ours
    if ours and last.exists():
        theirs = with_examples(checkpoint.read_record(last), last)["arrays"]
    return ours.keys() == theirs.keys() and all(ours[key].equal(theirs[key]) for key in ours)


def _conclude(
    task: Task, network: UnfoldedVAMP, run: Run, config: Config, facts: dict[str, Any]
) -> list[Row]:
    report = task.report(network, run.context)
    if run.context.is_first:
        facts = {
            "command": config.command_line,
            "seed": config["seed"],
            "data": config["data"],
        } | facts
        try:  # a failure of the console or of the disk must not cost the other's copy
            print(f"\n{report.text}\n")
        finally:
            facts["stream"] = run.context.settings.stream
            write_report(run.path, report, facts, task.metric)
        print(f"Results are in {run.path}")
        if report.conclusion:
            print(report.conclusion)
    return report.rows
