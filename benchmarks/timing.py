"""Time several jobs in turn, so that a busy machine slows all of them alike."""

import statistics
import time
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import torch
from threadpoolctl import ThreadpoolController


class Timed(NamedTuple):
    """The seconds of each round, and what the job returned."""

    rounds: list[float]
    result: Any

    @property
    def seconds(self) -> float:
        return statistics.median(self.rounds)

    def over(self, other: "Timed") -> float:
        """The median ratio of the two times, round by round."""
        return statistics.median(a / b for a, b in zip(self.rounds, other.rounds, strict=True))


def race(jobs: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, Timed]:
    """One warm-up, then `rounds` rounds of every job."""
    timed = {name: Timed([], job()) for name, job in jobs.items()}
    for _ in range(rounds):
        for name, job in jobs.items():
            start = time.perf_counter()
            job()
            timed[name].rounds.append(time.perf_counter() - start)
    return timed


def on_threads(count: int, job: Callable[[], Any]) -> None:
    """For PyTorch and BLAS, in a run that is otherwise on one."""
    torch.set_num_threads(count)
    with _controller().limit(limits=count, user_api="blas"):
        job()
    torch.set_num_threads(1)


_controller = cache(ThreadpoolController)  # its search for libraries takes milliseconds
