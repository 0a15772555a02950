"""Regression jobs with bad rows, and the estimators that are compared on them."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.datasets import load_diabetes
from sklearn.linear_model import (
    HuberRegressor,
    LinearRegression,
    OrthogonalMatchingPursuit,
    RANSACRegressor,
)

from itl_jax.sklearn import RobustOMP

TABLES_VARIABLE = "ITL_JAX_TABLES"
# Features, the share of bad rows, and whether those lie far out in X instead of in y.
GENERATED = {
    "clean": (5, 0.0, False),
    "20% wild targets": (5, 0.2, False),
    "20% leverage points": (5, 0.2, True),
    "1,000 features, 10% wild targets": (1000, 0.1, False),
}
# Each takes the limit on the features, or `None` for its default.
ESTIMATORS: dict[str, Callable[[int | None], Any]] = {
    "OMP": lambda limit: OrthogonalMatchingPursuit(n_nonzero_coefs=limit),
    "Huber": lambda limit: HuberRegressor(max_iter=1000),
    "RANSAC": lambda limit: RANSACRegressor(min_samples=None if limit else 0.5, random_state=0),
    "RobustOMP": lambda limit: RobustOMP(n_nonzero_coefs=limit),
    '"auto"': lambda limit: RobustOMP(n_nonzero_coefs="auto"),
}


class Regression(NamedTuple):
    """Rows to fit and rows to score. The oracle knows the `good` rows and the `useful` features."""

    X: np.ndarray
    y: np.ndarray
    good: np.ndarray
    useful: int
    test_X: np.ndarray
    test_y: np.ndarray

    def error(self, estimator: str) -> float:
        """The root mean square on the test rows."""
        limit = self.useful if self.useful == self.X.shape[1] else None
        return self._score(ESTIMATORS[estimator](limit).fit(self.X, self.y).predict(self.test_X))

    def oracle(self) -> float:
        """The same for least squares."""
        model = LinearRegression().fit(self.X[self.good, : self.useful], self.y[self.good])
        return self._score(model.predict(self.test_X[:, : self.useful]))

    def _score(self, predicted: np.ndarray) -> float:
        return float(np.sqrt(np.mean((predicted - self.test_y) ** 2)))


def table_paths() -> dict[str, Path]:
    """The CSV files in the folder that ITL_JAX_TABLES names: features, target, 1 if an outlier."""
    folder = os.environ.get(TABLES_VARIABLE)
    paths = sorted(Path(folder).expanduser().glob("*.csv")) if folder else []
    if folder and not paths:
        raise FileNotFoundError(f"{TABLES_VARIABLE} is {folder}, which holds no .csv file.")
    return {path.stem: path for path in paths}


def regression_job(name: str, seed: int) -> Regression:
    """One of `GENERATED`, `"diabetes"`, or a table, which is scored on its own good rows."""
    rng = np.random.default_rng(seed)
    if name in GENERATED:
        width, share, leverage = GENERATED[name]
        X = rng.standard_normal((1100, width))
        y = X[:, :5] @ [3, -3, 2.5, 2, -2] + rng.normal(0, 0.5, len(X))
        bad = np.arange(len(X)) < 100 * share
        X[:, 0], y = X[:, 0] + 10 * bad * leverage, y + 40 * bad * (not leverage)
        return Regression(X[:100], y[:100], ~bad[:100], 5, X[100:], y[100:])
    if name == "diabetes":
        X, y = load_diabetes(return_X_y=True)
        train, test = np.array_split(rng.permutation(len(y)), 2)
        return Regression(X[train], y[train], train >= 0, X.shape[1], X[test], y[test])
    columns = pd.read_csv(table_paths()[name]).to_numpy(float)
    X, y, good = columns[:, :-2], columns[:, -2], columns[:, -1] == 0
    return Regression(X, y, good, X.shape[1], X[good], y[good])
