"""From a job's config to its task and its network."""

import copy
import inspect
from importlib import import_module
from pathlib import Path
from typing import Any

import torch

from unfolded_vamp.cli.config import Config, instantiated
from unfolded_vamp.core.checks import check_choice, check_count, check_keys
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.limits import MAX_LAYERS
from unfolded_vamp.experiments.task import Task, TaskRequest
from unfolded_vamp.network.layer import VAMPLayer
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.priors.base import check_prior
from unfolded_vamp.priors.network_prior import ExamplePrior
from unfolded_vamp.priors.stored_form import with_trained_state
from unfolded_vamp.storage.checkpoint import load_pretrained, stored_prior
from unfolded_vamp.storage.description import build_network, structure, trained_matrix

# Each module has the function `requested`, and is imported only if a job needs it.
BUILT_IN = {
    "sparse": "unfolded_vamp.experiments.sparse.task",
    "families": "unfolded_vamp.experiments.families.task",
    "images": "unfolded_vamp.imaging.task.task",
    "mimo": "unfolded_vamp.mimo.task",
}
_OF_MATRIX = ("matrix", "matrix_seed", "M", "N")


def build_task(config: Config, record: dict[str, Any] | None = None) -> Task:
    """The configured task. `record` is that of the checkpoint that the job starts from."""
    check_count("seed", config["seed"], at_least=0)
    trains = config.command == "train"
    request = TaskRequest(
        config.values, trains, config.touched, config.sets, instantiated, record or {}
    )
    if "_target_" in config["data"]:
        task = _own_task(request)
    else:
        check_choice("data.task", name := config["data"].get("task", "sparse"), BUILT_IN)
        task = import_module(BUILT_IN[name]).requested(request)
    typed = sorted(key for key in config.touched if key.startswith("range."))
    if typed and task.range_share != config["range"]["share"] and config["range"]["share"]:
        raise InputError(f"data={task.name} varies by its own data.* keys: leave out {typed[0]}.")
    return task


def stored_task(config: Config, record: dict[str, Any]) -> Task:
    """The task for a stored network. A matrix that was learned with it is the default."""
    task = build_task(config, record)
    matrix = trained_matrix(record["network"])
    if matrix is None or any(config.sets(f"data.{key}") for key in _OF_MATRIX):
        return task
    return task.with_matrix(matrix)


def _own_task(request: TaskRequest) -> Task:
    task = instantiated(request.data())
    if not isinstance(task, Task):
        raise InputError("data._target_ must name a subclass of unfolded_vamp.Task.")
    object.__setattr__(task, "seed", request.config["seed"])  # it may be a frozen dataclass
    return task


def new_network(config: Config, task: Task) -> UnfoldedVAMP:
    """The configured network. Where d or e is "auto", it is 1 for now.

    A controller starts from the shipped one, but in the training that makes that one.
    """
    model = _model(config, task)
    model["prior"] = copy.deepcopy(model["prior"])  # training it must not change the data
    model.update({key: 1.0 for key in "de" if model[key] == "auto"})
    is_papers = config.model_name == "paper" and (task.is_papers or "model" in config.touched)
    if model["equalize"] is None and is_papers:
        model["equalize"] = False
    network = UnfoldedVAMP(**model, likelihood=task.likelihood)
    config["model"]["equalize"] = network.equalize
    if network.controller is not None and task.name != "families":
        network.controller = load_pretrained().controller
    network.basis = task.basis
    network.trained_shape = task.trained_shape
    task.check_network(network)
    return network


def stored_network(config: Config, task: Task, record: dict[str, Any], path: Path) -> UnfoldedVAMP:
    """The network in the record of a checkpoint, with the command line's model keys on top."""
    description = record["network"]
    model = _model(config, task)
    prior = with_trained_state(model["prior"], description["prior"])
    learned = description["prior"].get("state") and description["prior"]["fields"] is not None
    # Weights that were learned, or that no run's config describes, are the file's to give.
    if (learned or not record["config"]) and not config.sets("model.prior"):
        prior = stored_prior(description, path)
    own = model["layers"] if isinstance(model["layers"], list) else None
    model["layers"] = config["model"]["layers"]
    changes = {key: value for key, value in model.items() if config.sets(f"model.{key}")}
    changes = {key: value for key, value in changes.items() if value != "auto" and key != "prior"}
    if changes.get("equalize", False) is None:
        del changes["equalize"]
    layers = changes.get("layers", description["layers"])
    if layers != description["layers"] and not {"d", "e"} <= changes.keys():
        raise InputError(
            f"The checkpoint has {description['layers']} layers, not model.layers={layers}: give "
            "model.d and model.e too, or train a network of that depth."
        )
    network = build_network(description | changes, prior, own)
    if config.command == "train":  # it is about to be trained on other data
        network.trained_shape = None
    network.likelihood = task.likelihood
    if task.basis is not None or "data.basis" in config.touched:
        network.basis = task.basis
    task.check_network(network)
    config["model"].update(structure(network), d=network.d.tolist(), e=network.e.tolist())
    return network


def _model(config: Config, task: Task) -> dict[str, Any]:
    if "likelihood" in config["model"]:
        raise InputError("The network takes the likelihood of the data: set data.likelihood.")
    check_keys("model", config["model"], [*inspect.signature(UnfoldedVAMP).parameters, "own_layer"])
    with torch.random.fork_rng(devices=[]):  # the seed decides a module's first weights too
        torch.manual_seed(task.seed % 2**64)
        model = instantiated(config["model"])
        prior = model["prior"] or (
            task.open_prior if model["variances"] == "adaptive" else task.prior
        )
        check_prior(prior)
        layers = check_count("model.layers", model["layers"], at_most=MAX_LAYERS)
        if isinstance(prior, ExamplePrior):
            prior = prior.for_training(task.training_signals(), layers)
        if (first := model.pop("own_layer", None)) is not None:
            if not isinstance(first, VAMPLayer):
                raise InputError(
                    "model.own_layer must be null, or have a _target_ that names a VAMPLayer."
                )
            model["layers"] = [instantiated(config["model"]["own_layer"]) for _ in range(layers)]
    return model | {"prior": prior}
