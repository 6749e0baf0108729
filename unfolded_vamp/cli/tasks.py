"""From the config to its task: a built-in one by `data.task`, or the user's by `data._target_`."""

from importlib import import_module
from typing import Any

from unfolded_vamp.cli.config import Config, instantiated
from unfolded_vamp.core.checks import check_choice, check_count
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.experiments.task import Request, Task
from unfolded_vamp.storage.description import trained_matrix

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
    request = Request(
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


def _own_task(request: Request) -> Task:
    task = instantiated(request.data())
    if not isinstance(task, Task):
        raise InputError("data._target_ must name a subclass of unfolded_vamp.Task.")
    object.__setattr__(task, "seed", request.config["seed"])  # it may be a frozen dataclass
    return task
