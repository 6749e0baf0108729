"""The speed of the default network and of `recover`, as geometric means over the nine problems.

`python -m benchmarks.default_network FILE` draws the error over the time instead.
"""

import json
import os
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from tempfile import TemporaryDirectory
from typing import Any

import torch
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits
from torch import Tensor

from benchmarks.learning.problems import PROBLEMS, Case, drawn, tuned
from benchmarks.timing import on_threads, race
from unfolded_vamp import BernoulliGaussian, load_pretrained, recover
from unfolded_vamp.core.tensors import power
from unfolded_vamp.experiments.baselines import omp
from unfolded_vamp.experiments.random import stream_generator
from unfolded_vamp.experiments.scores import Row

EARLIER = "a4cac30"  # the last release without these kernels
_ROOT = Path(__file__).parents[1]
_GROUPS = 128
_COHERENT = ("correlated columns", "blur", "directions", "mmWave")
# It runs in either release. That one takes a single group of snapshots in each call.
_TIMING = """
import json, sys, time, warnings, torch
from unfolded_vamp import BernoulliGaussian, recover
warnings.simplefilter("ignore")
seconds = {}
for name, (A, calls, noise_var, rho, joint) in torch.load(sys.argv[1]).items():
    rounds = []
    for _ in range(3):
        start = time.perf_counter()
        for y in calls:
            recover(A, y, noise_var, BernoulliGaussian(rho), joint=joint)
        rounds.append(time.perf_counter() - start)
    seconds[name] = min(rounds)
print(json.dumps(seconds))
"""


def cases(stream: str, groups: int = _GROUPS) -> Iterator[tuple[str, Case, float]]:
    """Each problem's name, its signals, and their sparsity."""
    for index, (name, problem) in enumerate(PROBLEMS.items()):
        A = problem.matrix(stream_generator(0, "matrix", index))
        yield (
            name,
            drawn(problem, A, groups, stream_generator(0, stream, index)),
            problem.s / A.shape[1],
        )


def batched_sbl(case: Case, rho: float, iterations: int = 100, noise_factor: float = 1.0) -> Tensor:
    """In single precision, which is its fastest form."""
    A, y = case.A, case.y
    M, N = A.shape
    variance = torch.full((len(y), 1, N), rho)
    both = torch.cat([A.expand(len(y), M, N), y.mT], -1)
    for _ in range(iterations):
        ridge = noise_factor * case.noise_var + 1e-6 * variance.sum(-1, keepdim=True) / M
        factor = torch.linalg.cholesky((A * variance) @ A.mH + ridge * torch.eye(M))
        white = torch.linalg.solve_triangular(factor, both, upper=False)
        q = white[..., N:].mT @ white[..., :N].conj()
        x = variance * q
        seen, expected = power(q).mean(1, keepdim=True), power(white[..., :N]).sum(1, keepdim=True)
        variance = variance * (seen / expected).sqrt()
    return x


def rows(rounds: int) -> list[Row]:
    network = load_pretrained()
    ratios: dict[tuple[str, str, float], list[float]] = {}

    def compare(name: str, other: str, target: float, ours: Any, theirs: Any) -> None:
        timed = race({"ours": ours, "theirs": theirs}, rounds)
        ratios.setdefault((name, other, target), []).append(timed["ours"].over(timed["theirs"]))

    for _, case, rho in cases("test"):
        joint = case.y.shape[1] > 1
        y = case.y if joint else case.y[:, 0]
        run = partial(network, noise_var=case.noise_var, joint=joint)
        batch, prepared = partial(run, case.A, y), network.prepare(case.A)
        sbl = "100 iterations of batched SBL"
        compare("The default network, a batch", sbl, 0.1, batch, partial(batched_sbl, case, rho))
        alone = [case._replace(y=each) for each in case.y[:8].split(1)]
        compare(
            "The same, one signal with a prepared A",
            sbl,
            0.05,
            partial(_each, partial(run, prepared), y[:8]),
            partial(_each, partial(batched_sbl, rho=rho), alone),
        )
        two, one = (partial(on_threads, count, batch) for count in (2, 1))
        compare("The default network, two threads", "one thread", 0.55, two, one)
    return [
        {"name": name, "other": other, "target": target, "ratio": geometric_mean(each)}
        for (name, other, target), each in [*ratios.items(), *_against_earlier()]
    ]


def _each(job: Callable[[Any], Any], arguments: Any) -> None:
    for argument in arguments:
        job(argument)


