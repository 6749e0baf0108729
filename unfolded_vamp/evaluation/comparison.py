"""The report of a task that has none of its own: its score for the network and each baseline."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.progress import progress_bar
from unfolded_vamp.network.backends.eager import run_eager
from unfolded_vamp.network.batch import Batch
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.tasks.base import Baseline, Task
from unfolded_vamp.tasks.report import Bench, Report
from unfolded_vamp.tasks.rows import Row, as_text, mean_and_stderr, paired, percent

_KEYS = ("A", "y", "x", "noise_var")


def evaluated(task: Task, network: UnfoldedVAMP, bench: Bench) -> Report:
    """The task's own report, or else the comparison."""
    report = task.report(network, bench)
    if report is not None:
        return report
    return _comparison(task, network, bench) if bench.is_first else Report([], "", {})


@torch.no_grad()
def _comparison(task: Task, network: UnfoldedVAMP, bench: Bench) -> Report:
    """All methods get the same problems. A batch may share its matrix, so it is one trial."""
    methods = {"learned": _as_baseline(network), **task.baselines()}
    stream = bench.settings.stream
    count = task.available(stream, bench.settings.problems)
    size = min(task.batch_size, max(1, count // 2))
    scores: dict[str, list[Tensor]] = {name: [] for name in methods}
    seconds = dict.fromkeys(methods, 0.0)
    for index in progress_bar(range(-(-count // size)), "batches", disable=not bench.progress):
        A, y, x, noise_var = _parts(task.draw(stream, index, size, count=count - index * size))
        for name, method in methods.items():
            start = time.perf_counter()
            estimate = torch.as_tensor(method(A, y, noise_var))
            seconds[name] += time.perf_counter() - start
            scores[name].append(task.score(estimate.reshape(x.shape), x).flatten())

    values = {name: torch.cat(parts).double().numpy(force=True) for name, parts in scores.items()}
    rows = [_row(name, task.metric, values, size, seconds[name]) for name in methods]
    columns = {
        "row": ("name", ""),
        task.metric: lambda row: _shown(row[task.metric]),
        "stderr": ("stderr", ".1e"),
        "problems": ("problems", ","),
        "against learned": lambda row: "" if row["name"] == "learned" else percent(row),
        "ms/signal": lambda row: f"{row['seconds_per_signal'] * 1e3:.2f}",
    }
    return Report(rows, f"{as_text(rows, columns)}\n\nDifferences are paired.", {})


def _as_baseline(network: UnfoldedVAMP) -> Baseline:
    def estimate(A: Any, y: Tensor, noise_var: Any) -> Tensor:
        ready = network.on(y)
        return run_eager(ready, Batch(A, y, ready.needs_complex), noise_var).mean

    return estimate


def _parts(batch: Any) -> list[Any]:
    """A, y, x and noise_var. With a matrix for each signal, x and y get the network's shapes."""
    given = batch if isinstance(batch, Mapping) else batch._asdict()
    if missing := [key for key in _KEYS if given.get(key) is None]:
        raise InputError(f"The task's batch has no {missing[0]!r}: give all of {_KEYS}.")
    A, y, x, noise_var = (given[key] for key in _KEYS)
    if len(getattr(A, "shape", ())) == 3 and y.dim() == 2:
        y, x = y[:, None], x[:, None]
        noise_var = noise_var.reshape(-1, 1) if isinstance(noise_var, Tensor) else noise_var
    return [A, y, x, noise_var]


def _row(name: str, metric: str, values: dict[str, np.ndarray], group: int, seconds: float) -> Row:
    own = values[name]
    mean, stderr = mean_and_stderr(own, group)
    row = {"name": name, metric: mean, "stderr": stderr, "problems": len(own)}
    return row | paired(own, values["learned"], group) | {"seconds_per_signal": seconds / len(own)}


def _shown(score: float | None) -> str:
    return "diverged" if score is None else f"{score:.4g}"
