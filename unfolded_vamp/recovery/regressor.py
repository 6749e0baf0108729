"""`recover` as a scikit-learn estimator."""

import warnings
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from scipy import sparse
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

from unfolded_vamp.core.checks import check_choice, check_number
from unfolded_vamp.core.tensors import energy, power
from unfolded_vamp.operators.base import CPU
from unfolded_vamp.operators.convert import as_operator
from unfolded_vamp.operators.matrix import Dense, Matrix
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.recovery.measurements import MeasurementModel
from unfolded_vamp.recovery.preprocess import RowMap, with_rows
from unfolded_vamp.recovery.recover import checked_inputs, solve
from unfolded_vamp.recovery.result import NOT_CONVERGED, Given, messages
from unfolded_vamp.recovery.settings import Settings

_MOST_REPEATS = 2**16  # samples that whole weights may stand for. Past that, they are precisions


class Covariance(NamedTuple):
    """Of the coefficients, as D (I − Vᵀ diag(1 − left) V) D, for orthonormal rows V.

    It is the posterior's under Gaussian priors with each coefficient's mean square, D².
    """

    deviations: np.ndarray
    V: np.ndarray
    left: np.ndarray

    @classmethod
    def of(cls, A: Dense, deviations: np.ndarray, noise_var: float) -> "Covariance":
        _, w, B = (
            part[0].numpy() for part in Dense(A.stack * torch.from_numpy(deviations)).spectrum
        )
        seen = w[0] > 0
        return cls(
            deviations, B[seen] / w[0, seen, None] ** 0.5, noise_var / (w[0, seen] + noise_var)
        )

    def along(self, X: np.ndarray) -> np.ndarray:
        """The variance of each row's prediction, as a sum of squares that cannot cancel."""
        X = X * self.deviations
        inside = X @ self.V.T
        return inside**2 @ self.left + ((X - inside @ self.V) ** 2).sum(1)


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
        for name in ("fit_intercept", "positive"):
            check_choice(name, getattr(self, name), (False, True, np.False_, np.True_))
        if self.noise_var is not None:
            check_number(
                "noise_var (for uneven noise, use sample_weight)", self.noise_var, at_least=0
            )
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
        white = with_rows(rows, A) if rows.shape[0] else None
        fits = [self._recovered(white, each) for each in measured]
        single = y.ndim == 1
        *parts, n_iter = (np.array(part) for part in zip(*fits, strict=True))
        self._covariances: list[Covariance] | None = None
        if white is not None and white.dense is not None:
            deviations = (parts[0] ** 2 + parts[1]) ** 0.5
            pairs = zip(deviations, parts[3], strict=True)
            self._covariances = [Covariance.of(white.dense, *pair) for pair in pairs]
        self.coef_, self.coef_variance_, self.support_probability_, self.noise_var_ = (
            part[0] if single else part for part in parts
        )
        self.intercept_ = (offsets[0] if single else offsets) - self.coef_ @ self._mean
        self.n_iter_ = max(1, int(n_iter.max()))
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """With `return_std`, also the standard deviation of a new y."""
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        mean = X @ self.coef_.T + self.intercept_
        if not return_std:
            return mean
        variance = self.coef_variance_.T
        if self._covariances is not None:
            centred = np.asarray(X - self._mean)
            spread = np.stack([each.along(centred) for each in self._covariances], 1).reshape(
                mean.shape
            )
        elif sparse.issparse(X):  # too large to be dense, so the coefficients count as uncorrelated
            spread = X.power(2) @ variance - 2 * X @ (self._mean * variance.T).T
            spread = np.maximum(spread + self._mean**2 @ variance, 0)
        else:
            spread = (X - self._mean) ** 2 @ variance
        return mean, (spread + self.noise_var_ * (1 + self._intercept_share)) ** 0.5

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _recovered(self, A: Matrix | None, y: torch.Tensor) -> tuple[Any, ...]:
        """The coefficients, their variances and probabilities, the noise, and n_iter."""
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        settings = Settings(
            self.prior, None, bool(self.positive), False, self.max_iter, self.tol, seed
        )
        if A is None or not power(A.norms).any():  # X is constant
            zeros = np.zeros(self.n_features_in_)
            return zeros, zeros, zeros, float(energy(y)) / max(1, len(y)), 0
        found = solve(
            checked_inputs(as_operator(A), y, settings), MeasurementModel(self.noise_var), settings
        )
        if found.has(NOT_CONVERGED).any():
            given = Given(settings, self.noise_var is not None)
            message = messages(found, given)[0].replace("nonnegative", "positive")
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
        parts = (found.mean, found.variance, found.support_probability)
        noise_var = float(found.noise_var) if self.noise_var is None else self.noise_var
        return *(part[0].numpy() for part in parts), noise_var, int(found.n_iter)


def _merged(X: Any, y: np.ndarray, weights: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
    """The samples in a fixed order, such that a repeated one equals a weighted one.

    Copies of a sample count as one, since they would show a noise of 0. But where the same features
    also occur with other targets, equal samples are draws of their own.
    """
    if not weights.any():
        raise ValueError("All of sample_weight is zero: give some samples a weight above zero.")
    used = weights > 0
    X = X[used]
    keys = X
    if sparse.issparse(X):
        keys = X.sorted_indices() @ np.random.default_rng(0).random((X.shape[1], 3))
    both = np.hstack([keys, y[used]])
    _, first, kinds = np.unique(both, axis=0, return_index=True, return_inverse=True)
    weights = np.bincount(kinds.ravel(), weights[used])
    same = (keys[first[1:]] == keys[first[:-1]]).all(1)  # which the sorting has made neighbours
    draws = np.r_[same, False] | np.r_[False, same]
    counts = np.where(draws & (weights % 1 == 0), weights, 1)
    counts = counts if counts.sum() <= max(len(keys), _MOST_REPEATS) else np.ones_like(counts)
    rows = first.repeat(counts.astype(int))
    return X[rows], y[used][rows], (weights / counts).repeat(counts.astype(int))
