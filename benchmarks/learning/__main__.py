"""Print what the default network gains, beside its targets. It takes about ten minutes."""

import argparse
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from benchmarks.learning.parts import WITHOUT
from benchmarks.learning.problems import (
    PROBLEMS,
    Case,
    array,
    drawn,
    measured,
    off_grid_channels,
    tuned,
)
from benchmarks.timing import race
from unfolded_vamp import BernoulliGaussian, load_checkpoint, load_pretrained, recover, use_backend
from unfolded_vamp.core.tensors import power
from unfolded_vamp.experiments.baselines import omp, sbl
from unfolded_vamp.experiments.random import stream_generator
from unfolded_vamp.experiments.scores import as_text
from unfolded_vamp.experiments.sparse.networks import equalized_network
from unfolded_vamp.experiments.sparse.settings import DataSettings
from unfolded_vamp.experiments.sparse.source import ProblemSource
from unfolded_vamp.network.controller import Controller
from unfolded_vamp.recovery.solvers.network import ShippedNetwork

_RESAMPLES = 200  # of the groups, for the standard errors. All methods share them
_TUNING = 128  # validation groups
Levels = dict[str, np.ndarray]  # errors in dB: first of all groups, then of each resample


def levels_of(case: Case, estimates: dict[str, Tensor], **others: Tensor) -> Levels:
    """`others` are squared errors already."""
    groups = len(case.x)
    picks = np.random.default_rng(0).integers(groups, size=(1 + _RESAMPLES, groups))
    picks[0] = np.arange(groups)

    def summed(squares: Tensor) -> np.ndarray:
        return squares.reshape(groups, -1).sum(1).double().numpy()[picks].sum(1)

    errors = {name: power(each.reshape(case.x.shape) - case.x) for name, each in estimates.items()}
    total = summed(power(case.x))
    return {name: 10 * np.log10(summed(each) / total) for name, each in (errors | others).items()}


def shown(values: np.ndarray, digits: int = 1) -> str:
    return f"{values[0]:.{digits}f} ± {values[1:].std():.{digits}f}"


def _without_network(*arguments: Any, joint: bool) -> Tensor:
    """`recover` would run the network itself. So single snapshots are left to its other solvers."""
    with nullcontext() if joint else patch.object(ShippedNetwork, "can_solve", lambda *_: False):
        return recover(*arguments, joint=joint).x


def on_problem(name: str, seed: int, groups: int) -> tuple[Levels, dict[str, float]]:
    """Each method's error, and its milliseconds for a group."""
    problem, index = PROBLEMS[name], list(PROBLEMS).index(name)
    matrix = problem.matrix(stream_generator(seed, "matrix", index))
    validation = drawn(problem, matrix, _TUNING, stream_generator(seed, "validation", index))
    groups //= min(problem.snapshots, 4)
    case = drawn(problem, matrix, groups, stream_generator(seed, "test", index))
    A, y, _, noise_var = case
    prior, joint = BernoulliGaussian(problem.s / A.shape[1]), problem.snapshots > 1
    y = y if joint else y[:, 0]
    blind = load_pretrained()
    jobs: dict[str, Callable[[], Any]] = {
        "network": partial(blind.with_prior(prior), A, y, noise_var, joint=joint),
        "no prior": partial(blind, A, y, noise_var, joint=joint),
        "SBL": lambda: sbl.estimate(A[None], y.flatten(0, -2)[None], noise_var, problem.snapshots),
        "SBL, tuned": partial(tuned(sbl, validation, problem.s), case),
        "OMP, tuned": partial(tuned(omp, validation, problem.s), case),
        "recover": lambda: _without_network(A, y, noise_var, prior, joint=joint),
    }
    results, times = {}, {}
    for method, job in jobs.items():
        start = time.process_time()
        results[method] = job()
        times[method] = 1e3 * (time.process_time() - start) / groups
    stated = {f"stated, {method}": results[method].variance for method in ("network", "no prior")}
    means = {
        method: each if isinstance(each, Tensor) else each.mean for method, each in results.items()
    }
    return levels_of(case, means, **stated), times


