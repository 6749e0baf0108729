"""Cross-validate `VAMPRegressor` beside scikit-learn, on a folder's .npz files of X and y."""

import argparse
import warnings
from pathlib import Path

import numpy as np
from sklearn.cross_decomposition import PLSRegression
from sklearn.linear_model import BayesianRidge, LassoCV
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict
from sklearn.preprocessing import scale

from unfolded_vamp import VAMPRegressor
from unfolded_vamp.experiments.scores import Row, as_text, mean_and_stderr

FOLDS = KFold(5, shuffle=True, random_state=0)


def compare(path: Path) -> Row:
    """Our squared error over that of the best baseline, which the test errors choose."""
    with np.load(path) as data:
        X, y = scale(data["X"].astype(float)), data["y"]
    components = {"n_components": range(1, min(16, X.shape[1] + 1, len(y) // 2))}
    baselines = {
        "Lasso": LassoCV(alphas=30),
        "Bayesian ridge": BayesianRidge(),
        "PLS": GridSearchCV(PLSRegression(), components, scoring="neg_mean_squared_error"),
    }
    theirs = {
        name: (cross_val_predict(each, X, y, cv=FOLDS) - y) ** 2 for name, each in baselines.items()
    }
    best = min(theirs, key=lambda name: theirs[name].mean())
    mean, deviation = np.empty((2, len(y)))
    for training, test in FOLDS.split(X):
        model = VAMPRegressor().fit(X[training], y[training])
        mean[test], deviation[test] = model.predict(X[test], return_std=True)
    ours = (mean - y) ** 2
    ratio = ours.mean() / theirs[best].mean()
    return {
        "data": path.stem,
        "best baseline": best,
        "our error over its": ratio,
        "stderr": mean_and_stderr((ours - ratio * theirs[best]) / theirs[best].mean())[1],
        "in the 95% interval": np.mean(ours < (1.96 * deviation) ** 2),
        "deviation over error": np.median(deviation) / ours.mean() ** 0.5,
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.regression", description=__doc__)
    parser.add_argument("folder", type=Path)
    paths = sorted(parser.parse_args().folder.glob("*.npz"))
    if not paths:
        parser.error("that folder holds no .npz file")
    with warnings.catch_warnings(action="ignore"):
        rows = [compare(path) for path in paths]
    print(as_text(rows, {key: (key, "" if k < 2 else ".2f") for k, key in enumerate(rows[0])}))
    ratios = [row["our error over its"] for row in rows]
    print(f"\nGeometric mean: {np.exp(np.log(ratios).mean()):.2f}")


if __name__ == "__main__":
    main()
