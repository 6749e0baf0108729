"""What the evaluation of any task is given, and what it gives back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from unfolded_vamp.core.checks import check_choice, check_count
from unfolded_vamp.core.errors import InputTypeError
from unfolded_vamp.experiments.scores import Row

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_PROBLEMS = 10**8


@dataclass(frozen=True)
class EvaluationSettings:
    """`problems` and the keys of `evaluation.*`, which conf/common.yaml explains."""

    problems: int
    individual_problems: int | None = None
    individual_budget: int = 400
    yardsticks: Sequence[str] = ()
    gibbs_problems: int = 1000
    tuning_problems: int = 1000
    stream: str = "test"
    recover_problems: int = 200
    image_side: int | None = None
    guard: bool = False
    variation_problems: int | None = None
    signals_per_matrix: int = 1

    def __post_init__(self) -> None:
        check_count("problems", self.problems, 2, MAX_PROBLEMS)
        if self.individual_problems is not None:
            check_count("evaluation.individual_problems", self.individual_problems, 0, MAX_PROBLEMS)
        if self.variation_problems is not None:
            check_count("evaluation.variation_problems", self.variation_problems, 0, MAX_PROBLEMS)
        check_count("evaluation.recover_problems", self.recover_problems, 0, MAX_PROBLEMS)
        for name in ("individual_budget", "gibbs_problems", "tuning_problems"):
            check_count(f"evaluation.{name}", getattr(self, name), 2, MAX_PROBLEMS)
        check_count("evaluation.signals_per_matrix", self.signals_per_matrix, at_most=1000)
        if self.image_side is not None:
            check_count("evaluation.image_side", self.image_side, at_least=16)
        check_choice("evaluation.guard", self.guard, (False, True))
        check_choice("evaluation.stream", self.stream, ("test", "validation"))
        if isinstance(self.yardsticks, str):  # this key names the baselines
            object.__setattr__(self, "yardsticks", [self.yardsticks])
        if not isinstance(self.yardsticks, Sequence):
            raise InputTypeError("evaluation.yardsticks must be a list, such as [gibbs,omp].")


@dataclass(frozen=True)
class EvaluationContext:
    """Where and how a network is evaluated.

    Attributes:
        train: trains a learned baseline, as `train(network, task, steps, batch_size, **settings)`.
        study: the `experiment`. None is the task's usual report.
        is_chosen: whether the user named or trained the network, and did not get a default.
        trained_range: the ends of what the network's training varied, as its record has them.
        start: the network before its training, if this job has trained it.
        folder: where scores may be kept for a run that resumes.
        threads: how many this process may use.
        is_first: whether this is the first of the processes, which writes the results.
        progress: whether to show progress.
    """

    settings: EvaluationSettings
    train: Callable[..., None] | None = None
    study: Any = None
    is_chosen: bool = True
    trained_range: Mapping[str, Any] = field(default_factory=dict)
    start: Any = None
    folder: Path | None = None
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    threads: int = 1
    is_first: bool = True
    progress: bool = False


@dataclass
class Report:
    """The rows for results.json and results.csv, text for the terminal, and further files."""

    rows: list[Row]
    text: str
    figures: "dict[str, Figure]"
    tables: dict[str, list[Row]] = field(default_factory=dict)
    conclusion: str = ""  # the last line that is printed
