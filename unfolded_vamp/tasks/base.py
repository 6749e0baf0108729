"""The interface between a family of problems and the rest of the package.

A task draws problems y = A x + n. It owns the default prior, the metric of its field, its baselines
and its figures. Training, evaluation and the command line know a task only through `Task`.

One matrix (M, N) goes with x (S, N) and y (S, M). K matrices (K, M, N) go with x (K, S, N) and
y (K, S, M). The streams "train", "validation" and "test" share no random numbers.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from unfolded_vamp.baselines.linear import lmmse
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import power
from unfolded_vamp.likelihoods.base import Likelihood
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.network_prior import layer_defaults
from unfolded_vamp.tasks.random import stream_generator
from unfolded_vamp.tasks.report import Bench, Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Pair = tuple[float, float]  # (d, e)
Baseline = Callable[[Any, Tensor, Any], Tensor]  # from A, y and noise_var to an estimate of x
_EXAMPLE_BATCHES = 32  # which a learned prior starts from


class Problems(NamedTuple):
    """y = A x + n, for S signals on each of K matrices."""

    A: Tensor  # (K, M, N)
    y: Tensor  # (K, S, M)
    x: Tensor  # (K, S, N)
    noise_var: float

    @property
    def size(self) -> int:
        return self.y.shape[0] * self.y.shape[1]

    def first(self, count: int) -> "Problems":
        """The first `count` problems, and the others of their last matrix if there are several."""
        matrices = -(-count // self.y.shape[1])
        place = (slice(matrices), slice(count))
        return Problems(self.A[:matrices], self.y[place], self.x[place], self.noise_var)

    def to(self, device: torch.device) -> "Problems":
        return Problems(self.A.to(device), self.y.to(device), self.x.to(device), self.noise_var)


class Varied(NamedTuple):
    """A batch of a problem from the task's range."""

    batch: Any
    told: dict[str, Any]  # what the network's prior is told of it, see `Prior.told`
    snapshots: int | None = None  # None is the task's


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
    compares_start = False  # whether its table has a row for the weights before the training
    is_synthetic = False  # whether its signals are alike in size, see `Scored`
    top_s: int | None = None  # how many entries of an estimate count in the NMSE; None is all
    matrix: Tensor | None = None  # the one that measures all its signals, if there is such
    trained_shape: tuple[int, int] | None = None  # of that matrix, if it is the user's own
    range_share = 0.0  # of the training steps, for which `draw` gives a `Varied` batch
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
        """For TensorBoard, from validation signals (S, N) under "truth" and "network"."""
        return {}

    # What follows has defaults that suit most tasks.

    @property
    def default_model(self) -> str | None:
        """The `model` of a training that sets none of its keys. None is the paper's."""
        return None

    @property
    def open_prior(self) -> Prior:
        """In place of `prior` for a network with a controller, which can do without one."""
        return self.prior

    @property
    def is_papers(self) -> bool:
        """Whether it is the paper's experiment, whose network does not equalise."""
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

    def varied_for_validation(self, size: int, held_out: int) -> list[Callable[[], Varied]]:
        """What draws each batch of its range, for a validation with these sizes."""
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

    def start(self, network: UnfoldedVAMP, bench: Bench) -> Pair:
        """The d and the e that "auto" stands for."""
        return layer_defaults(network.prior)[:2]

    def validation_baselines(self, network: UnfoldedVAMP, start: Pair) -> dict[str, UnfoldedVAMP]:
        """Untrained networks, whose validation scores TensorBoard shows beside the network's."""
        return {}

    def training_signals(self) -> Tensor:
        """Signals in rows, from which a learned prior may start. None of them is held out."""
        batches = (self.draw("train", k, self.batch_size) for k in range(_EXAMPLE_BATCHES))
        return torch.cat([batch["x"].flatten(0, -2) for batch in batches])

    def familiar_measurements(self, prior: Prior) -> Tensor | None:
        """Typical y in rows, if `recover` is to warn of others; None if the network is general."""
        return None

    def fixed_matrix(self) -> Tensor:
        """The matrix from which `training.learn_matrix` starts."""
        raise InputError(f"data={self.name} draws its operators: leave out learn_matrix.")

    def with_matrix(self, matrix: Tensor) -> "Task":
        """The same signals, measured by a matrix that was learned."""
        return self

    def arrays(self) -> dict[str, Tensor]:
        """What a checkpoint must hold of the user's files."""
        return {}

    def trained_range(self) -> dict[str, Any]:
        """For a checkpoint: the ends of the range of each setting that training varies."""
        return {}

    def check_bench(self, network: UnfoldedVAMP, bench: Bench) -> None:
        """Raise, before anything runs, if the evaluation cannot be had."""
        if bench.study is not None:
            raise InputError(f"data={self.name} has one evaluation: leave out experiment.")

    def report(self, network: UnfoldedVAMP, bench: Bench) -> Report | None:
        """An evaluation of its own. None gives the table of `score` beside the `baselines`."""
        return None
