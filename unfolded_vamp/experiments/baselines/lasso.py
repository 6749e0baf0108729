"""The Lasso (Tibshirani, 1996), by scikit-learn."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, lars_path
from torch import Tensor

# Some of the settings that tuning tries are poor ones, and their scores say so.
warnings.filterwarnings("ignore", category=ConvergenceWarning, module="sklearn")
Solver = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from A (M, N) and y (S, M) to x (S, N)


def estimate(
    A: Tensor, y: Tensor, noise_var: float, alpha: float | None = None, refit: bool = True
) -> Tensor:
    """By default, the weight `alpha` is half of the universal threshold."""
    M, N = A.shape[-2:]
    alpha = _universal_threshold(M, N, noise_var) / 2 if alpha is None else alpha
    return for_each_matrix(partial(solve, alpha=alpha, refit=refit), A, y)


def solve(A: np.ndarray, y: np.ndarray, alpha: float, refit: bool, tol: float = 1e-4) -> np.ndarray:
    """For one matrix. With `refit`, least squares on the support takes out the Lasso's bias."""
    lasso = Lasso(alpha, fit_intercept=False, precompute=len(y) > 1, tol=tol, max_iter=5000)
    x = lasso.fit(A, y.T).coef_.reshape(len(y), -1)
    if refit:
        for row, measured in zip(x, y, strict=True):
            support = row != 0
            row[support] = np.linalg.lstsq(A[:, support], measured, rcond=None)[0]
    return x


def candidates(M: int, N: int, s: float, noise_var: float) -> list[dict[str, Any]]:
    """Settings around those that theory suggests."""
    threshold = _universal_threshold(M, N, noise_var)
    shares = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 1.0)
    return [
        {"alpha": share * threshold, "refit": refit} for refit in (False, True) for share in shares
    ]


def lasso_path(A: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The estimates (steps, N) for one y, at every weight where the support changes."""
    norms = np.linalg.norm(A, axis=0)
    return lars_path(A / norms, y, method="lasso", max_iter=10 * len(y))[2].T / norms


def _universal_threshold(M: int, N: int, noise_var: float) -> float:
    """Donoho and Johnstone's, in the units of scikit-learn's weight."""
    return math.sqrt(2 * max(noise_var, 1e-12) * math.log(N + 1)) / M


def normalised(solver: Solver, A: np.ndarray, y: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(A, axis=0)
    norms[norms == 0] = 1
    return solver(A / norms, y) / norms


def for_each_matrix(solver: Solver, A: Tensor, y: Tensor) -> Tensor:
    """In double precision."""
    pairs = zip(A.cpu().double().numpy(), y.cpu().double().numpy(), strict=True)
    return torch.from_numpy(np.stack([normalised(solver, *pair) for pair in pairs])).to(y)
