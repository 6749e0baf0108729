"""Problems from the field. Each takes a random generator and the number of signals.

The data ship with PyWavelets (the electrocardiogram and the photograph "ascent") and with
scikit-learn: the digits by Alpaydin and Kaynak, the Wisconsin breast cancer data by Wolberg, Street
and Mangasarian, the wines by Forina and others, and the diabetes data of Efron and others.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pywt
import scipy.fft
from numpy.random import Generator
from scipy.integrate import odeint
from scipy.linalg import toeplitz
from sklearn import datasets
from sklearn.preprocessing import PolynomialFeatures, scale

Monomial = tuple[int, ...]  # the power of each state variable


class Case(NamedTuple):
    A: np.ndarray
    y: np.ndarray  # (signals, M)
    x: np.ndarray  # (signals, N)


def ecg(random: Generator, count: int) -> Case:
    """Compressible: wavelet coefficients of heartbeats."""
    record = pywt.data.ecg().astype(float)
    windows = record[(random.integers(1024, size=(count, 1)) + np.arange(256)) % 1024]
    bands = pywt.wavedec(scale(windows, axis=1, with_std=False), "db4", "periodization", 4)
    return _observed(random, random.normal(size=(96, 256)), np.hstack(bands), 40)


def digits(random: Generator, count: int) -> Case:
    """Half full and not negative: the pixels of handwritten digits."""
    pixels = random.choice(datasets.load_digits().data, count)
    return _observed(random, random.normal(size=(44, 64)), pixels, 40)


def mixed_batch(random: Generator, count: int) -> Case:
    """Each signal has its own scale, noise and sparsity."""
    x = _spikes(random, count, 256, random.integers(4, 25, (count, 1)))
    x *= 10 ** random.uniform(-2, 2, (count, 1))
    return _observed(random, random.normal(size=(100, 256)), x, 30, each=True)


def strong_entry(random: Generator, count: int) -> Case:
    """One entry is 10,000 times the others."""
    x = _spikes(random, count, 256, 10)
    np.put_along_axis(x, random.integers(256, size=(count, 1)), 1e4, 1)
    return _observed(random, random.normal(size=(96, 256)), x, 110)


def blur(random: Generator, count: int) -> Case:
    """Spikes under a Gaussian blur."""
    A = toeplitz(np.exp(-(np.arange(200) ** 2) / (2 * 2.5**2)))
    return _observed(random, A, _spikes(random, count, 200, 8), 30)


def directions(random: Generator, count: int) -> Case:
    """Three sources seen by 24 antennas, on a fourfold oversampled grid."""
    A = np.exp(2j * np.pi * np.outer(np.arange(24), np.arange(-48, 48) / 96))
    phases = np.exp(1j * random.uniform(0, 2 * np.pi, (count, 96)))
    return _observed(random, A, phases * (_spikes(random, count, 96, 3) != 0), 20)


def cancer_design(random: Generator, count: int) -> Case:
    """Correlated features of tumours, with their products."""
    A = _with_products(datasets.load_breast_cancer().data[:150, :20])
    return _observed(random, A, _spikes(random, count, A.shape[1], 6), 20)


def lorenz(random: Generator, count: int) -> Case:
    """The Lorenz equations in a cubic library: more rows than columns, and badly conditioned."""
    equations: list[dict[Monomial, float]] = [
        {(1, 0, 0): -10, (0, 1, 0): 10},
        {(1, 0, 0): 28, (0, 1, 0): -1, (1, 0, 1): -1},
        {(1, 1, 0): 1, (0, 0, 1): -8 / 3},
    ]
    return _dynamics(random, count, equations, degree=3, snr_db=50)


def column_units(random: Generator, count: int) -> Case:
    """Column norms from 0.001 to 1,000, with x scaled inversely."""
    units = np.geomspace(1e-3, 1e3, 200)
    A = random.normal(size=(90, 200)) * units
    return _observed(random, A, _spikes(random, count, 200, 10) / units, 35)


def patches(random: Generator, count: int) -> Case:
    """The DCT of 10 x 10 patches of a photograph."""
    photograph = pywt.data.ascent().astype(float)
    corners = random.integers(500, size=(count, 2))
    pieces = [photograph[top : top + 10, left : left + 10] for top, left in corners]
    x = np.array([scipy.fft.dctn(piece, norm="ortho").ravel() for piece in pieces])
    return _observed(random, random.normal(size=(45, 100)), x, 40, each=True)


def spectrum(random: Generator, count: int) -> Case:
    """Positive lines under a Lorentzian."""
    A = toeplitz(1 / (1 + (np.arange(150) / 3) ** 2))
    return _observed(random, A, abs(_spikes(random, count, 150, 10)), 35)


def steps(random: Generator, count: int) -> Case:
    """The jumps of a piecewise constant record."""
    return _observed(random, np.tri(150), _spikes(random, count, 150, 5), 30, each=True)


def pooled_tests(random: Generator, count: int) -> Case:
    """Viral loads over three decades, in pools of samples."""
    A = 1.0 * (random.random((60, 200)) < 0.12)
    x = 10 ** random.uniform(0, 3, (count, 200)) * (_spikes(random, count, 200, 8) != 0)
    return _observed(random, A, x, 40, each=True)


def diabetes_design(random: Generator, count: int) -> Case:
    """Ten clinical features with their products, and many weak effects."""
    A = _with_products(datasets.load_diabetes().data)
    return _observed(random, A, _spikes(random, count, A.shape[1], 14), 10)


def van_der_pol(random: Generator, count: int) -> Case:
    """An oscillator on its limit cycle, in a quintic library."""
    equations: list[dict[Monomial, float]] = [{(0, 1): 1}, {(1, 0): -1, (0, 1): 2, (2, 1): -2}]
    return _dynamics(random, count, equations, degree=5, snr_db=40)


def tomography(random: Generator, count: int) -> Case:
    """Bright spots in a 14 x 14 image, from six projections."""
    row, column = np.indices((14, 14)).reshape(2, -1) - 6.5
    angles = np.arange(6)[:, None, None] * np.pi / 6
    offsets = row * np.sin(angles) + column * np.cos(angles) - np.arange(-8, 9)[:, None]
    A = np.clip(1 - abs(offsets), 0, None).reshape(-1, 196)
    return _observed(random, A, abs(_spikes(random, count, 196, 20)), 30)


def seismic(random: Generator, count: int) -> Case:
    """Reflections under a Ricker wavelet."""
    time = np.arange(250) / 3
    A = toeplitz((1 - time**2) * np.exp(-(time**2) / 2))
    return _observed(random, A, _spikes(random, count, 250, 12), 25)


def radio_channel(random: Generator, count: int) -> Case:
    """Paths that fade with their delay, from 40 pilots."""
    pilots = random.choice(256, 40, replace=False)
    A = np.exp(-2j * np.pi * np.outer(pilots, np.arange(128)) / 512)
    paths = _spikes(random, count, 128, 6) * np.exp(2j * np.pi * random.random((count, 128)))
    return _observed(random, A, paths * np.exp(-np.arange(128) / 50), 25, each=True)


def wine_design(random: Generator, count: int) -> Case:
    """Chemical features of wines in their own units, with their products."""
    A = PolynomialFeatures(2).fit_transform(datasets.load_wine().data[::2])
    x = _spikes(random, count, A.shape[1], 4) / A.std(0).clip(1e-3)
    x[:, 0] = 1
    return _observed(random, A, x, 60, each=True)


def roessler(random: Generator, count: int) -> Case:
    """The Rössler equations in a quartic library."""
    equations: list[dict[Monomial, float]] = [
        {(0, 1, 0): -1, (0, 0, 1): -1},
        {(1, 0, 0): 1, (0, 1, 0): 0.2},
        {(0, 0, 0): 0.2, (1, 0, 1): 1, (0, 0, 1): -5.7},
    ]
    return _dynamics(random, count, equations, degree=4, snr_db=40)


def picture_rows(random: Generator, count: int) -> Case:
    """Haar coefficients of a photograph's rows, through masks of zeros and ones."""
    rows = random.choice(pywt.data.ascent()[:, ::4].astype(float), count)
    x = np.hstack(pywt.wavedec(rows, "haar"))
    return _observed(random, 1.0 * random.integers(2, size=(70, 128)), x, 40, each=True)