def _against_earlier() -> Iterator[tuple[tuple[str, str, float], list[float]]]:
    """It needs the repository's history. Each release runs in a process of its own."""
    archive = subprocess.run(["git", "archive", EARLIER], cwd=_ROOT, capture_output=True)
    if archive.returncode:
        print(f"This copy lacks the commit {EARLIER}, so recover is not compared with it.")
        return
    coherent, groups, together = {}, {}, {}
    for name, (A, y, _, noise_var), rho in cases("test", 64):
        if name in _COHERENT:
            coherent[name] = (A, [y[:, 0]], noise_var, rho, False)
        elif y.shape[1] > 1:
            groups[name] = (A, list(y), noise_var, rho, True)
            together[name] = (A, [y], noise_var, rho, True)
    with TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        earlier = _seconds(coherent | groups, Path(folder))
    for name, target, problems in (
        ("recover, coherent problems", 0.3, coherent),
        ("recover, joint, 64 groups in one call", 0.05, together),
        ("recover, joint, a call for each group", 0.05, groups),
    ):
        ratios = [seconds / earlier[key] for key, seconds in _seconds(problems, _ROOT).items()]
        yield (name, f"itself at {EARLIER}", target), ratios


def _seconds(problems: dict[str, Any], release: Path) -> dict[str, float]:
    with TemporaryDirectory() as folder:
        torch.save(problems, file := f"{folder}/problems.pt")
        line = [sys.executable, "-c", _TIMING, file]
        variables = os.environ | {"OMP_NUM_THREADS": "1"}
        return json.loads(subprocess.check_output(line, cwd=release, env=variables))


def _methods(case: Case, validation: Case, rho: float) -> Iterator[tuple[str, str, Any]]:
    """Each curve's name, a point's label, and the job that gives its estimate."""
    A, y, _, noise_var = case
    prior, joint = BernoulliGaussian(rho), y.shape[1] > 1
    given = y if joint else y[:, 0]
    for layers in (4, 8, 16):
        network = load_pretrained().with_prior(prior)
        network.layers = network.layers[:layers]
        yield "network", f"{layers} layers", partial(network, A, given, noise_var, joint=joint)
    factor = min(
        (1, 2.5, 6), key=lambda f: _error(batched_sbl(validation, rho, 100, f), validation)
    )
    for iterations in (10, 30, 100, 300):
        yield (
            "SBL, tuned",
            f"{iterations} steps",
            partial(batched_sbl, case, rho, iterations, factor),
        )
    yield "OMP, tuned", "", partial(tuned(omp, validation, round(rho * A.shape[1])), case)
    yield "recover", "told", partial(recover, A, given, noise_var, prior, joint=joint)
    yield "recover", "told nothing", partial(recover, A, given, joint=joint)


def _error(result: Any, case: Case) -> float:
    x = result if isinstance(result, Tensor) else result.x if hasattr(result, "x") else result.mean
    return float(10 * (power(x.reshape(case.x.shape) - case.x).sum() / power(case.x).sum()).log10())


def figure() -> Figure:
    points: dict[str, dict[str, list[tuple[float, float]]]] = {}
    for (_, case, rho), (_, validation, _) in zip(cases("test"), cases("validation"), strict=True):
        for name, label, job in _methods(case, validation, rho):
            timed = race({name: job}, 1)[name]
            point = (1e3 * timed.seconds / _GROUPS, _error(timed.result, case))
            points.setdefault(name, {}).setdefault(label, []).append(point)
    drawing = Figure(figsize=(7, 4.2), layout="constrained")
    axes = drawing.subplots()
    for (name, curve), marker in zip(points.items(), "osD^", strict=True):
        times = [geometric_mean(time for time, _ in each) for each in curve.values()]
        errors = [sum(error for _, error in each) / len(each) for each in curve.values()]
        axes.plot(times, errors, marker=marker, label=name, linestyle="-" * (len(times) > 2))
        for label, place in zip(curve, zip(times, errors, strict=True), strict=True):
            offset = (-16, -13) if name == "network" else (-12, 7)
            axes.annotate(label, place, offset, textcoords="offset points", fontsize=8)
            print(f"{name}, {label}: {place[0]:.2f} ms, {place[1]:.1f} dB")
    axes.set(xscale="log", xlabel="Milliseconds for each signal or group, on one thread")
    axes.set(ylabel="‖x̂ − x‖² / ‖x‖² in dB, the mean of nine problems")
    axes.margins(0.1)
    axes.grid(alpha=0.3)
    axes.legend()
    return drawing


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    with threadpool_limits(1), torch.no_grad():
        figure().savefig(sys.argv[1], dpi=110)
