"""The interface between a family of problems and the rest of the package.

A task draws problems y = A x + n. It owns the default prior, the metric of its field, its baselines
and its figures. Training, evaluation and the command line know a task only through `Task`.

One matrix (M, N) goes with x (S, N) and y (S, M). K matrices (K, M, N) go with x (K, S, N) and
y (K, S, M). The streams "train", "validation" and "test" share no random numbers.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import power
from unfolded_vamp.experiments.baselines.linear import lmmse
from unfolded_vamp.experiments.batch import KEYS, Batch
from unfolded_vamp.experiments.evaluation import Method, Scores, evaluate
from unfolded_vamp.experiments.random import stream_generator
from unfolded_vamp.experiments.report import EvaluationContext, Report
from unfolded_vamp.experiments.scores import Row, as_text, mean_and_stderr, paired, percent
from unfolded_vamp.likelihoods.base import Likelihood
from unfolded_vamp.network.backends.eager import run_eager
from unfolded_vamp.network.inputs import Inputs
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.network_prior import layer_defaults

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Pair = tuple[float, float]  # (d, e)
Baseline = Callable[[Any, Tensor, Any], Tensor]  # from A, y and noise_var to an estimate of x
_EXAMPLE_BATCHES = 32  # which a learned prior starts from


class Task(ABC):
    """A family of problems. A subclass needs `prior` and `batch`, and may be a dataclass.

    `python train.py data._target_=my.Task` builds it from the other keys of `data.*`. Most tasks
    also name their `metric`, with its `score`, and their `baselines`.

    Attributes:
        prior: for a model that names none.
        metric: what `score` gives, as TensorBoard and the table name it.
        batch_size: the default of `training.signals`.
        held_out: the default of `training.validation_problems`.
        seed: decides every draw. The command line sets it.
        likelihood: the measurement model that turns A x + n into y, if there is one.
    """

    prior: Prior
    metric = "relative_error"
    batch_size = 64
    held_out = 1024
    seed = 0
    likelihood: Likelihood | None = None

    name = "own"  # of its `data` group, and of its shipped weights if it has any
    starts_pretrained = False  # whether a training that names no model goes on from those
    averages_decibels = False  # whether its best checkpoint has the least mean error in dB
    compares_start = False  # whether its table has a row for the weights before the training
    is_synthetic = False  # whether its signals are alike in size, see `Scored`
    top_s: int | None = None  # how many entries of an estimate count in the NMSE; None is all
    matrix: Tensor | None = None  # the one that measures all its signals, if there is such
    trained_shape: tuple[int, int] | None = None  # of that matrix, if it is the user's own
    range_share = 0.0  # of the training steps, for which `draw` gives a varied `Batch`
    snapshots = 1  # how many signals in a row of a batch share their support
    basis: Tensor | None = None  # a dictionary in which its signals are sparse
    threads: int | None = None  # for training. None leaves PyTorch's number

    @abstractmethod
    def batch(self, stream: str, count: int, generator: torch.Generator) -> Any:
        """`count` problems, as a dictionary with the keys "x", "y", "A" and "noise_var".

        Args:
            stream: "train", "validation" or "test", for a task that splits data of its own.
            count: how many signals.
            generator: for all random numbers, so that a batch can be drawn again.
        """

    def score(self, mean: Tensor, x: Tensor) -> Tensor:
        """The field's measure of quality, for each signal. By default ‖x̂ − x‖² / ‖x‖²."""
        return power(mean - x).sum(-1) / power(x).sum(-1)

    def baselines(self) -> Mapping[str, Baseline]:
        """The other rows of the evaluation's table. Each is called as `(A, y, noise_var)`."""
        return {} if self.likelihood else {"LMMSE": partial(lmmse, prior=self.prior)}

    def figures(self, shown: Mapping[str, Tensor]) -> "dict[str, Figure]":
        """Figures for TensorBoard, from validation signals (S, N) under "truth" and "network"."""
        return {}

    # What follows has defaults that suit most tasks.

    @property
    def default_model(self) -> str | None:
        """The `model` of a training that sets none of its keys. None is the paper's."""
        return None

    @property
    def open_prior(self) -> Prior:
        """The default prior of a network with a controller, which needs no known parameters."""
        return self.prior

    @property
    def is_papers(self) -> bool:
        """Whether the task is the paper's experiment, whose network does not equalise."""
        return False

    def affordable_steps(self, network: UnfoldedVAMP) -> int | None:
        """The most steps of a training that does not name their number, if there is a limit."""
        return None

    def draw(
        self, stream: str, index: int, size: int, rank: int = 0, count: int | None = None
    ) -> Any:
        """Batch number `index` of a stream, whose batches have this size; or `count` of it."""
        generator = stream_generator(self.seed, stream, index, rank)
        return self.batch(stream, min(count or size, size), generator)

    def varied_for_validation(self, size: int, held_out: int) -> list[Callable[[], Batch]]:
        """One function for each validation batch of the task's range, which draws that batch."""
        return []

    def available(self, stream: str, wanted: int) -> int:
        """`wanted`, or fewer if a held-out stream has no more problems."""
        return wanted

    def sizes(self, network: UnfoldedVAMP, signals: int | None) -> tuple[int, int]:
        """The batch size, unless `signals` gives it, and the number of validation problems."""
        return signals or self.batch_size, self.held_out

    def for_network(self, prior: Prior, trains_A: bool) -> "Task":
        """The task as it trains a network with this prior. `self` stays as it is."""
        return self

    def check_network(self, network: UnfoldedVAMP) -> None:  # noqa: B027
        """Raise unless this network can solve these problems."""

    def start(self, network: UnfoldedVAMP, context: EvaluationContext) -> Pair:
        """The d and the e that "auto" stands for."""
        return layer_defaults(network.prior)[:2]

    def validation_baselines(self, network: UnfoldedVAMP, start: Pair) -> dict[str, UnfoldedVAMP]:
        """Untrained networks, whose validation scores TensorBoard shows beside the network's."""
        return {}

    def training_signals(self) -> Tensor:
        """Signals in rows, from which a learned prior may start. None of them is held out."""
        batches = (self.draw("train", k, self.batch_size) for k in range(_EXAMPLE_BATCHES))
        return torch.cat([batch["x"].flatten(0, -2) for batch in batches])

    def typical_measurements(self, prior: Prior) -> Tensor | None:
        """Typical y in rows, if `recover` is to warn of others; None if the network is general."""
        return None

    def fixed_matrix(self) -> Tensor:
        """The matrix from which `training.learn_matrix` starts."""
        raise InputError(f"data={self.name} draws its operators: leave out learn_matrix.")

    def with_matrix(self, matrix: Tensor) -> "Task":
        """The task with the same signals, measured by a matrix that was learned."""
        return self

    def arrays(self) -> dict[str, Tensor]:
        """The arrays from the user's files, which the run must store in order to resume."""
        return {}

    def trained_range(self) -> dict[str, Any]:
        """The lowest and the highest value of each setting that training varies."""
        return {}

    def check_evaluation(self, network: UnfoldedVAMP, context: EvaluationContext) -> None:
        """Raise, before anything runs, if the evaluation cannot be had."""
        if context.study is not None:
            raise InputError(f"data={self.name} has one evaluation: leave out experiment.")

    def report(self, network: UnfoldedVAMP, context: EvaluationContext) -> Report:
        """The evaluation: by default a table of `score`, for the network and the `baselines`."""
        return _comparison(self, network, context) if context.is_first else Report([], "", {})


