"""Count how often `recover` loses a signal or misjudges its error, on problems drawn at random.

A fixed list of problems can be tuned to. So each seed draws a family of matrices, a family of
signals, the sizes, the noise and the size of the batch.
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from sklearn.linear_model import orthogonal_mp
from threadpoolctl import threadpool_limits

from unfolded_vamp import recover


def _low_frequencies(random: Generator, M: int, N: int) -> np.ndarray:
    size = max(N, 2 * M)
    odds = (12 + np.arange(size)) ** -random.uniform(1, 2)
    frequencies = random.choice(size, M, replace=False, p=odds / odds.sum())
    return np.cos(np.pi / size * np.outer(frequencies, np.arange(N) + 0.5))


def _near_duplicates(random: Generator, M: int, N: int) -> np.ndarray:
    A = random.normal(size=(M, N))
    count = max(1, N // 10)
    A[:, :count] = A[:, -count:] + random.uniform(0.05, 0.3) * A[:, :count]
    return A


def _conditioned(random: Generator, M: int, N: int) -> np.ndarray:
    U, values, Vh = np.linalg.svd(random.normal(size=(M, N)), full_matrices=False)
    return U * np.logspace(0, -random.uniform(1, 3), len(values)) @ Vh


MATRICES: dict[str, Callable[[Generator, int, int], np.ndarray]] = {
    "Gaussian": lambda random, M, N: random.normal(size=(M, N)),
    "heavy tails": lambda random, M, N: random.standard_t(random.uniform(2, 3), (M, N)),
    "zeros and ones": lambda random, M, N: 1.0 * (random.random((M, N)) < random.uniform(0.2, 0.5)),
    "low frequencies": _low_frequencies,
    "correlated columns": lambda random, M, N: lfilter(
        [1], [1, -random.uniform(0.5, 0.95)], random.normal(size=(M, N))
    ),
    "uneven rows": lambda random, M, N: random.normal(size=(M, N)) * random.lognormal(size=(M, 1)),
    "uneven columns": lambda random, M, N: random.normal(size=(M, N)) * random.lognormal(size=N),
    "near duplicates": _near_duplicates,
    "badly conditioned": _conditioned,
    "convolution": lambda random, M, N: toeplitz(random.normal(size=M), random.normal(size=N)),
}
AMPLITUDES: dict[str, Callable[[Generator, tuple[int, int]], np.ndarray]] = {
    "Gaussian": lambda random, shape: random.normal(size=shape),
    "signs": lambda random, shape: np.sign(random.normal(size=shape)),
    "positive": lambda random, shape: random.exponential(size=shape),
    "two decades": lambda random, shape: (
        np.sign(random.normal(size=shape)) * 100 ** -random.random(shape)
    ),
}


class Drawn(NamedTuple):
    A: np.ndarray
    y: np.ndarray
    x: np.ndarray
    noise_var: float


def draw(seed: int) -> Drawn:
    random = np.random.default_rng(seed)
    M = int(random.integers(30, 130))
    N = max(6, round(M * random.choice([0.15, 0.6, 1.5, 2.5, 4])))
    active = int(random.integers(2, 3 + min(M // 8, N // 3)))
    A = list(MATRICES.values())[seed % len(MATRICES)](random, M, N)
    amplitudes = list(AMPLITUDES.values())[random.integers(len(AMPLITUDES))]
    shape = (int(random.choice([1, 8, 24])), N)
    x = amplitudes(random, shape) * (random.random(shape).argsort() < active)
    clean = x @ A.T
    noise_var = float(np.mean(clean**2)) / 10 ** random.uniform(1.5, 6)
    return Drawn(A, clean + noise_var**0.5 * random.normal(size=clean.shape), x, noise_var)


def counted(seed: int) -> Counter[str]:
    """A signal is lost if it leaves three times the noise, with ten times a baseline's error."""
    A, y, x, noise_var = draw(seed)
    torch.set_num_threads(1)
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        result = recover(A, y)
        singly = np.array([recover(A, each).x for each in y]) if len(y) > 1 else result.x
        norms = np.linalg.norm(A, axis=0).clip(1e-300)
        told = orthogonal_mp(A / norms, y.T, n_nonzero_coefs=np.count_nonzero(x[0])).T / norms
    baselines = [told, np.linalg.lstsq(A, y.T)[0].T][: 1 + (len(A) > len(norms))]
    best = np.min([np.sum((each - x) ** 2, 1) for each in baselines], 0)
    errors = np.sum((result.x - x) ** 2, 1)
    unexplained = np.mean((y - result.x @ A.T) ** 2, 1) > 3 * noise_var
    good = errors < 0.01 * np.sum(x**2, 1)
    return Counter(
        signals=len(x),
        lost=int(np.sum(unexplained & (errors > 10 * best))),
        overconfident=int(np.sum(result.converged & (errors > 10 * result.variance.sum(1)))),
        good=int(good.sum()),
        warned=int(np.sum(good & ~result.converged)),
        batches=int(len(x) > 1),
        worse=int(errors.sum() > 10**0.1 * np.sum((singly - x) ** 2)),
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.random_problems", description=__doc__
    )
    parser.add_argument("--seed", type=int, default=10_000, help="the first; development used 0 on")
    parser.add_argument("--problems", type=int, default=400)
    parser.add_argument("--jobs", type=int, default=2, help="processes, with one thread each")
    given = parser.parse_args()
    with ProcessPoolExecutor(given.jobs) as pool:
        problems = list(pool.map(counted, range(given.seed, given.seed + given.problems)))
    for label, part, whole in (
        ("Lost signals", "lost", "signals"),
        ("Converged, with ten times the stated variance", "overconfident", "signals"),
        ("Within −20 dB, but warned of", "warned", "good"),
        ("Batches over 1 dB worse than their signals one by one", "worse", "batches"),
    ):
        parts, wholes = np.array([(each[part], each[whole]) for each in problems]).T
        share = parts.sum() / max(1, wholes.sum())
        # The signals of one problem fail together, so the problems are what is independent.
        stderr = np.linalg.norm(parts - share * wholes) / max(1, wholes.sum())
        print(f"{label}: {parts.sum()} of {wholes.sum():,}, or {share:.2%} ± {stderr:.2%}")


if __name__ == "__main__":
    main()
