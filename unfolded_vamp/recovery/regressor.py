"""`recover` as a scikit-learn estimator."""

import warnings
from typing import Any, Self

import numpy as np
import torch
from scipy import sparse
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

from unfolded_vamp.core.tensors import energy
from unfolded_vamp.linalg.matrix import Matrix
from unfolded_vamp.linalg.probes import gaussian
from unfolded_vamp.linalg.rows import RowMap, with_rows
from unfolded_vamp.operators.base import CPU
from unfolded_vamp.operators.convert import as_operator
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.recovery.recover import recover
from unfolded_vamp.recovery.verdict import RecoveryWarning


class VAMPRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Sparse Bayesian linear regression, with no penalty to tune.

    Each target is fitted on its own. The coefficients are posterior means, so none is exactly 0:
    select features by `support_probability_`.

    Args:
        fit_intercept: whether each target has an unknown offset.
        positive: whether the coefficients are known not to be negative.
        noise_var: of a sample of weight 1. By default it is estimated.
        prior: of a coefficient. By default it is estimated.
        max_iter: as in `recover`.
        tol: as in `recover`.
        random_state: decides the sampler's draws.

    Attributes:
        coef_: of the shape (features,), or (targets, features).
        intercept_: a number, or one per target.
        coef_variance_: the expected squared error of each coefficient.
        support_probability_: the probability that each coefficient is not zero.
        noise_var_: a number, or one per target.
        n_iter_: the most iterations for any target.
        feature_names_in_: if X had columns with names.
    """

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        positive: bool = False,
        noise_var: float | None = None,
        prior: Prior | None = None,
        max_iter: int = 300,
        tol: float = 1e-3,
        random_state: Any = 0,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.noise_var = noise_var
        self.prior = prior
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """A sample of weight w has 1/w of the noise variance. Equal samples add their weights."""
        X, y = validate_data(
            self, X, y, accept_sparse="csr", dtype=np.float64, multi_output=True, y_numeric=True
        )
        y = y.toarray() if sparse.issparse(y) else y
        weights = _check_sample_weight(sample_weight, X, dtype=np.float64, ensure_non_negative=True)
        X, targets, weights = _merged(X, y.reshape(len(y), -1).astype(float), weights)
        shares = weights / weights.sum() * bool(self.fit_intercept)
        self._mean = shares @ X
        self._intercept_share = bool(self.fit_intercept) / weights.sum()
        offsets = shares @ targets

        A = as_operator(X).ready(torch.float64, CPU)
        rows = RowMap(torch.from_numpy(weights**0.5), bool(self.fit_intercept), A)
        measured = rows.forward(torch.from_numpy((targets - offsets).T.copy()))
        fits = self._recovered(with_rows(rows, A) if rows.shape[0] else None, measured)
        single = y.ndim == 1
        *parts, n_iter = (np.array(part) for part in zip(*fits, strict=True))
        self.coef_, self.coef_variance_, self.support_probability_, self.noise_var_ = (
            part[0] if single else part for part in parts
        )
        self.intercept_ = (offsets[0] if single else offsets) - self.coef_ @ self._mean
        self.n_iter_ = max(1, int(n_iter.max()))
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """With `return_std`, also a new y's deviation, for coefficients taken as uncorrelated."""
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        mean = X @ self.coef_.T + self.intercept_
        if not return_std:
            return mean
        variance = self.coef_variance_.T
        if sparse.issparse(X):
            spread = X.power(2) @ variance - 2 * X @ (self._mean * variance.T).T
            spread = np.maximum(spread + self._mean**2 @ variance, 0)
        else:
            spread = (X - self._mean) ** 2 @ variance
        return mean, (spread + self.noise_var_ * (1 + self._intercept_share)) ** 0.5

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _recovered(self, A: Matrix | None, measured: torch.Tensor) -> list[tuple[Any, ...]]:
        """Per target: the coefficients, their variances and probabilities, the noise, n_iter."""
        N = self.n_features_in_
        if A is None or not A.forward(gaussian(1, N, torch.float64, CPU)).any():  # X is constant
            noises = energy(measured)[:, 0] / max(1, measured.shape[1])
            return [(np.zeros(N), np.zeros(N), np.zeros(N), float(noise), 0) for noise in noises]
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        fits = []
        for y in measured.numpy():
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", RecoveryWarning)
                found = recover(
                    A,
                    y,
                    self.noise_var,
                    self.prior,
                    nonnegative=bool(self.positive),
                    max_iter=self.max_iter,
                    tol=self.tol,
                    seed=seed,
                )
            if not found.converged:
                warnings.warn(str(caught[0].message), ConvergenceWarning, stacklevel=3)
            fits.append(
                (found.x, found.variance, found.support_probability, found.noise_var, found.n_iter)
            )
        return fits


def _merged(X: Any, y: np.ndarray, weights: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
    """Each distinct sample once, in a fixed order: so a repeated sample equals a weighted one."""
    if not weights.any():
        raise ValueError("All of sample_weight is zero: give some samples a weight above zero.")
    used = weights > 0
    X = X[used]
    keys = X
    if sparse.issparse(X):
        keys = X.sorted_indices() @ np.random.default_rng(0).random((X.shape[1], 3))
    both = np.hstack([keys, y[used]])
    _, first, kinds = np.unique(both, axis=0, return_index=True, return_inverse=True)
    return X[first], y[used][first], np.bincount(kinds.ravel(), weights[used])
