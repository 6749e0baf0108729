"""The scikit-learn estimator."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.datasets import load_diabetes
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import LassoCV
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from unfolded_vamp import VAMPRegressor, recover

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
    assert "horseshoe" in result.method
    assert 0.7 < (abs(result.x - x) ** 2).sum() / result.variance.sum() < 1.5
