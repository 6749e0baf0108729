"""Count the errors of detectors on the same vectors."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.special import betaincinv
from torch import Tensor

from unfolded_vamp.core.errors import RecoveryWarning
from unfolded_vamp.experiments.evaluation import Method, Scores, StoredScores, evaluate
from unfolded_vamp.experiments.random import stream_generator
from unfolded_vamp.experiments.scores import Row
from unfolded_vamp.mimo.baselines import expectation_propagation
from unfolded_vamp.mimo.detector import MIMODetector
from unfolded_vamp.mimo.problems import MimoProblems
from unfolded_vamp.network.backends.eager import run_eager
from unfolded_vamp.network.inputs import Inputs
from unfolded_vamp.network.stack import UnfoldedVAMP

DAMPINGS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.8)  # EP's best is low if square, and high if tall
_BLOCK = 250  # vectors

Detector = Callable[[dict[str, Any]], Tensor]  # from a batch to an estimate of its symbols


@torch.inference_mode()
def count_errors(
    task: MimoProblems,
    snr_db: float,
    device: torch.device,
    stream: str,
    detectors: dict[Any, Detector],
    least: int,
    most: int,
) -> dict[Any, Scores]:
    """The wrong symbols and the wrong bits of each vector.

    It goes on from `least` vectors until each detector has enough errors, or `most` have passed.
    """

    def draw(index: int) -> dict[str, Any]:
        batch = task.at_snr(stream, _BLOCK, snr_db, stream_generator(task.seed, stream, index))
        left = most - index * _BLOCK
        return batch | {key: batch[key][:left].to(device) for key in ("x", "y", "A")}

    def errors(estimate: Tensor, batch: dict[str, Any]) -> Tensor:
        wrong = task.symbols.labels(estimate) != task.symbols.labels(batch["x"])
        return torch.stack([wrong.any(-1).sum((1, 2)), wrong.sum((1, 2, 3))])

    def are_enough(so_far: StoredScores) -> bool:
        fewest = min(symbols for symbols, _ in so_far.totals.values())
        return so_far.done >= least and fewest >= task.data.test_errors

    methods = {name: Method(detect, errors) for name, detect in detectors.items()}
    return evaluate(methods, draw, most, _BLOCK, until=are_enough)


def error_row(task: MimoProblems, scores: Scores) -> Row:
    """The rates of `count_errors`, with their intervals."""
    (symbols, bits), N = scores.values, task.data.transmitters
    row: Row = {"problems": len(symbols), "errors": int(symbols.sum())}
    row["bound"] = row["errors"] < task.data.test_errors
    for key, errors, size in (("ser", symbols, N), ("ber", bits, N * task.symbols.bits)):
        row[key], row[f"{key}_low"], row[f"{key}_high"] = rate_with_interval(errors, size)
    return row | {"seconds_per_signal": float(scores.seconds.mean())}


def tuned_damping(
    task: MimoProblems, snr_db: float, device: torch.device, iterations: int, most: int
) -> float:
    """The one with which EP makes the fewest errors on up to `most` validation vectors."""
    ep = partial(expectation_propagation, iterations=iterations)
    detectors = {each: baseline(task, partial(ep, damping=each)) for each in DAMPINGS}
    scores = count_errors(task, snr_db, device, "validation", detectors, 2, most)
    return min(DAMPINGS, key=lambda each: scores[each].values[0].sum())


def learned(network: UnfoldedVAMP) -> Detector:
    """A network's layers alone."""

    def detect(batch: dict[str, Any]) -> Tensor:
        given = Inputs(batch["A"], batch["y"])
        return run_eager(network.on(batch["y"]), given, batch["noise_var"]).mean

    return detect


def guided(task: MimoProblems, network: UnfoldedVAMP | None, paths: int) -> Detector:
    """The symbols that the signs of `MIMODetector`'s LLRs spell. None is the shipped network."""
    detector = MIMODetector(paths=paths, points=task.symbols.values, network=network)
    points = torch.tensor(task.symbols.values)
    places = 2 ** torch.arange(detector.bits - 1, -1, -1)

    def detect(batch: dict[str, Any]) -> Tensor:
        y = batch["y"]
        with warnings.catch_warnings(action="ignore", category=RecoveryWarning):
            llr = detector.to(y.device)(y, batch["A"][:, None], batch["noise_var"])
        return points.to(y)[((llr > 0) * places.to(y.device)).sum(-1)]

    return detect


def baseline(task: MimoProblems, method: Callable[..., Tensor]) -> Detector:
    def detect(batch: dict[str, Any]) -> Tensor:
        return method(batch["A"], batch["y"], batch["noise_var"], task.symbols)

    return detect


def rate_with_interval(errors: np.ndarray, size: int) -> tuple[float, float, float]:
    """From the errors among the `size` symbols or bits of each vector.

    Errors come in bursts, so Clopper and Pearson's interval is taken at the effective sample size
    (Korn and Graubard, 1998). Without any error, a whole vector counts as one trial.
    """
    rate = float(errors.mean() / size)
    spread = float((errors / size).var())
    trials = len(errors) * (min(size, rate * (1 - rate) / spread) if spread else 1)
    wrong, right = rate * trials, (1 - rate) * trials
    low = betaincinv(wrong, right + 1, 0.025) if wrong else 0.0
    high = betaincinv(wrong + 1, right, 0.975) if right else 1.0
    return rate, float(low), float(high)