@dataclass(frozen=True)
class TaskRequest:
    """The config of a job, and the checkpoint that it starts from.

    Attributes:
        config: all sections. A task writes into `config["data"]` the sizes that it reads in files.
        trains: whether the job trains, and does not only evaluate.
        typed: the keys that the command line names.
        sets: whether the command line sets a key, a part of it or its whole group.
        instantiated: turns each dictionary with a `_target_` into its object.
        record: that of the checkpoint, or an empty one.
    """

    config: Mapping[str, Any]
    trains: bool
    typed: Collection[str]
    sets: Callable[[str], bool]
    instantiated: Callable[[Any], Any]
    record: Mapping[str, Any]

    def data(self) -> dict[str, Any]:
        """A copy of the keys of `data.*`, without the task's name."""
        return {key: value for key, value in self.config["data"].items() if key != "task"}

    def trained_data(self) -> Mapping[str, Any]:
        """The keys of `data.*` that the checkpoint was trained with, if there is one."""
        return self.record.get("config", {}).get("data", {})

    def was_trained_on(self, key: str) -> bool:
        """Whether this key names the same files as in the checkpoint's training."""
        return path_of(self.config["data"][key]) == path_of(self.trained_data().get(key))

    def splits(self, key: str) -> bool:
        """Whether the files under this key are the training's, so that only a part is for tests."""
        return self.trains or self.was_trained_on(key)


