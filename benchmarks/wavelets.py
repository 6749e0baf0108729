"""128 x 128 images from 30% of their DCT coefficients, beside FISTA at its best weight."""

import argparse
from typing import Any, NamedTuple

import numpy as np
import pylops
import pywt
import torch
from scipy.fft import dctn, idctn
from scipy.sparse.linalg import LinearOperator
from skimage import data, transform
from threadpoolctl import threadpool_limits

from benchmarks.timing import race
from unfolded_vamp import Wavelet, recover
from unfolded_vamp.experiments.scores import Row, as_text, mean_and_stderr

# The method was developed on the first five.
IMAGES = (
    *("camera", "shepp_logan_phantom", "astronaut", "coins", "brick", "moon", "text", "grass"),
    *("chelsea", "coffee", "horse", "page", "cell", "gravel", "rocket", "retina", "clock"),
    *("hubble_deep_field", "microaneurysms"),
)
NOISE = 0.003  # the deviation, for pixels up to 1
_LEVELS = 4
_WEIGHTS = (0.003, 0.01, 0.03)


class Problem(NamedTuple):
    A: LinearOperator  # acts on the flattened image
    y: np.ndarray
    image: np.ndarray

    def psnr(self, estimate: np.ndarray) -> float:
        return float(-10 * np.log10(np.mean((estimate - self.image.ravel()) ** 2)))

    def ours(self) -> Any:
        return recover(self.A, self.y, basis=Wavelet(self.image.shape, "db2", _LEVELS))

    def by_bands(self) -> np.ndarray:
        """As for a user who has built the wavelets into A, and can give only their bands."""
        W = self._wavelets()
        bands = Wavelet(self.image.shape, "db2", _LEVELS).bands
        return W @ recover(self.A @ W, self.y, bands=bands).x

    def fista(self, weight: float) -> np.ndarray:
        W = self._wavelets()
        A = pylops.aslinearoperator(self.A @ W)
        return W @ pylops.optimization.sparsity.fista(A, self.y, niter=300, eps=weight, alpha=1)[0]

    def best_fista(self) -> float:
        """The PSNR at the weight that the truth likes best."""
        return max(self.psnr(self.fista(weight)) for weight in _WEIGHTS)

    def _wavelets(self) -> LinearOperator:
        shape = self.image.shape
        options = ("db2", "periodization")
        layout = pywt.coeffs_to_array(pywt.wavedec2(self.image, *options, _LEVELS))[1]

        def synthesis(x: np.ndarray) -> np.ndarray:
            levels = pywt.array_to_coeffs(x.reshape(shape), layout, "wavedec2")
            return pywt.waverec2(levels, *options).ravel()

        def analysis(x: np.ndarray) -> np.ndarray:
            levels = pywt.wavedec2(x.reshape(shape), *options, _LEVELS)
            return pywt.coeffs_to_array(levels)[0].ravel()

        return LinearOperator((self.image.size,) * 2, synthesis, analysis, dtype=float)


def image_of(name: str, shape: tuple[int, int]) -> np.ndarray:
    """One of scikit-image's, in grey and with pixels up to 1."""
    image = getattr(data, name)().astype(float)
    image = transform.resize(image.mean(-1) if image.ndim == 3 else image, shape)
    return image / image.max()


def problem(name: str, scrambled: bool, side: int = 128, seed: int = 0) -> Problem:
    """Scrambled by random signs, or else with mostly low frequencies."""
    random = np.random.default_rng(seed)
    image = image_of(name, (side, side))
    N = image.size
    M = N * 3 // 10
    signs = random.choice([-1.0, 1.0], image.shape) if scrambled else 1
    radius = np.hypot(*np.indices(image.shape)).ravel()
    density = np.ones(N) if scrambled else (1 + radius / 6) ** -2.5
    rows = random.choice(N, M, replace=False, p=density / density.sum())

    def forward(x: np.ndarray) -> np.ndarray:
        return dctn(signs * x.reshape(image.shape), norm="ortho").ravel()[rows]

    def adjoint(y: np.ndarray) -> np.ndarray:
        spectrum = np.bincount(rows, y.ravel(), N).reshape(image.shape)
        return (signs * idctn(spectrum, norm="ortho")).ravel()

    A = LinearOperator((M, N), forward, adjoint, dtype=float)
    return Problem(A, forward(image) + NOISE * random.standard_normal(M), image)


def compare(name: str, scrambled: bool, seed: int) -> Row:
    posed = problem(name, scrambled, seed=seed)
    timed = race({"ours": posed.ours, "FISTA": lambda: posed.fista(0.01)}, 1)
    result = timed["ours"].result
    fista = posed.best_fista()
    return {
        "name": name,
        "FISTA": fista,
        "basis": posed.psnr(result.x) - fista,
        "bands": posed.psnr(posed.by_bands()) - fista,
        "time": timed["ours"].over(timed["FISTA"]),
        "error": float(np.mean((result.x - posed.image.ravel()) ** 2) / result.variance.mean()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.wavelets", description=__doc__)
    parser.add_argument("images", nargs="*", default=IMAGES)
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    torch.set_num_threads(1)
    columns = {
        "image": ("name", ""),
        "FISTA's PSNR": ("FISTA", ".1f"),
        "gain with basis": ("basis", "+.1f"),
        "gain with bands": ("bands", "+.1f"),
        "time over FISTA's": ("time", ".1f"),
        "error over variance": ("error", ".1f"),
    }
    for scrambled, title in ((True, "Scrambled"), (False, "Mostly low frequencies")):
        with threadpool_limits(1):
            rows = [compare(name, scrambled, given.seed) for name in given.images]
        print(f"{title}\n\n{as_text(rows, columns)}\n")
        for key in ("basis", "bands", "time"):
            mean, stderr = mean_and_stderr(np.array([row[key] for row in rows]))
            print(f"{key}: {mean:.2f} ± {stderr:.2f}", flush=True)


if __name__ == "__main__":
    main()
