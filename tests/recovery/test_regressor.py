"""The scikit-learn estimator."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.datasets import load_diabetes
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import BayesianRidge, LassoCV
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from unfolded_vamp import VAMPRegressor, recover
from unfolded_vamp.operators import matrix_free

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(3, size=(400, 60))
COEF = np.where(np.arange(60) % 15 == 2, 2.0, 0)
Y = X @ COEF + 100 + 0.1 * RANDOM.normal(size=400)


@parametrize_with_checks([VAMPRegressor()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_the_fit_and_its_uncertainty():
    frame = pd.DataFrame(X).add_prefix("f")
    model = VAMPRegressor().fit(frame[:40], Y[:40])
    assert abs(model.coef_ - COEF).max() < 0.1 and model.intercept_ == pytest.approx(100, abs=0.5)
    assert model.feature_names_in_[model.support_probability_ > 0.5].tolist()[:2] == ["f2", "f17"]
    mean, deviation = model.predict(frame[40:], return_std=True)
    assert 0.7 < np.std((Y[40:] - mean) / deviation) < 1.4


def test_weights_sparse_features_and_several_targets():
    weights = np.where(np.arange(60) % 3, 1, 1e-6)
    y = np.c_[Y, 5 - 1e3 * Y][:60] + RANDOM.normal(size=(60, 1)) * (weights[:, None] < 1) * [
        99,
        1e5,
    ]
    model = VAMPRegressor().fit(sparse.csr_array(X[:60]), y, weights)
    np.testing.assert_allclose(model.coef_ / [[1], [-1e3]], [COEF, COEF], atol=0.1)
    both = [model.predict(kind(X), return_std=True) for kind in (np.array, sparse.csr_array)]
    np.testing.assert_allclose(*both)
    assert VAMPRegressor(positive=True).fit(X, -Y).coef_.min() >= 0


def test_in_a_search_and_a_selection():
    pipeline = make_pipeline(StandardScaler(), VAMPRegressor())
    search = GridSearchCV(pipeline, {"vampregressor__fit_intercept": [False, True]}, cv=2)
    assert search.fit(X, Y).best_score_ > 0.99 and search.best_index_ == 1
    assert np.array_equal(SelectFromModel(VAMPRegressor()).fit(X, Y).get_support(), COEF != 0)


def test_diabetes_with_quadratic_features():
    data = load_diabetes(return_X_y=True)
    features = (PolynomialFeatures(include_bias=False), StandardScaler())
    folds = KFold(5, shuffle=True, random_state=0)
    ours, theirs = (
        cross_val_score(make_pipeline(*features, model), *data, cv=folds).mean()
        for model in (VAMPRegressor(), LassoCV())
    )
    assert ours > theirs - 0.01


@pytest.mark.parametrize("phase", [1, 1j])
def test_weak_effects_have_honest_variances(phase):
    random = np.random.default_rng(1)
    A = random.normal(size=(150, 40)) + phase * random.normal(size=(150, 40))
    x = random.choice([-1, 1], (6, 40)) / np.arange(1, 41)
    y = x @ A.T + 1.5 * (random.normal(size=(6, 150)) + phase * random.normal(size=(6, 150)))
    result = recover(A, y)
    assert 0.7 < (abs(result.x - x) ** 2).sum() / result.variance.sum() < 1.5


def test_effects_that_show_only_together():
    random = np.random.default_rng(3)
    X = random.normal(size=(400, 20))
    X[:, 1] = X[:, 0] + 0.05 * X[:, 1]
    y = 20 * (X[:, 1] - X[:, 0]) + 2 * X[:, -1] + 0.01 * random.normal(size=400)
    assert np.std(VAMPRegressor().fit(X[:200], y[:200]).predict(X[200:]) - y[200:]) < 0.013


def test_many_small_effects_are_predicted_as_well_as_by_ridge():
    random = np.random.default_rng(0)
    X = random.normal(size=(600, 150)) + random.normal(size=(600, 3)) @ random.normal(size=(3, 150))
    y = X @ random.normal(size=150) + 10 * random.normal(size=600)
    ours, ridge = (
        np.mean((model.fit(X[:60], y[:60]).predict(X[60:]) - y[60:]) ** 2)
        for model in (VAMPRegressor(), BayesianRidge())
    )
    assert ours < 1.05 * ridge


def test_pure_noise_seldom_selects_a_feature():
    draws = np.random.default_rng(0).normal(size=(20, 200, 6))
    fits = [VAMPRegressor(noise_var=1.0).fit(each[:, 1:], each[:, 0]) for each in draws]
    assert sum((fit.support_probability_ > 0.5).any() for fit in fits) <= 2


def test_the_deviation_allows_for_correlated_coefficients():
    random = np.random.default_rng(0)
    year = random.uniform(1990, 2025, 300)
    y = 0.02 * (year - 2005) ** 2 + 0.5 * random.normal(size=300)
    X = np.c_[year, year**2]
    mean, deviation = VAMPRegressor().fit(X[:60], y[:60]).predict(X[60:], return_std=True)
    assert 0.8 < np.std((y[60:] - mean) / deviation) < 1.25


def test_equal_samples_that_are_draws_of_their_own_count():
    random = np.random.default_rng(0)
    X = 1.0 * random.integers(2, size=(1000, 3))
    y = np.round(X[:, 0] + random.normal(size=1000))
    assert VAMPRegressor().fit(X, y).noise_var_ == pytest.approx(1 + 1 / 12, rel=0.1)


@pytest.mark.parametrize("small", [0, matrix_free.SMALL])
def test_a_constant_feature_leaves_the_intercept_alone(small, monkeypatch):
    monkeypatch.setattr(matrix_free, "SMALL", small)
    features = sparse.csr_array(np.c_[X[:177] - 3, np.ones(177)])
    model = VAMPRegressor().fit(features, Y[:177] - 3 * COEF.sum())
    assert model.intercept_ == pytest.approx(100, abs=0.05) and model.coef_[-1] == 0


@pytest.mark.parametrize("wrong", [{"noise_var": np.ones(400)}, {"positive": "False"}, {"tol": 0}])
def test_wrong_parameters_are_named(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        VAMPRegressor(**wrong).fit(X, Y)


def test_fits_in_threads_are_the_same_and_each_warns_for_itself():
    def fit(k):
        return VAMPRegressor(max_iter=2 if k % 2 else 300).fit(X[:40], Y[:40]).coef_

    with pytest.warns(ConvergenceWarning) as caught, ThreadPoolExecutor(4) as pool:
        found = list(pool.map(fit, range(12)))
    assert sum(each.category is ConvergenceWarning for each in caught) == 6
    assert all(np.array_equal(each, found[k % 2]) for k, each in enumerate(found))
