"""scikit-learn's OMP and Lasso on normalised columns, with the settings worth trying for each."""

import math
import warnings
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, lars_path, orthogonal_mp_gram

# Some of the settings that tuning tries are poor ones, and their scores say so.
warnings.filterwarnings("ignore", category=ConvergenceWarning, module="sklearn")
warnings.filterwarnings("ignore", "Orthogonal matching pursuit ended prematurely")

Settings = dict[str, Any]


def candidates(baseline: str, M: int, N: int, s: float, noise_var: float) -> list[Settings]:
    """Settings around those that theory suggests, for s non-zeros."""
    if baseline == "omp":
        counts = {
            min(M, N, max(1, round(share * s))) for share in (0.5, 0.6, 0.7, 0.8, 0.9, 1, 1.2)
        }
        residuals = [{"tol": share * M * noise_var} for share in (0.7, 0.8, 0.9, 1.0, 1.1, 1.25)]
        return [{"n_nonzero_coefs": count} for count in sorted(counts)] + residuals
    threshold = math.sqrt(2 * max(noise_var, 1e-12) * math.log(N + 1)) / M
    shares = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 1.0)
    return [
        {"alpha": share * threshold, "refit": refit} for refit in (False, True) for share in shares
    ]


def solve(baseline: str, A: np.ndarray, y: np.ndarray, settings: Settings) -> np.ndarray:
    """The estimates (S, N) for A (M, N) and y (S, M)."""
    norms = np.linalg.norm(A, axis=0)
    norms[norms == 0] = 1
    return (_omp if baseline == "omp" else _lasso)(A / norms, y, **settings) / norms


def lasso_path(A: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Lasso's estimates (steps, N) for one y, at every weight where the support changes."""
    norms = np.linalg.norm(A, axis=0)
    return lars_path(A / norms, y, method="lasso", max_iter=10 * len(y))[2].T / norms


def _omp(A: np.ndarray, y: np.ndarray, **stop: Any) -> np.ndarray:
    x = orthogonal_mp_gram(A.T @ A, A.T @ y.T, norms_squared=(y * y).sum(1), **stop)
    return x.reshape(A.shape[1], -1).T


def _lasso(
    A: np.ndarray, y: np.ndarray, alpha: float, refit: bool, tol: float = 1e-4
) -> np.ndarray:
    """With `refit`, least squares on the support that Lasso found takes out its bias."""
    lasso = Lasso(alpha, fit_intercept=False, precompute=len(y) > 1, tol=tol, max_iter=5000)
    x = lasso.fit(A, y.T).coef_.reshape(len(y), -1)
    if refit:
        for estimate, measured in zip(x, y, strict=True):
            support = estimate != 0
            estimate[support] = np.linalg.lstsq(A[:, support], measured, rcond=None)[0]
    return x
