"""Regressions for a lasso, with and without wild rows, and the estimators that are compared."""

import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from sklearn import datasets
from sklearn.preprocessing import scale

# Rows, features and the correlation of neighbouring features.
GENERATED = {"100 × 200": (100, 200, 0.5), "300 × 30": (300, 30, 0.8)}
# Each table's first column is predicted from the others, unless it has a target of its own.
REAL = {
    "diabetes": lambda: datasets.load_diabetes(return_X_y=True),
    "wine": lambda: _first_from_others(datasets.load_wine().data),
    "cancer": lambda: _first_from_others(datasets.load_breast_cancer().data[:, 1:]),
}
DAMAGES = ("clean", "wild targets", "leverage")
_WILD_SHARE = 0.1
# robustHD's defaults, with the penalty chosen by BIC among 20 shares of its largest.
_SPARSE_LTS = """
suppressMessages(library(robustHD)); set.seed(0)
table <- as.matrix(read.table("table.txt"))
shares <- exp(seq(log(0.5), log(0.005), length.out = 20))
fit <- sparseLTS(table[, -1], table[, 1], lambda = shares, mode = "fraction", crit = "BIC")
write(coef(fit), "coef.txt", ncolumns = 1)
"""


class Split(NamedTuple):
    """Rows to fit, of which some may be wild, and clean rows to score."""

    X: np.ndarray
    y: np.ndarray
    test_X: np.ndarray
    test_y: np.ndarray

    def error(self, coef: np.ndarray, intercept: float) -> float:
        """The root mean square on the test rows."""
        return float(np.sqrt(np.mean((self.test_X @ coef + intercept - self.test_y) ** 2)))


def _first_from_others(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return table[:, 1:], table[:, 0]


def make_split(name: str, damage: str, seed: int) -> Split:
    """A wild target is off by 10 deviations. With leverage, its features are off by 5 too."""
    rng = np.random.default_rng(seed)
    if name in GENERATED:
        n, width, likeness = GENERATED[name]
        covariance = likeness ** np.abs(np.subtract.outer(np.arange(width), np.arange(width)))
        X = rng.normal(size=(n + 2000, width)) @ np.linalg.cholesky(covariance).T
        y = X[:, [0, 1, 3, 6, 10]] @ [1.5, 0.5, 1, 1.5, 1] + rng.normal(0, 0.5, len(X))
    else:
        X, y = REAL[name]()
        order, n = rng.permutation(len(y)), len(y) // 2
        X, y = scale(X)[order], y[order]
    wild = (rng.permutation(n) < _WILD_SHARE * n) & (damage != "clean")
    moved = X[:n] + 5 * wild[:, None] * (damage == "leverage")
    return Split(moved, y[:n] - 10 * y.std() * wild, X[n:], y[n:])


def has_sparse_lts() -> bool:
    """Whether R is on the path. It needs the package robustHD."""
    return shutil.which("Rscript") is not None


def sparse_lts(X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
    """The coefficients and the intercept of Alfons, Croux and Gelper's estimator."""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "table.txt"), np.column_stack([y, X]))
        subprocess.run(["Rscript", "-e", _SPARSE_LTS], cwd=folder, check=True)
        intercept, *coef = np.loadtxt(Path(folder, "coef.txt"))
    return np.array(coef), intercept