def gains_of_parts(seed: int, groups: int) -> str:
    """How much the error grows without each part, on average over the problems."""
    losses: dict[str, list[np.ndarray]] = {name: [] for name in [*WITHOUT, "any training"]}
    for index, problem in enumerate(PROBLEMS.values()):
        matrix = problem.matrix(stream_generator(seed, "matrix", index))
        count = groups // min(problem.snapshots, 4)
        case = drawn(problem, matrix, count, stream_generator(seed, "test", index))
        network = load_pretrained().with_prior(BernoulliGaussian(problem.s / matrix.shape[1]))
        run = partial(network, case.A, case.y, case.noise_var, joint=True)
        estimates = {"whole": run().mean}
        for name, without in WITHOUT.items():
            with without():
                estimates[name] = run().mean
        network.controller = Controller()
        estimates["any training"] = run().mean
        levels = levels_of(case, estimates)
        for name, each in losses.items():
            each.append(levels[name] - levels["whole"])
    return "\n".join(
        f"Without {name}: {shown(np.mean(each, 0))} dB" for name, each in losses.items()
    )


def honesty(levels: Levels, method: str = "network") -> np.ndarray:
    return 10 ** ((levels[method] - levels[f"stated, {method}"]) / 10)


def on_papers_problem(seed: int, signals: int) -> str:
    source = ProblemSource(DataSettings(), seed)
    A, y, x, noise_var = source.draw("test", 0, 1, signals).arrays
    networks = {"ours": load_pretrained().with_prior(source.prior)}
    networks["theirs"] = equalized_network(source.prior)
    timed = race({name: partial(net, A[0], y[0], noise_var) for name, net in networks.items()}, 5)
    case = Case(A[0], y[0, :, None], x[0, :, None], noise_var)
    levels = levels_of(case, {name: each.result.mean for name, each in timed.items()})
    ratio = timed["ours"].over(timed["theirs"])
    return f"{shown(levels['theirs'] - levels['ours'], 2)} dB ahead, in {ratio:.1f} times the time"


def off_the_grid(seed: int, signals: int) -> str:
    """Fine-tunes by the users' command, with its defaults."""
    generator = stream_generator(seed, "matrix")
    pilots = 1j ** torch.randint(4, (16, 32), generator=generator)
    grid = array(32, 64)
    examples = off_grid_channels(20_000, stream_generator(seed, "train"))
    with TemporaryDirectory() as folder:
        np.savez(f"{folder}/own.npz", pilots=pilots, channels=examples, grid=grid)
        keys = {"matrix": "pilots", "signals": "channels", "basis": "grid"}
        command = [sys.executable, str(Path(__file__).parents[2] / "train.py"), "data=file"]
        command += [f"data.{key}={folder}/own.npz:{name}" for key, name in keys.items()]
        start = time.perf_counter()
        options = ["data.snr_db=20", f"output_dir={folder}/run"]
        subprocess.run([*command, *options], check=True, capture_output=True)
        minutes = (time.perf_counter() - start) / 60
        network = load_checkpoint(f"{folder}/run/checkpoints/best.ckpt")
    generator = stream_generator(seed, "test")
    noise_var = float(power(examples @ pilots.T).mean()) / 100
    case = measured(pilots, off_grid_channels(signals, generator)[:, None], noise_var, generator)
    y = case.y[:, 0]
    estimates = {"ours": network(pilots, y, noise_var).mean}
    estimates["recover"] = recover(pilots @ grid, y, noise_var).x @ grid.T
    levels = levels_of(case, estimates)
    return f"{shown(levels['recover'] - levels['ours'])} dB, after {minutes:.1f} minutes"


