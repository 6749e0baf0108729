"""Symbol and bit error rates over the SNR: ours beside LMMSE, EP and K-best; and over time."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.special import betaincinv
from torch import Tensor

from unfolded_vamp.core.errors import RecoveryWarning
from unfolded_vamp.core.progress import progress_bar
from unfolded_vamp.experiments.evaluation import Method, Scores, StoredScores, evaluate
from unfolded_vamp.experiments.figures import column
from unfolded_vamp.experiments.random import stream_generator
from unfolded_vamp.experiments.report import EvaluationContext, Report
from unfolded_vamp.experiments.scores import Row, as_text, paired, percent
from unfolded_vamp.mimo.baselines import expectation_propagation, k_best, unbiased_lmmse
from unfolded_vamp.mimo.detector import MIMODetector
from unfolded_vamp.mimo.guided_search import GuidedSearch
from unfolded_vamp.mimo.problems import MimoProblems
from unfolded_vamp.network.backends.eager import run_eager
from unfolded_vamp.network.inputs import Inputs
from unfolded_vamp.network.stack import UnfoldedVAMP

_K_BEST_SHARE = 0.25  # of `problems`, since it takes several times as long
_EP_ITERATIONS = 10  # as in Céspedes et al. Against layers alone, EP gets as many as those are
_PATHS = (0, 4, 16, 64)
_K_BEST_PATHS = (4, 16, 64, 256)
_TIME_COLUMNS = {
    "detector": ("name", ""),
    "paths": ("paths", ""),
    "symbol errors": lambda row: f"{row['ser']:.2e} ± {(row['ser_high'] - row['ser_low']) / 2:.0e}",
    "µs/vector": lambda row: f"{1e6 * row['seconds_per_signal']:.0f}",
}
_COLUMNS = {
    "SNR": ("snr_db", "g"),
    "detector": lambda row: (
        row["name"] + (f", damping {row['damping']:g}" if "damping" in row else "")
    ),
    "symbol error rate": lambda row: _with_interval(row, "ser"),
    "bit error rate": lambda row: _with_interval(row, "ber"),
    "symbol errors": ("errors", ","),
    "vectors": ("problems", ","),
    "against EP": lambda row: "" if row["name"] == "EP" or row["bound"] else percent(row),
    "ms/vector": lambda row: f"{1e3 * row['seconds_per_signal']:.2f}",
}
DAMPINGS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.8)  # EP's best is low if square, and high if tall
_BLOCK = 250  # vectors
Detector = Callable[[dict[str, Any]], Tensor]  # from a batch to an estimate of its symbols


def mimo_report(task: MimoProblems, network: UnfoldedVAMP, context: EvaluationContext) -> Report:
    """All detectors get the same vectors, as far as each goes."""
    settings = context.settings
    rows: list[Row] = []
    searches = isinstance(network.prior, GuidedSearch)
    iterations = _EP_ITERATIONS if searches else len(network.layers)
    ours = guided(task, network, cast(Any, network.prior).paths) if searches else learned(network)
    middle = task.data.test_snr_db[(len(task.data.test_snr_db) - 1) // 2]
    for snr_db in progress_bar(task.data.test_snr_db, "SNRs", disable=not context.progress):
        count = partial(count_errors, task, snr_db, context.device)
        damping = tuned_damping(
            task, snr_db, context.device, iterations, 4 * settings.tuning_problems
        )
        ep = baseline(
            task, partial(expectation_propagation, damping=damping, iterations=iterations)
        )
        detectors = {"LMMSE": baseline(task, unbiased_lmmse), "EP": ep, "learned": ours}
        least = min(settings.problems, settings.tuning_problems)
        scores = count(settings.stream, detectors, least, settings.problems)
        most = math.ceil(_K_BEST_SHARE * settings.problems)
        scores |= count(settings.stream, {"K-best": baseline(task, k_best)}, 2, most)
        for name, own in scores.items():
            row = {"name": name, "snr_db": snr_db} | ({"damping": damping} if name == "EP" else {})
            rows.append(row | error_row(task, own) | paired(own.values[0], scores["EP"].values[0]))
        if snr_db == middle:
            timed = _over_time(task, network if searches else None, context, snr_db, ep)
    data = task.data
    text = (
        f"{as_text(rows, _COLUMNS)}\n\n{data.transmitters} transmitters, {data.receivers} "
        f"receivers, {task.symbols.summary()}. In brackets, 95% intervals. A point with under "
        f"{data.test_errors} errors has only its upper bound: raise problems to count more."
        f"\n\n{as_text(timed, _TIME_COLUMNS)}\n\nAt {middle:g} dB. The detector's time includes "
        "its LLRs. K-best only decides, in the same compiled search. EP runs in PyTorch."
    )
    drawn = {"error_rates": error_rates(rows), "time": errors_over_time(timed)}
    return Report(rows, text, drawn, {"time": timed})


def _over_time(
    task: MimoProblems,
    network: UnfoldedVAMP | None,
    context: EvaluationContext,
    snr_db: float,
    ep: Detector,
) -> list[Row]:
    """Our detector and K-best search at several widths, and EP, all on the same vectors."""
    detectors = {("detector", paths): guided(task, network, paths) for paths in _PATHS}
    detectors |= {("K-best", K): baseline(task, partial(k_best, K=K)) for K in _K_BEST_PATHS}
    count = partial(count_errors, task, snr_db, context.device)
    count("validation", detectors, 2, 2)  # so that no time includes loading the kernel
    most = math.ceil(_K_BEST_SHARE * context.settings.problems)
    scores = count(context.settings.stream, {**detectors, ("EP", None): ep}, most, most)
    return [
        {"name": name, "paths": paths, "snr_db": snr_db} | error_row(task, own)
        for (name, paths), own in scores.items()
    ]


def _with_interval(row: Row, key: str) -> str:
    low, high = row[f"{key}_low"], row[f"{key}_high"]
    return f"below {high:.1e}" if row["bound"] else f"{row[key]:.2e} ({low:.1e} to {high:.1e})"


def error_rates(rows: Sequence[Row]) -> Figure:
    """Each detector over the SNR. Points with too few errors are triangles at their upper bound."""
    figure = Figure(figsize=(9.6, 4.2), layout="constrained")
    for key, label, axes in zip(
        ("ser", "ber"), ("symbol", "bit"), figure.subplots(1, 2), strict=True
    ):
        for index, name in enumerate(dict.fromkeys(row["name"] for row in rows)):
            own = [row for row in rows if row["name"] == name]
            snr, rate, low, high, bound = (
                column(own, each) for each in ("snr_db", key, f"{key}_low", f"{key}_high", "bound")
            )
            rate[bound > 0] = np.nan
            bars = np.maximum([rate - low, high - rate], 0)
            axes.errorbar(snr, rate, bars, fmt=".-", color=f"C{index}", capsize=2, label=name)
            axes.plot(snr[bound > 0], high[bound > 0], "v", color=f"C{index}", fillstyle="none")
        axes.set(xlabel="SNR in dB", ylabel=f"{label} error rate", yscale="log")
        axes.grid(alpha=0.3, which="both")
        axes.legend(
            fontsize="small", title="95% intervals; ▽ upper bounds", title_fontsize="x-small"
        )
    return figure


def errors_over_time(rows: Sequence[Row]) -> Figure:
    """A line for each detector, through its widths. Lower and further left is better."""
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    axes = figure.subplots()
    for name in dict.fromkeys(row["name"] for row in rows):
        own = [row for row in rows if row["name"] == name]
        seconds, rate, low, high = (
            column(own, key) for key in ("seconds_per_signal", "ser", "ser_low", "ser_high")
        )
        rate = np.where(rate > 0, rate, high)  # with no error, its upper bound
        bars = np.maximum([rate - low, high - rate], 0)
        axes.errorbar(1e6 * seconds, rate, bars, fmt="o-", capsize=2, label=name)
        for row, place in zip(own, zip(1e6 * seconds, rate, strict=True), strict=True):
            if row["paths"] is not None:
                axes.annotate(row["paths"], place, (5, 5), textcoords="offset points", size="small")
    axes.set(xlabel="µs per vector", ylabel="symbol error rate", xscale="log", yscale="log")
    axes.grid(alpha=0.3, which="both")
    axes.legend(title=f"At {rows[0]['snr_db']:g} dB, with the number of paths")
    return figure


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
