"""Measure each speed ratio beside its target, the gain from two threads, and how we grow."""

import argparse
import os
import platform
import warnings
from collections.abc import Callable
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from benchmarks import default_network, first_calls, growth, speed
from benchmarks.timing import on_threads, race
from unfolded_vamp import RecoveryWarning
from unfolded_vamp.core.backend import VARIABLE
from unfolded_vamp.experiments.scores import as_text

_COLUMNS = {
    "time of": ("name", ""),
    "ms": ("ms", ",.1f"),
    "over that of": ("other", ""),
    "ratio": ("ratio", ".2f"),
    "target": ("target", "g"),
    "error over the best baseline's": ("error", ".2f"),
    "gain from two threads": ("threads", ".1f"),
}


def gain_from_two_threads(job: Callable[[], Any], rounds: int) -> float:
    timed = race({"one": lambda: on_threads(1, job), "two": lambda: on_threads(2, job)}, rounds)
    return timed["one"].over(timed["two"])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the races with one of these in the name")
    parser.add_argument("--rounds", type=int, default=9, help="timed rounds, after one warm-up")
    parser.add_argument("--no-growth", action="store_true", help="measure the ratios alone")
    parser.add_argument("--backend", choices=("numba", "torch"), help="in place of the default")
    given = parser.parse_args()

    if given.backend:
        os.environ[VARIABLE] = given.backend  # also for the processes that this one starts

    warnings.simplefilter("ignore", RecoveryWarning)
    torch.set_num_threads(1)
    print(f"{platform.machine()}, torch {torch.__version__}, one thread, {given.rounds} rounds\n")
    whole = not (given.no_growth or given.words)
    rows = []
    with threadpool_limits(1), torch.no_grad():
        for each in speed.races():
            if not given.words or any(word in each.name for word in given.words):
                rows.append(each.run(given.rounds))
                if whole and not each.others.keys() & {"import torch", "one thread"}:
                    rows[-1]["threads"] = gain_from_two_threads(each.ours, 3)
        if not given.words or "default" in given.words:
            rows += default_network.rows(min(given.rounds, 3))
    print(as_text(rows, _COLUMNS), end="\n\n", flush=True)
    if not given.words:
        print(first_calls.report(given.rounds), end="\n\n", flush=True)
    if whole:
        print(growth.report())


if __name__ == "__main__":
    main()