def path_of(name: Any) -> Path | None:
    return None if name is None else Path(str(name)).expanduser().resolve()


@torch.no_grad()
def _comparison(task: Task, network: UnfoldedVAMP, context: EvaluationContext) -> Report:
    """All methods get the same problems. A batch may share its matrix, so it is one trial."""
    stream = context.settings.stream
    count = task.available(stream, context.settings.problems)
    size = min(task.batch_size, max(1, count // 2))

    def draw(index: int) -> Batch:
        return _as_batch(task.draw(stream, index, size, count=count - index * size))

    def learned(A: Any, y: Tensor, noise_var: Any) -> Tensor:
        ready = network.on(y)
        return run_eager(ready, Inputs(A, y, ready.needs_complex), noise_var).mean

    def score(estimate: Any, batch: Batch) -> Tensor:
        return task.score(torch.as_tensor(estimate).reshape(batch.x.shape), batch.x).double()[None]

    def method(solve: Baseline) -> Method:
        return Method(lambda batch: solve(batch.A, batch.y, batch.noise_var), score)

    methods = {
        name: method(each) for name, each in {"learned": learned, **task.baselines()}.items()
    }
    scores = evaluate(methods, draw, count, size, progress=context.progress)
    rows = [_row(name, task.metric, scores, size) for name in methods]
    columns = {
        "row": ("name", ""),
        task.metric: lambda row: _shown(row[task.metric]),
        "stderr": ("stderr", ".1e"),
        "problems": ("problems", ","),
        "against learned": lambda row: "" if row["name"] == "learned" else percent(row),
        "ms/signal": lambda row: f"{row['seconds_per_signal'] * 1e3:.2f}",
    }
    return Report(rows, f"{as_text(rows, columns)}\n\nDifferences are paired.", {})


def _as_batch(given: Any) -> Batch:
    """From a task's dictionary. With a matrix for each signal, x and y get the network's shapes."""
    given = given.as_dict() if isinstance(given, Batch) else given
    if missing := [key for key in KEYS if given.get(key) is None]:
        raise InputError(f"The task's batch has no {missing[0]!r}: give all of {KEYS}.")
    x, y, A, noise_var = (given[key] for key in KEYS)
    if len(getattr(A, "shape", ())) == 3 and y.dim() == 2:
        y, x = y[:, None], x[:, None]
        noise_var = noise_var.reshape(-1, 1) if isinstance(noise_var, Tensor) else noise_var
    return Batch(A, y, x, noise_var)


def _row(name: str, metric: str, scores: dict[str, Scores], group: int) -> Row:
    own, learned = scores[name].values[0], scores["learned"].values[0]
    mean, stderr = mean_and_stderr(own, group)
    row = {"name": name, metric: mean, "stderr": stderr, "problems": len(own)}
    row |= paired(own, learned, group)
    return row | {"seconds_per_signal": float(scores[name].seconds.mean())}


def _shown(score: float | None) -> str:
    return "diverged" if score is None else f"{score:.4g}"
