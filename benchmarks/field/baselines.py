"""What a user of scikit-learn would run. The truth picks each method's best setting."""

import warnings
from collections.abc import Iterator

import numpy as np
from scipy.optimize import nnls
from sklearn.linear_model import ARDRegression, LassoLarsCV, orthogonal_mp

from benchmarks.field.problems import Case

_ARD_UNITS = (1.0, 30.0)  # ‖y‖. Its hyperpriors and its pruning threshold depend on the units
_MOST_OMP_STEPS = 40


def errors(estimates: np.ndarray, x: np.ndarray) -> np.ndarray:
    """‖x̂ − x‖² / ‖x‖² of each signal."""
    return np.sum(abs(estimates - x) ** 2, -1) / np.sum(abs(x) ** 2, -1)


def baseline_errors(case: Case) -> dict[str, np.ndarray]:
    """Each baseline's errors on unit columns. Complex problems are split into their two parts."""
    A, y, x = case
    if np.iscomplexobj(A):
        A = np.block([[A.real, -A.imag], [A.imag, A.real]])
        y = np.hstack([y.real, y.imag])
        x = np.hstack([x.real, x.imag])
    norms = np.linalg.norm(A, axis=0)
    norms[norms == 0] = 1
    best: dict[str, np.ndarray] = {}
    with warnings.catch_warnings(action="ignore"):
        for name, estimates in _estimates(A / norms, y, nonnegative=x.min() >= 0):
            found = errors(estimates / norms, x)
            best[name] = min(best.get(name, found), found, key=np.mean)
    return best


def _estimates(A: np.ndarray, y: np.ndarray, nonnegative: bool) -> Iterator[tuple[str, np.ndarray]]:
    yield "Lasso", np.array([LassoLarsCV(fit_intercept=False).fit(A, each).coef_ for each in y])
    for count in range(1, min(_MOST_OMP_STEPS, len(A) // 2, A.shape[1]) + 1):
        yield "OMP", orthogonal_mp(A, y.T, n_nonzero_coefs=count).T.reshape(len(y), -1)
    for unit in _ARD_UNITS:
        factors = unit / np.linalg.norm(y, axis=1, keepdims=True)
        fits = [ARDRegression(fit_intercept=False).fit(A, each) for each in y * factors]
        yield "ARD", np.array([fit.coef_ for fit in fits]) / factors
    if nonnegative:
        yield "NNLS", np.array([nnls(A, each, maxiter=10**4)[0] for each in y])
