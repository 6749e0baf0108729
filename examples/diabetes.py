"""Regression: which of 65 terms predict the progression of diabetes, in scikit-learn's data."""

import sys

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LassoCV
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from unfolded_vamp import VAMPRegressor

SIZE = int(sys.argv[1]) if sys.argv[1:] else 10  # folds
X, progression = load_diabetes(return_X_y=True, as_frame=True)
terms = make_pipeline(PolynomialFeatures(2, include_bias=False), StandardScaler())

for regressor in (LassoCV(max_iter=20_000), VAMPRegressor()):
    model = make_pipeline(terms, regressor)
    scores = cross_val_score(model, X, progression, cv=SIZE)
    print(f"{type(regressor).__name__}: R² {scores.mean():.3f} ± {scores.std() / SIZE**0.5:.3f}")

model.fit(X, progression)
likeliest = np.argsort(regressor.support_probability_)[-10:]
names = terms.get_feature_names_out()[likeliest]
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3), sharey=True, layout="constrained")
left.barh(names, regressor.support_probability_[likeliest])
left.set(xlabel="probability of an effect")
right.barh(names, regressor.coef_[likeliest])
right.set(xlabel="effect of one standard deviation")
figure.savefig("diabetes.png")
