"""From settings to the problem and the network."""

import copy
import inspect
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.cli.config import Config, build, instantiated
from unfolded_vamp.cli.tasks import build_task
from unfolded_vamp.core.checks import check_choice, check_count, check_keys
from unfolded_vamp.core.conversion import single_precision
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.limits import MAX_LAYERS
from unfolded_vamp.files.arrays import MATRIX_NAMES, ArrayFile
from unfolded_vamp.files.signals import orient
from unfolded_vamp.network.layer import VAMPLayer
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.priors.base import Prior, check_prior
from unfolded_vamp.priors.stored_form import with_trained_state
from unfolded_vamp.problems.settings import DEFAULT_DENSITY, DataSettings
from unfolded_vamp.problems.source import ProblemSource
from unfolded_vamp.problems.task import Task
from unfolded_vamp.recovery.solvers.learned_vamp import check_model
from unfolded_vamp.storage.checkpoint import stored_prior
from unfolded_vamp.storage.description import build_network, structure, trained_matrix

Source = ProblemSource | Task
DIGITS = "scikit-learn:digits"  # in place of a file of signals


def build_source(config: Config, record: dict[str, Any] | None = None) -> Source:
    """The configured problem. The arrays in a checkpoint's `record` stand in for their files."""
    if "task" in config["data"]:
        return build_task(config, record["config"].get("data", {}) if record else {})
    stored = record["arrays"] if record else {}
    data = dict(config["data"])
    given = {key: data.pop(key) for key in ("matrix", "signals")}
    signals_in = data.pop("signals_in")
    check_choice("data.signals_in", signals_in, (None, "rows", "columns"))
    if given["matrix"] == "" or (
        given["signals"] not in (None, "", DIGITS) and not given["matrix"]
    ):
        raise InputError("Give the file with your matrix: data=file data.matrix=A.npy.")
    arrays = {key: stored[key] for key in stored if given[key] and not config.sets(f"data.{key}")}
    if given["signals"] == DIGITS and "signals" not in arrays:
        arrays["signals"] = _digits()
    if given["matrix"] and "matrix" not in arrays:
        arrays["matrix"] = single_precision(
            ArrayFile(str(given["matrix"])).read(MATRIX_NAMES), "data.matrix"
        )
    if "matrix" in arrays:
        if arrays["matrix"].dim() != 2:
            raise InputError(
                f"data.matrix has the shape {tuple(arrays['matrix'].shape)}: give a matrix."
            )
        for key, side in zip("MN", arrays["matrix"].shape, strict=True):
            if f"data.{key}" in config.touched and data[key] != side:
                raise InputError(
                    f"data.{key}={data[key]} does not fit the matrix, where it is {side}."
                )
            config["data"][key] = data[key] = side
    if given["signals"] and "signals" not in arrays:
        examples = ArrayFile(str(given["signals"])).read(("x", "signals"), data["N"])
        examples = orient(
            examples, data["N"], "data.signals", signals_in, "data.signals_in="
        ).signals
        arrays["signals"] = single_precision(examples.reshape(-1, data["N"]), "data.signals")
    if "signals" in arrays and arrays["signals"].shape[1] != data["N"]:
        raise InputError(
            "The stored example signals do not fit this matrix: give data.signals too."
        )
    if data["s"] is None:
        data["s"] = max(1, round(DEFAULT_DENSITY * data["N"]))
    settings = build(DataSettings, "data", instantiated(data))
    return ProblemSource(settings, config["seed"], arrays.get("matrix"), arrays.get("signals"))


def stored_source(config: Config, record: dict[str, Any]) -> Source:
    """The problem for a stored network. A matrix that was learned with it is the default."""
    source = build_source(config, record)
    if isinstance(source, Task):
        return source
    matrix = trained_matrix(record["network"])
    other = any(config.sets(f"data.{key}") for key in ("matrix", "matrix_seed", "M", "N"))
    if matrix is None or other or matrix.shape != (source.data.M, source.data.N):
        return source
    return source.with_matrix(matrix)


def new_network(config: Config, source: Source) -> UnfoldedVAMP:
    """The configured network. Where d or e is "auto", it is 1 for now."""
    model = _model(config, source)
    model["prior"] = copy.deepcopy(model["prior"])  # training it must not change the data
    model.update({key: 1.0 for key in "de" if model[key] == "auto"})
    if isinstance(source, Task):
        source.check_prior(model["prior"])
        return UnfoldedVAMP(**model)
    network = UnfoldedVAMP(**model, likelihood=source.data.likelihood)
    if source.own_matrix is not None:
        network.trained_shape = (source.data.M, source.data.N)
    return network


def stored_network(
    config: Config, source: Source, record: dict[str, Any], path: Path
) -> UnfoldedVAMP:
    """The network in the record of a checkpoint, with the command line's model keys on top."""
    description = record["network"]
    model = _model(config, source)
    prior = with_trained_state(model["prior"], description["prior"])
    learned = description["prior"].get("state") and description["prior"]["fields"] is not None
    # Weights that were learned, or that no run's config describes, are the file's to give.
    if (learned or not record["config"]) and not config.sets("model.prior"):
        prior = stored_prior(description, path)
    own = model["layers"] if isinstance(model["layers"], list) else None
    model["layers"] = config["model"]["layers"]
    changes = {key: value for key, value in model.items() if config.sets(f"model.{key}")}
    changes = {key: value for key, value in changes.items() if value != "auto" and key != "prior"}
    layers = changes.get("layers", description["layers"])
    if layers != description["layers"] and not {"d", "e"} <= changes.keys():
        raise InputError(
            f"The checkpoint has {description['layers']} layers, not model.layers={layers}: give "
            "model.d and model.e too, or train a network of that depth."
        )
    network = build_network(description | changes, prior, own)
    if config.command == "train":  # it is about to be trained on other data
        network.trained_shape = None
    if isinstance(source, Task):
        source.check_prior(network.prior)
    else:
        network.likelihood = source.data.likelihood
        check_model(network, (source.data.M, source.data.N))
    config["model"].update(structure(network), d=network.d.tolist(), e=network.e.tolist())
    return network


def own_arrays(source: Source) -> dict[str, Tensor]:
    """What a checkpoint must hold of the user's files."""
    if isinstance(source, Task):
        return {}
    arrays = {"matrix": source.own_matrix, "signals": source.examples}
    return {key: array for key, array in arrays.items() if array is not None}


def _model(config: Config, source: Source) -> dict[str, Any]:
    if "likelihood" in config["model"]:
        raise InputError("The network takes the likelihood of the data: set data.likelihood.")
    check_keys("model", config["model"], [*inspect.signature(UnfoldedVAMP).parameters, "own_layer"])
    with torch.random.fork_rng(devices=[]):  # the seed decides a module's first weights too
        torch.manual_seed(source.seed % 2**64)
        model = instantiated(config["model"])
        prior = model["prior"] or source.prior
        check_prior(prior)
        layers = check_count("model.layers", model["layers"], at_most=MAX_LAYERS)
        starts_from_data = type(prior).for_training is not Prior.for_training
        if starts_from_data and isinstance(source, ProblemSource):
            prior = prior.for_training(source.training_signals(), layers)
        if (first := model.pop("own_layer", None)) is not None:
            if not isinstance(first, VAMPLayer):
                raise InputError(
                    "model.own_layer must be null, or have a _target_ that names a VAMPLayer."
                )
            model["layers"] = [instantiated(config["model"]["own_layer"]) for _ in range(layers)]
    return model | {"prior": prior}


def _digits() -> Tensor:
    from sklearn.datasets import load_digits

    return torch.from_numpy(load_digits().data).float()