def targets(table: dict[str, Levels]) -> list[tuple[str, str, str]]:
    def gaps(worse: str, better: str) -> dict[str, np.ndarray]:
        return {name: levels[worse] - levels[better] for name, levels in table.items()}

    def spread(each: dict[str, np.ndarray], pick: Callable[..., Any], word: str) -> str:
        extreme = pick(each.values(), key=lambda values: values[0])
        mean = np.mean(list(each.values()), 0)
        return f"{shown(mean)} dB on average, {shown(extreme)} {word}"

    behind = {k: v for k, v in gaps("network", "recover").items() if PROBLEMS[k].snapshots == 1}
    ratios = [honesty(each, m) for each in table.values() for m in ("network", "no prior")]
    ratios.sort(key=lambda values: values[0])
    return [
        (
            "Lead over SBL, told the noise",
            spread(gaps("SBL", "network"), min, "at least"),
            "3.2, and above 0",
        ),
        (
            "Lead over SBL with its best noise",
            spread(gaps("SBL, tuned", "network"), min, "at least"),
            "",
        ),
        ("Behind recover, single snapshots", spread(behind, max, "at worst"), "1, and 4"),
        (
            "Not told the prior, against told",
            spread(gaps("no prior", "network"), max, "at worst"),
            "1",
        ),
        (
            "Error over stated variance",
            f"{shown(ratios[0], 2)} to {shown(ratios[-1], 2)}",
            "0.5 to 2",
        ),
    ]


def figure_of(table: dict[str, Levels]) -> Figure:
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    axes = figure.subplots()
    styles = {
        "no prior": ("load_pretrained(), without a prior", "C2", "o"),
        "SBL, tuned": ("sparse Bayesian learning, tuned", "C0", "s"),
        "OMP, tuned": ("orthogonal matching pursuit, tuned", "C1", "D"),
    }
    for method, (label, colour, marker) in styles.items():
        values = np.array([levels[method] for levels in table.values()])
        errors = values[:, 1:].std(1)
        axes.errorbar(values[:, 0], list(table), xerr=errors, fmt=marker, color=colour, label=label)
    axes.invert_yaxis()
    axes.set_xlabel("‖x̂ − x‖² / ‖x‖² in dB, ± 1 standard error. Left is better.")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower left")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.learning", description=__doc__)
    parser.add_argument("--seed", type=int, default=3000, help="one that development did not use")
    parser.add_argument("--groups", type=int, default=2048, help="a quarter with snapshots")
    parser.add_argument("--no-training", action="store_true", help="leave out the fine-tuning")
    parser.add_argument("--parts", action="store_true", help="only what each part gains")
    parser.add_argument("--figure", type=Path, help="where to save the README's figure")
    given = parser.parse_args()
    if given.groups < 8:
        parser.error("give at least 8 groups")
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)

    if given.parts:
        with use_backend("torch"):  # where the parts can be switched off
            return print(gains_of_parts(given.seed, given.groups))

    table, rows = {}, []
    for name in PROBLEMS:
        table[name], times = on_problem(name, given.seed, given.groups)
        row = {"error in dB": name} | {method: shown(table[name][method]) for method in times}
        row["error / variance"] = shown(honesty(table[name]), 2)
        row["ms: network, SBL, recover"] = ", ".join(
            f"{times[method]:.1f}" for method in ("network", "SBL", "recover")
        )
        rows.append(row)
    print(as_text(rows, {key: (key, "") for key in rows[0]}), end="\n\n", flush=True)
    if given.figure:
        figure_of(table).savefig(given.figure, dpi=110)

    lines = targets(table)
    papers = on_papers_problem(given.seed, given.groups)
    lines.append(("The paper's problem, against equalised VAMP", papers, "level, in 3 times"))
    if not given.no_training:
        lead = off_the_grid(given.seed, given.groups)
        lines.append(("Off-grid channels, fine-tuned, over recover", lead, "2"))
    titles = ("figure", "measured", "target")
    print(
        as_text(
            [dict(zip(titles, each, strict=True)) for each in lines],
            {key: (key, "") for key in titles},
        )
    )


if __name__ == "__main__":
    main()
