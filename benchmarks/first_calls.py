"""The speed that a short script gets: each race in a new process, with the default settings.

The kernels are in their cache, as after `unfolded-vamp compile`. A race has one round of warm-up.
"""

import multiprocessing
import warnings
from itertools import islice

import torch
from threadpoolctl import threadpool_limits

from benchmarks import speed
from unfolded_vamp import RecoveryWarning, last_backend
from unfolded_vamp.experiments.scores import Row, as_text

_RACES = 5
_COLUMNS = {
    "in a new process, the time of": ("name", ""),
    "over that of": ("other", ""),
    "ratio": ("ratio", ".2f"),
    "target": ("target", "g"),
    "ran in": ("backend", ""),
}


def report(rounds: int) -> str:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.starmap(_measured, [(index, rounds) for index in range(_RACES)], chunksize=1)
    return as_text(rows, _COLUMNS)


def _measured(index: int, rounds: int) -> Row:
    warnings.simplefilter("ignore", RecoveryWarning)
    torch.set_num_threads(1)
    with threadpool_limits(1), torch.no_grad():
        (race,) = islice(speed.first_call_races(), index, index + 1)
        return race.run(rounds) | {"backend": last_backend()}