Maker = Callable[[Generator, int], Case]
PROBLEMS: dict[str, Maker] = {
    maker.__name__: maker
    for maker in (
        *(ecg, digits, mixed_batch, strong_entry, blur, directions, cancer_design, lorenz),
        *(column_units, patches, spectrum, steps, pooled_tests, diabetes_design, van_der_pol),
        *(tomography, seismic, radio_channel, wine_design, roessler, picture_rows),
    )
}


def _spikes(random: Generator, count: int, N: int, active: int | np.ndarray) -> np.ndarray:
    ranks = random.random((count, N)).argsort(1)
    return np.where(ranks < active, random.normal(size=(count, N)), 0)


def _observed(
    random: Generator, A: np.ndarray, x: np.ndarray, snr_db: float, each: bool = False
) -> Case:
    """Add white noise, at this SNR for `each` signal or else for the batch as a whole."""
    y = x @ A.T
    level = np.mean(abs(y) ** 2, axis=1 if each else None, keepdims=True) / 10 ** (snr_db / 10)
    noise = random.normal(size=y.shape)
    if np.iscomplexobj(y):
        return Case(A, y + np.sqrt(level / 2) * (noise + 1j * random.normal(size=y.shape)), x)
    return Case(A, y + np.sqrt(level) * noise, x)


def _with_products(features: np.ndarray) -> np.ndarray:
    return scale(PolynomialFeatures(2, include_bias=False).fit_transform(scale(features)))


def _dynamics(
    random: Generator,
    count: int,
    equations: list[dict[Monomial, float]],
    degree: int,
    snr_db: float,
) -> Case:
    """A holds the monomials along a trajectory, and each y one variable's noisy derivative."""
    start = np.arange(1.0, len(equations) + 1)
    powers = PolynomialFeatures(degree).fit(start[None]).powers_
    x = np.array([[terms.get(tuple(row), 0) for row in powers] for terms in equations], float)

    def monomials(state: np.ndarray) -> np.ndarray:
        return (state[..., None, :] ** powers).prod(-1)

    times = np.r_[0, np.linspace(5, 40, 400)]
    states = odeint(lambda state, _: x @ monomials(state), start, times, mxstep=10**5)[1:]
    return _observed(random, monomials(states), np.resize(x, (count, len(powers))), snr_db)
