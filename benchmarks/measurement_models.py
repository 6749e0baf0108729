"""Each way of measuring, beside the reference that it must reach."""

import argparse
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from sklearn.linear_model import LogisticRegression, MultiTaskLassoCV

from unfolded_vamp import Outliers, Quantized, recover
from unfolded_vamp.experiments.scores import as_text, mean_and_stderr

Random = np.random.Generator


class Contest(NamedTuple):
    x: np.ndarray
    ours: np.ndarray
    reference: np.ndarray

    def decibels(self) -> tuple[float, float]:
        """The mean relative error of ours, and of the reference."""
        energies = (abs(self.x) ** 2).sum(-1)
        errors = [(abs(each - self.x) ** 2).sum(-1) / energies for each in self[1:]]
        return 10 * np.log10(errors[0].mean()), 10 * np.log10(errors[1].mean())


def draw(random: Random, M: int = 100, N: int = 200, s: int = 10) -> tuple[np.ndarray, ...]:
    """A, 16 signals, A x with entries of variance 1 or so, and noise 30 dB below that."""
    A = random.normal(size=(M, N)) / s**0.5
    x = random.normal(size=(16, N)) * (random.random((16, N)).argsort() < s)
    return A, x, x @ A.T, 0.03 * random.normal(size=(16, M))


def uneven_noise(random: Random) -> Contest:
    A, x, z, noise = draw(random)
    factors = 10 ** random.uniform(-1, 1, z.shape)
    y = z + factors * noise
    by_hand = [recover(A / f[:, None], v / f, 0.03**2).x for v, f in zip(y, factors, strict=True)]
    return Contest(x, recover(A, y, (0.03 * factors) ** 2).x, np.array(by_hand))


def gaps(random: Random) -> Contest:
    A, x, z, noise = draw(random)
    mask = random.random(z.shape) < 0.7
    y = np.where(mask, z + noise, np.nan)
    by_hand = [recover(A[seen], v[seen]).x for v, seen in zip(y, mask, strict=True)]
    return Contest(x, recover(A, y, observed=mask).x, np.array(by_hand))


def offsets(random: Random) -> Contest:
    A, x, z, noise = draw(random)
    y = z + noise + np.geomspace(1, 1e9, 16)[:, None]
    return Contest(x, recover(A, y, intercept=True).x, recover(A, z + noise).x)


def outliers(random: Random) -> Contest:
    A, x, z, noise = draw(random)
    gross = random.normal(size=z.shape) * np.geomspace(1, 1e4, 16)[:, None]
    y = z + noise + gross * (random.random(z.shape).argsort() < 5)
    return Contest(x, recover(A, y, likelihood=Outliers()).x, recover(A, z + noise).x)


def one_bit(random: Random) -> Contest:
    """The logistic regression gets the weight that the truth likes best, for each signal."""
    A, x, _, noise = draw(random, 400, 256, 8)
    A *= 8**0.5
    x = _unit(x)
    y = x @ A.T + noise * (0.05 / 0.03) > 0
    # Before version 1.8, scikit-learn ignores l1_ratio here, and would use the ℓ2 penalty.
    l1 = {"l1_ratio": 1} if LogisticRegression().l1_ratio is not None else {"penalty": "l1"}
    baselines = [
        LogisticRegression(C=C, solver="liblinear", fit_intercept=False, random_state=0, **l1)
        for C in np.geomspace(0.05, 50, 7)
    ]
    tried = np.array(
        [[_unit(baseline.fit(A, each).coef_[0]) for baseline in baselines] for each in y]
    )
    best = tried[np.arange(len(x)), np.einsum("skn,sn->sk", tried, x).argmax(1)]
    return Contest(x, recover(A, y, likelihood=Quantized([0.0])).x, best)


def three_bits(random: Random) -> Contest:
    A, x, z, noise = draw(random, M=150)
    thresholds = 0.5 * np.arange(-3, 4)
    y = np.digitize(z + noise, thresholds)
    return Contest(x, recover(A, y, likelihood=Quantized(thresholds)).x, recover(A, y / 2 - 1.75).x)


def real_signal(random: Random) -> Contest:
    A, x, z, noise = draw(random, M=60)
    halves = (A[:30] + 1j * A[30:], (z + noise)[:, :30] + 1j * (z + noise)[:, 30:])
    return Contest(x, recover(*halves, real=True).x, recover(A, z + noise).x)


def joint_support(random: Random) -> Contest:
    A, x, _, noise = draw(random, M=30, s=14)
    x = random.normal(size=x.shape) * (x[0] != 0)
    y = x @ A.T + noise
    largest = np.linalg.norm(y @ A, axis=0).max() / len(A)  # the weight that leaves all at zero
    alphas = np.geomspace(largest, largest / 1000, 20)
    baseline = MultiTaskLassoCV(fit_intercept=False, alphas=alphas).fit(A, y.T)
    return Contest(x, recover(A, y, joint=True).x, baseline.coef_)


def _unit(x: np.ndarray) -> np.ndarray:
    return x / np.linalg.norm(x, axis=-1, keepdims=True).clip(1e-300)


# Each with the most decibels that it may lie above its reference.
CONTESTS: dict[Callable[[Random], Contest], float] = {
    uneven_noise: 0.5,
    gaps: 0.5,
    offsets: 1,
    outliers: 2,
    one_bit: -4,
    three_bits: 0,
    real_signal: 0.5,
    joint_support: -3,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.measurement_models", description=__doc__
    )
    parser.add_argument("--draws", type=int, default=10, help="matrices, with 16 signals each")
    parser.add_argument("--seed", type=int, default=100)
    given = parser.parse_args()
    warnings.filterwarnings("ignore", module="sklearn")
    rows = []
    for contest, most in CONTESTS.items():
        seeds = range(given.seed, given.seed + given.draws)
        ours, theirs = np.array([contest(np.random.default_rng(k)).decibels() for k in seeds]).T
        mean, stderr = mean_and_stderr(ours - theirs)
        row = {"case": contest.__name__, "ours": ours.mean(), "reference": theirs.mean()}
        rows.append(row | {"difference": mean, "stderr": stderr, "at most": most})
    print(as_text(rows, {key: (key, "" if key == "case" else ".2f") for key in rows[0]}))


if __name__ == "__main__":
    main()
