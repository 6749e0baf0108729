"""`unfolded-vamp compile`: take the kernels' one-time wait in advance."""

import time
import warnings
from collections.abc import Callable
from functools import partial

import torch

import unfolded_vamp
from unfolded_vamp.core import backend
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.recovery.recover import recover
from unfolded_vamp.storage.checkpoint import load_pretrained


def _problem(dtype: torch.dtype, M: int, signals: int) -> tuple[torch.Tensor, torch.Tensor]:
    generator = torch.Generator().manual_seed(0)
    A = torch.randn(M, 2 * M, generator=generator, dtype=dtype)
    return A, A[:, 0] + 0.1 * torch.randn(signals, M, generator=generator, dtype=dtype)


def _network(dtype: torch.dtype) -> None:
    load_pretrained("fast")(*_problem(dtype, 32, 1), 0.01)


def _controller(dtype: torch.dtype) -> None:
    load_pretrained()(*_problem(dtype, 8, 1), 0.01)


def _recover(dtype: torch.dtype) -> None:
    """Few rows call for the sampler, and a known prior for the single precision of a batch."""
    recover(*_problem(dtype, 32, 1))
    recover(*_problem(dtype, 8, 1))
    recover(*_problem(dtype, 32, 4), 0.01, load_pretrained("fast").prior)


def _detector(points: list[complex]) -> None:
    unfolded_vamp.MIMODetector(points=points)(torch.ones(2), torch.eye(2), 1.0)


_JOBS: dict[str, Callable[[], None]] = {
    "networks in float32": partial(_network, torch.float32),
    "networks in float64": partial(_network, torch.float64),
    "the controller for real data": partial(_controller, torch.float64),
    "the controller for complex data": partial(_controller, torch.complex128),
    "recover for real data": partial(_recover, torch.float64),
    "recover for complex data": partial(_recover, torch.complex128),
    "the detector for QAM": partial(_detector, [1, -1]),
    "the detector for other constellations": partial(_detector, [1, 1j, -1j, -2]),
}


@torch.no_grad()
def run() -> None:
    if backend.chosen() == "torch":
        raise InputError(f"The kernels are off: unset {backend.VARIABLE} and NUMBA_DISABLE_JIT.")
    for name, job in _JOBS.items():
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            job()
        print(f"{name}: ready after {time.perf_counter() - start:.0f} s", flush=True)
