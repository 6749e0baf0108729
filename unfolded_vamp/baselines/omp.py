"""Orthogonal matching pursuit (Pati, Rezaiifar and Krishnaprasad, 1993), by scikit-learn."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from sklearn.linear_model import orthogonal_mp_gram
from torch import Tensor

from unfolded_vamp.baselines.scikit import for_each_matrix

# Some of the settings that tuning tries are poor ones, and their scores say so.
warnings.filterwarnings("ignore", "Orthogonal matching pursuit ended prematurely")


def estimate(A: Tensor, y: Tensor, noise_var: float, **stop: Any) -> Tensor:
    """It stops after `n_nonzero_coefs` columns or at the residual `tol`, by default the noise's."""
    return for_each_matrix(partial(solve, **stop or {"tol": y.shape[-1] * noise_var}), A, y)


def solve(A: np.ndarray, y: np.ndarray, **stop: Any) -> np.ndarray:
    """For one matrix with columns of unit norm."""
    x = orthogonal_mp_gram(A.T @ A, A.T @ y.T, norms_squared=(y * y).sum(1), **stop)
    return x.reshape(A.shape[1], -1).T


def candidates(M: int, N: int, s: float, noise_var: float) -> list[dict[str, Any]]:
    """Settings around those that theory suggests, for s non-zeros."""
    counts = {min(M, N, max(1, round(share * s))) for share in (0.5, 0.6, 0.7, 0.8, 0.9, 1, 1.2)}
    residuals = [{"tol": share * M * noise_var} for share in (0.7, 0.8, 0.9, 1.0, 1.1, 1.25)]
    return [{"n_nonzero_coefs": count} for count in sorted(counts)] + residuals
