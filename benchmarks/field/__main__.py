"""Print the error of `recover`, given only A and y, beside that of scikit-learn's best baseline."""

import argparse
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from benchmarks.field.baselines import baseline_errors, errors
from benchmarks.field.problems import PROBLEMS, Case
from unfolded_vamp import Recovery, RecoveryWarning, recover
from unfolded_vamp.experiments.scores import Row, as_text


def decibels(values: np.ndarray) -> float:
    return float(10 * np.log10(values.mean()))


def with_stderr(values: np.ndarray) -> str:
    """The mean in dB, with its standard error to first order."""
    relative = values.std(ddof=1) / np.sqrt(len(values)) / values.mean()
    return f"{decibels(values):.1f} ± {10 / np.log(10) * relative:.1f}"


def recorded(A: np.ndarray, y: np.ndarray) -> tuple[Recovery, bool]:
    """The result, and whether it came with a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RecoveryWarning)
        return recover(A, y), bool(caught)


def compare(name: str, case: Case) -> Row:
    A, y, x = case
    batch, _ = recorded(A, y)
    start = time.perf_counter()
    singles = [recorded(A, each) for each in y]
    seconds = time.perf_counter() - start

    # The batch first, then the single calls.
    estimates = np.array([batch.x, [result.x for result, _ in singles]])
    variances = np.array([batch.variance, [result.variance for result, _ in singles]]).sum(-1)
    warned = np.array([~batch.converged, [flag for _, flag in singles]])
    ours = errors(estimates, x)
    wrong = np.sum(abs(estimates - x) ** 2, -1) > 10 * variances
    baseline, theirs = min(baseline_errors(case).items(), key=lambda item: item[1].mean())
    return {
        "name": name,
        "batch": with_stderr(ours[0]),
        "singly": with_stderr(ours[1]),
        "baseline": f"{baseline} {with_stderr(theirs)}",
        "gains": [decibels(theirs) - decibels(each) for each in ours],
        "silent": int((wrong & ~warned).sum()),
        "warned": int(warned.sum()),
        "good": int((ours <= 0.01).sum()),
        "needless": int((warned & (ours <= 0.01)).sum()),
        "method": batch.method,
        "ms": 1e3 * seconds / len(y),
    }


def run(name: str, seed: int, signals: int) -> Row:
    torch.set_num_threads(1)
    with threadpool_limits(1):
        return compare(name, PROBLEMS[name](np.random.default_rng(seed), signals))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.field", description=__doc__)
    parser.add_argument("problems", nargs="*", help=f"by default all: {', '.join(PROBLEMS)}")
    parser.add_argument("--seed", type=int, default=2000, help="one that development did not use")
    parser.add_argument("--jobs", type=int, default=2, help="processes, with one thread each")
    parser.add_argument("--signals", type=int, default=32)
    given = parser.parse_args()
    if unknown := set(given.problems) - set(PROBLEMS):
        parser.error(f"there is no problem {unknown.pop()}: see --help")
    if given.signals < 2 or given.jobs < 1:
        parser.error("give at least one job, and two signals for a standard error")

    names = given.problems or list(PROBLEMS)
    with ProcessPoolExecutor(given.jobs) as pool:
        results = pool.map(partial(run, seed=given.seed, signals=given.signals), names)
        rows = list(tqdm(results, total=len(names), leave=False, disable=None))
    columns: dict[str, Any] = {"problem": ("name", ""), "one batch": ("batch", "")}
    columns |= {"singly": ("singly", ""), "best baseline": ("baseline", "")}
    columns |= {"silent": ("silent", ""), "warned": ("warned", "")}
    print(as_text(rows, columns | {"batch's methods": ("method", ""), "ms singly": ("ms", ".0f")}))
    gains = np.array([row["gains"] for row in rows])
    total = {key: sum(row[key] for row in rows) for key in ("silent", "good", "needless")}
    print(
        f"\nBelow the best baseline by {gains[:, 0].mean():.1f} dB in a batch and "
        f"{gains[:, 1].mean():.1f} dB singly, on average, and by {gains.min():.1f} dB at least.\n"
        f"Over ten times the stated variance with no warning: {total['silent']} of "
        f"{2 * given.signals * len(rows)}.\n"
        f"Warned of although within −20 dB: {total['needless']} of {total['good']}."
    )


if __name__ == "__main__":
    main()
