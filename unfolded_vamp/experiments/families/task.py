"""The task `families`: every step has other sizes, matrices, signals and noise.

Half of the steps tell the network their prior. Of the others, some do not even tell the noise.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Generator, Tensor

from unfolded_vamp.core.checks import check_count, check_keys
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import power
from unfolded_vamp.experiments.batch import Batch
from unfolded_vamp.experiments.families.matrices import any_matrix
from unfolded_vamp.experiments.families.signals import any_prior, from_prior, of_unknown_prior
from unfolded_vamp.experiments.random import chance, log_uniform, stream_generator, uniform
from unfolded_vamp.experiments.task import Task, TaskRequest
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.priors.unknown_sparsity import UnknownSparsity

_ROWS = (9, 56)  # a step's cost grows with their square, and what is learned carries over to more
_MOST_COLUMNS = 160
_MOST_SNAPSHOTS = 64
_TEST_SHAPE = (28, 84, 4)  # M, N and s of the held-out problems that are not varied
_VARIED_BATCHES = 96  # of a validation. Their problems differ far more than their signals do


class FamiliesTask(Task):
    """`batch_size` counts the groups on each of a step's `matrices`."""

    name = "families"
    prior = UnknownSparsity()
    batch_size = 24
    held_out = 96
    range_share = 1.0
    threads = 1

    def __init__(self, seed: int = 0, matrices: int = 1) -> None:
        self.seed = seed
        self.matrices = check_count("training.matrices", matrices)

    def batch(self, stream: str, count: int, generator: Generator) -> dict[str, Any]:
        M, N, s = _TEST_SHAPE
        dtype = _any_dtype(generator)
        A = any_matrix(M, N, dtype, generator)[None]
        x = of_unknown_prior(s, (count, 1, N), dtype, generator)[None]
        return _measured(A, x, generator)

    def draw(
        self, stream: str, index: int, size: int, rank: int = 0, count: int | None = None
    ) -> Any:
        if stream == "train":
            return self._varied(stream, index, self.matrices, size, rank)
        return super().draw(stream, index, size, rank, count)

    def varied_for_validation(self, size: int, held_out: int) -> list[Callable[[], Batch]]:
        batches = min(_VARIED_BATCHES, held_out)
        return [partial(self._varied, "validation", k, 1, size, 0) for k in range(batches)]

    def check_network(self, network: UnfoldedVAMP) -> None:
        if network.controller is None or not isinstance(network.prior, UnknownSparsity):
            raise InputError("data=families trains a controller: use it with model=adaptive.")

    def _varied(self, stream: str, index: int, matrices: int, groups: int, rank: int) -> Batch:
        generator = stream_generator(self.seed, f"{stream} range", index, rank)
        dtype = _any_dtype(generator)
        L = round(log_uniform(2, _MOST_SNAPSHOTS, generator)) if chance(0.3, generator) else 1
        M = round(log_uniform(*_ROWS, generator))
        ratio = uniform(0.8, 1.8, generator) if chance(0.15, generator) else None
        N = round(M * (ratio or log_uniform(1.8, 8, generator)))
        N = min(max(N, 2 * _ROWS[0]), _MOST_COLUMNS)
        # One signal can have a third as many non-zeros as rows, and many snapshots more than rows.
        most = min(0.33 * L**0.36 * M, 0.4 * N)
        s = max(1, round(most * uniform(0.15, 1, generator)))

        A = torch.stack([any_matrix(M, N, dtype, generator) for _ in range(matrices)])
        if chance(0.5, generator):
            known = any_prior(N, s, generator)
            draw = partial(from_prior, known)
        else:
            known = {"estimates_noise": chance(0.25 if L == 1 else 0.55, generator)}
            draw = partial(of_unknown_prior, s)
        x = torch.stack([draw((groups, L, N), dtype, generator) for _ in range(matrices)])
        return Batch(**_measured(A, x, generator), snapshots=L, known=known, is_varied=True)


def _any_dtype(generator: Generator) -> torch.dtype:
    return torch.complex64 if chance(0.45, generator) else torch.float32


def _measured(A: Tensor, x: Tensor, generator: Generator) -> dict[str, Any]:
    """A batch, from x (K, G, L, N). Each matrix has its own noise, and more with more snapshots."""
    highest = [80 if chance(0.1, generator) else 40 for _ in A]
    snr_db = torch.tensor([uniform(8, each, generator) for each in highest])
    snr_db -= 3 * math.log(x.shape[2])
    x = x.flatten(1, 2)
    clean = x @ A.mT
    noise_var = power(clean).mean((1, 2)) * 10 ** (-snr_db / 10)
    noise = torch.randn(clean.shape, dtype=clean.dtype, generator=generator)
    y = clean + noise_var.sqrt()[:, None, None] * noise
    return {"A": A, "x": x, "y": y, "noise_var": noise_var[:, None].expand(y.shape[:2])}


def requested(request: TaskRequest) -> FamiliesTask:
    check_keys("data", request.data(), [])
    matrices = request.config.get("training", {}).get("matrices", 1)
    return FamiliesTask(request.config["seed"], matrices)
