"""Each method's time and memory at its usual size, and at ten times the signals or the entries."""

import multiprocessing
import re
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.linalg import toeplitz
from skimage import data
from threadpoolctl import threadpool_limits

from benchmarks import wavelets
from unfolded_vamp import (
    BernoulliGaussian,
    BlockMatrix,
    Outliers,
    SubsampledDCT,
    UnfoldedVAMP,
    Wavelet,
    load_pretrained,
    recover,
)
from unfolded_vamp.experiments.scores import Row, as_text

Job = Callable[[], Any]
_RATIO = "time at 10 times the signals, over the usual; target 11"


def _sparse(S: int, N: int, A: Any = None, noise: float = 0.01) -> tuple[Any, np.ndarray]:
    """By default N / 2 Gaussian rows. One entry in 25 is not zero."""
    random = np.random.default_rng(0)
    A = random.normal(size=(N // 2, N)) / N**0.5 if A is None else A
    x = random.normal(size=(S, N)) * (random.random((S, N)).argsort() < N // 25)
    y = (A @ x.T).T
    return A, y + noise * random.normal(size=y.shape)


def _network(variances: str, S: int, N: int) -> Job:
    A, y = (torch.from_numpy(part).float() for part in _sparse(S, N))
    return partial(UnfoldedVAMP(BernoulliGaussian(0.04), variances=variances), A, y, 1e-4)


def _default(S: int, N: int) -> Job:
    A, y = (torch.from_numpy(part).float() for part in _sparse(S, N))
    return partial(load_pretrained(), A, y, 1e-4)


def _gaussian(S: int, N: int, **options: Any) -> Job:
    return partial(recover, *_sparse(S, N), **options)


def _compressible(S: int, N: int) -> Job:
    random = np.random.default_rng(0)
    A = random.normal(size=(N // 2, N))
    return partial(recover, A, random.standard_cauchy((S, N)) @ A.T)


def _transform(S: int, N: int) -> Job:
    return partial(recover, *_sparse(S, N, SubsampledDCT(N, torch.randperm(N)[: N // 2])))


def _joint(S: int, N: int) -> Job:
    A, y = _sparse(4, N)
    random = np.random.default_rng(1)
    y = random.normal(size=(S, 4)) @ y + 0.02 * random.normal(size=(S, N // 2))
    return partial(recover, A, y, joint=True)


def _blur(S: int, N: int) -> Job:
    return partial(recover, *_sparse(S, N, toeplitz(np.exp(-(np.arange(N) ** 2) / 12))))


def _image(S: int, N: int) -> Job:
    posed = wavelets.problem("camera", False, round(N**0.5))
    return partial(recover, posed.A, np.tile(posed.y, (S, 1)), basis=Wavelet(posed.image.shape))


def _blocks(S: int, N: int) -> Job:
    side = round(N**0.5)
    A = BlockMatrix(np.random.default_rng(0).normal(size=(64, 256)), (side, side))
    image = np.tile(data.camera(), (4, 4))[:side, :side].ravel()
    return partial(recover, A, np.tile(A @ image, (S, 1)), model=load_pretrained("images"))


class Case(NamedTuple):
    job: Callable[[int, int], Job]
    signals: int
    entries: int
    more_entries: int = 10  # times


CASES = {
    "20 layers": Case(partial(_network, "average"), 1000, 250),
    "20 layers, individual variances": Case(partial(_network, "individual"), 2, 100),
    "the default network": Case(_default, 500, 64),
    "average": Case(_gaussian, 200, 250),
    "average, by a fast transform": Case(_transform, 1, 100_000),
    "mixture": Case(_compressible, 16, 250),
    "sampled": Case(_blur, 4, 100),
    "generalized": Case(partial(_gaussian, likelihood=Outliers()), 16, 250),
    "joint": Case(_joint, 16, 250),
    "bands, an image": Case(_image, 1, 128**2, 16),
    "model, an image": Case(_blocks, 1, 512**2, 16),
}


def report() -> str:
    """Each figure comes from a process of its own. Memory is the peak beyond the inputs."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__])
    rows: list[Row] = []
    for name, (_, S, N, factor) in CASES.items():
        with context.Pool(1, maxtasksperchild=1) as pool:
            sizes = [(name, S, N), (name, 10 * S, N), (name, S, factor * N)]
            found = pool.starmap(_measured, sizes, chunksize=1)
        seconds, texts = zip(*found, strict=True)
        row: Row = {"method": name, "signals x entries": f"{S:,} x {N:,}"}
        row |= zip(("usual", "10 times the signals", "10 times the entries"), texts, strict=True)
        rows.append(row | {_RATIO: f"{seconds[1] / seconds[0]:.1f}"})
    return as_text(rows, {key: (key, "") for key in rows[0]})


def _measured(name: str, S: int, N: int) -> tuple[float, str]:
    case = CASES[name]
    torch.set_num_threads(1)
    with threadpool_limits(1), torch.no_grad(), warnings.catch_warnings(action="ignore"):
        # The first calls load the libraries' code, and the kernels of a few signals and of a batch.
        for signals in {min(2, case.signals), min(20, case.signals)}:
            case.job(signals, min(256, case.entries))()
        job = case.job(S, N)
        Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
        before = _megabytes("VmRSS")
        start = time.perf_counter()
        result = job()
        seconds = time.perf_counter() - start
    method = getattr(result, "method", name)
    note = "" if name.startswith(method) else f" ({method})"
    return seconds, f"{seconds:.2f} s, {_megabytes('VmHWM') - before:.0f} MB{note}"


def _megabytes(name: str) -> float:
    """From Linux. `getrusage` would report the peak of the parent process, if that is higher."""
    (kilobytes,) = re.findall(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(kilobytes) * 1024 / 1e6
