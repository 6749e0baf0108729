"""The scores of a validation or a test, and the calibration that they give a checkpoint."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_vamp.core.checks import all_finite
from unfolded_vamp.core.tensors import power
from unfolded_vamp.experiments.batch import Batch
from unfolded_vamp.experiments.scores import SOLVED, nmse
from unfolded_vamp.experiments.task import Task
from unfolded_vamp.network.calibration import (
    Calibration,
    MeasurementRange,
    VarianceMap,
    gain_of,
    sketch_of,
)
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.network.state import Estimate
from unfolded_vamp.operators.matrix import Matrix
from unfolded_vamp.training.objective import nonzero, scorable

_KEPT_SIGNALS = 2048  # of a validation, which calibrate the variances to a few percent


class Validated(NamedTuple):
    """Validation signals in rows, with the network's estimates."""

    y: Tensor
    x: Tensor
    mean: Tensor
    variance: Tensor


def calibrate(
    A: Matrix | None, training: Tensor, seen: Validated, noise_var: float
) -> Calibration | None:
    """What `recover` needs to know of a training.

    Args:
        A: the matrix, if there was just one.
        training: measurements in rows, like those that the training has seen.
    """
    if not (all_finite(seen.mean) and all_finite(seen.variance)):
        return None
    return Calibration(
        noise_var,
        1.0 if A is None else gain_of(A),
        None if A is None else sketch_of(A).cpu(),
        VarianceMap.fitted(seen.variance, power(seen.mean - seen.x)),
        MeasurementRange.fitted(training, seen.y, same_matrix=A is not None),
    )


class Scoreboard:
    """The scores of the network, under "learned", and of untrained rivals under their names.

    A rival is scored once, and keeps its scores through later validations.

    Attributes:
        scores: each one's NMSE, in the shape (layers, problems).
        range_scores: each one's error in dB on each varied problem.
        task_score: the mean of the task's metric.
        validated: the first signals, with the network's estimates.
        noise_var: the mean noise of the last of those.
        signal_length: N.
    """

    def __init__(self) -> None:
        self.scores: dict[str, Tensor] = {}
        self.range_scores: dict[str, list[float]] = {}
        self.task_score = math.nan
        self.validated: Validated | None = None
        self.noise_var = math.nan
        self.signal_length = 0
        self.open([], None)

    def open(self, names: Iterable[str], task: Task | None) -> None:
        """Begin a pass over the held-out problems."""
        self.task = task
        self._parts: dict[str, list[Tensor]] = {name: [] for name in names}
        self._task_scores: list[Tensor] = []
        self._kept: list[Validated] = []
        self.range_scores |= {name: [] for name in self._parts}

    def add(self, name: str, step: Batch, estimate: Estimate) -> None:
        assert step.x is not None
        means = estimate.mean[None] if estimate.layer_means is None else estimate.layer_means
        if step.is_varied:
            error = nmse(*scorable(means[-1:], step.x), None).mean() * step.inputs.N
            self.range_scores[name].append(float(10 * (error + SOLVED).log10()))
            return
        top_s = None if self.task is None else self.task.top_s
        self._parts[name].append(nmse(*scorable(means, step.x), top_s).cpu())
        self.signal_length = step.inputs.N
        if name == "learned" and self.task is not None:
            self._task_scores.append(self.task.score(estimate.mean, step.x).flatten().cpu())

    def keep(self, step: Batch, estimate: Estimate) -> None:
        """Keep the first signals, for the calibration and the figures."""
        assert step.x is not None
        if sum(len(each.x) for each in self._kept) >= _KEPT_SIGNALS:
            return
        if self._kept and self._kept[0].x.shape[-1] != step.inputs.N:
            return
        parts = (step.y, step.x, estimate.mean, estimate.variance)
        self._kept.append(
            Validated(*(part.flatten(0, -2)[nonzero(step.x)].cpu() for part in parts))
        )
        self.noise_var = float(torch.as_tensor(step.noise_var).double().mean())

    def close(self) -> bool:
        """End the pass. Returns whether it had any true x to score against."""
        self.scores.pop("best", None)
        if not self._parts["learned"]:
            return False
        self.scores |= {name: torch.cat(parts, 1) for name, parts in self._parts.items()}
        if self._task_scores:
            self.task_score = float(torch.cat(self._task_scores).mean())
        kept = self._kept
        if len({(each.y.shape[-1], each.y.dtype) for each in kept}) > 1:  # the operators differ
            kept = [each._replace(y=each.y[:, :0].real) for each in kept]
        self.validated = Validated(*map(torch.cat, zip(*kept, strict=True))) if kept else None
        return True

    def nmse(self, name: str = "learned") -> float:
        """The mean after the last layer."""
        return float(self.scores[name][-1].double().mean())

    def layer_errors_db(self) -> list[float]:
        errors = self.scores["learned"].double().mean(1) * self.signal_length
        return (10 * errors.log10()).tolist()

    def range_db(self, name: str = "learned") -> float | None:
        """The mean error in dB over the range, if there is one."""
        scores = self.range_scores.get(name)
        return sum(scores) / len(scores) if scores else None

    def cost(self, name: str = "learned") -> float:
        """The score that chooses the best checkpoint: the error on what most of the steps draw."""
        if self.task is not None and self.task.averages_decibels:
            errors = self.scores[name][-1].double() + SOLVED / self.signal_length
            return float(errors.log().mean().exp())
        range_db = self.range_db(name)
        if range_db is None or self.task is None or self.task.range_share <= 0.5:
            return self.nmse(name)
        return range_db

    def figures(self) -> dict[str, float]:
        """The scores by their names in a logger. The NMSE divides by N, but not the one in dB."""
        learned = self.nmse()
        figures = {} if self.task is None else {self.task.metric: self.task_score}
        figures["nmse"] = learned
        figures["nmse_db"] = float(10 * torch.tensor(learned * self.signal_length).log10())
        if "baseline" in self.scores and (baseline := self.nmse("baseline")):
            figures |= {"baseline_nmse": baseline, "ratio": learned / baseline}
        for name, tag in (("learned", "range_db"), ("baseline", "baseline_range_db")):
            if (range_db := self.range_db(name)) is not None:
                figures[tag] = range_db
        return figures


def layer_figures(network: UnfoldedVAMP, errors_db: list[float]) -> dict[str, float]:
    """Each layer's d, e, error and own parameters, by their names in a logger."""
    curves = {"d": network.d.tolist(), "e": network.e.tolist(), "layer_nmse_db": errors_db}
    figures = {
        f"{name}/{k:02}": value
        for name, values in curves.items()
        for k, value in enumerate(values, 1)
    }
    for k, layer in enumerate(network.layers, 1):
        figures |= {f"{name}/{k:02}": value for name, value in _own_scalars(layer).items()}
    return figures


def _own_scalars(layer: torch.nn.Module) -> dict[str, float]:
    """The parameters of a user's layer: single real ones as they are, and others by their size."""
    scalars = {}
    for name, weight in layer.named_parameters():
        if weight.numel() == 1 and not weight.is_complex():
            scalars[name] = weight.item()
        elif name != "shift":
            scalars[f"{name}_rms"] = weight.abs().square().mean().sqrt().item()
    return scalars
