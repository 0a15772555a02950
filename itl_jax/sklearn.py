"""scikit-learn estimators: NumPy in and out, and samples in rows. It needs the `sklearn` extra."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from itl_jax._extras import require

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from itl_jax._arguments import check_count
from itl_jax.classifier import Rule, classify
from itl_jax.solution import Solution, Status
from itl_jax.solvers.robust import robust_omp

__all__ = ["RobustOMP", "SparseRepresentationClassifier"]

_FLOATS = [np.float64, np.float32]
_CHUNK = 1024


class _Estimator(BaseEstimator):
    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from an earlier release gets the default of each parameter that it lacks."""
        parameters = inspect.signature(type(self)).parameters.values()
        defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
        super().__setstate__(defaults | state)


class RobustOMP(MultiOutputMixin, RegressorMixin, _Estimator):
    """Sparse linear regression by `robust_omp`, to stand in for `OrthogonalMatchingPursuit`.

    Args:
        n_nonzero_coefs: the most features to use. By default a tenth of them, and at least one.
        tol: stop earlier at this weighted residual norm, relative to that of the centred target.
            Unlike scikit-learn's, it is not squared and does not override `n_nonzero_coefs`.
        fit_intercept: whether to fit one. It is part of the robust fit, so outliers do not move it.
        sigma_scale: multiplies the width of the last fit.

    Attributes:
        coef_: `(n_features,)`, or `(n_targets, n_features)`.
        intercept_: a float, or `(n_targets,)`.
        weights_: how far each training sample was trusted, in the shape of `y`.
        n_nonzero_coefs_: the limit that was used.
        n_iter_: how many features were selected, for each target.

    Examples:
        >>> x = np.arange(12.0)[:, None]
        >>> model = RobustOMP().fit(x, [3 + 2 * i for i in range(11)] + [1000])
        >>> print(model.coef_.round(3), round(model.intercept_, 3))
        [2.] 3.0
    """

    def __init__(
        self,
        *,
        n_nonzero_coefs: int | None = None,
        tol: float | None = None,
        fit_intercept: bool = True,
        sigma_scale: float = 1.0,
    ) -> None:
        self.n_nonzero_coefs = n_nonzero_coefs
        self.tol = tol
        self.fit_intercept = fit_intercept
        self.sigma_scale = sigma_scale

    def fit(self, X: Any, y: Any) -> Self:
        """Fits one model for each column of `y`."""
        X, y = validate_data(self, X, y, dtype=np.float64, multi_output=True, y_numeric=True)
        self.n_nonzero_coefs_ = _sparsity(
            self.n_nonzero_coefs, X.shape[1] // 10, X.shape[1], "features"
        )
        fits = [self._fit_target(X, target) for target in np.float64(y).reshape(len(X), -1).T]
        coef, intercept, weights = map(np.array, zip(*fits, strict=True))
        self.coef_: np.ndarray = coef[0] if y.ndim == 1 else coef
        self.intercept_: Any = intercept[0] if y.ndim == 1 else intercept
        self.weights_ = weights.T.reshape(y.shape)
        self.n_iter_ = np.count_nonzero(self.coef_, axis=-1)
        self._warn_about_tol(X.shape[1])
        return self

    def predict(self, X: Any) -> np.ndarray:
        """`X @ coef_.T + intercept_`."""
        check_is_fitted(self)
        return validate_data(self, X, dtype=_FLOATS, reset=False) @ self.coef_.T + self.intercept_

    def _warn_about_tol(self, n_features: int) -> None:
        """Warns where a `tol` that was written for scikit-learn's estimator does something else."""
        tol, limit = self.tol or 0.0, self.n_nonzero_coefs_
        capped = self.n_nonzero_coefs is None and np.max(self.n_iter_) == limit < n_features
        if tol >= 1:
            message = "`tol` is relative, so at 1 or more no feature is selected. Lower it."
            warnings.warn(message, stacklevel=3)
        elif tol > 0 and capped:
            message = f"`tol` does not lift the default limit of {limit}. Set `n_nonzero_coefs`."
            warnings.warn(message, stacklevel=3)

    def _fit_target(self, X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        (n, width), limit = X.shape, self.n_nonzero_coefs_
        centre, level = np.zeros(width), 0.0
        if self.fit_intercept:
            # A constant feature must vanish exactly, which its rounded mean would not ensure.
            centre, level = np.where(np.ptp(X, axis=0) > 0, X.mean(axis=0), X[0]), np.median(y)
        # The last atom is the intercept's.
        atoms = _pad(np.column_stack([X - centre, np.full(n, float(self.fit_intercept))]), (0, 1))
        signal, observed = _pad(y - level, (0,)), np.arange(len(atoms)) < n

        def solve(atoms: np.ndarray, tol: float) -> Solution:
            options = {"mask": observed, "tol": tol, "sigma_scale": self.sigma_scale}
            return _valid(robust_omp(atoms, signal, limit + bool(self.fit_intercept), **options))

        solution = solve(atoms, self.tol or 0.0)
        support = np.asarray(solution.support)
        if self.fit_intercept and width not in support:
            kept = np.isin(np.arange(atoms.shape[1]), [*support[:limit], width])
            solution = solve(atoms * kept, 0.0)
        coef = np.asarray(solution.coef, float)
        intercept = level + coef[width] - centre @ coef[:width]
        return coef[:width], intercept, np.asarray(solution.weights, float)[:n]


class SparseRepresentationClassifier(ClassifierMixin, _Estimator):
    """Codes a sample in the training samples, and takes the class that explains it best.

    Labels may be of any type. A sample that selects no atom gets the most frequent class.

    Args:
        n_nonzero_coefs: atoms in a code. By default a tenth of the features, from 1 to 20.
        solver: any of the library's, or a `functools.partial` of one.
        shape: a sample's shape as an image, for `robust_omp`.
        rule: as in `classify`.
        p: of the `"nok"` rule.

    Attributes:
        classes_: the sorted labels.
        dictionary_: the training samples, in columns.
        labels_: the place of each one's label in `classes_`.
        n_nonzero_coefs_: the limit that is used.

    Examples:
        >>> model = SparseRepresentationClassifier().fit([[1, 0], [0, 1]], ["across", "up"])
        >>> print(model.predict([[0, 3]]))
        ['up']
    """

    def __init__(
        self,
        *,
        n_nonzero_coefs: int | None = None,
        solver: Callable[..., Solution] = robust_omp,
        shape: tuple[int, ...] | None = None,
        rule: Rule = "weighted",
        p: float = 1.7,
    ) -> None:
        self.n_nonzero_coefs = n_nonzero_coefs
        self.solver = solver
        self.shape = shape
        self.rule = rule
        self.p = p

    def fit(self, X: Any, y: Any) -> Self:
        """Stores the samples as the dictionary."""
        X, y = validate_data(self, X, y, dtype=_FLOATS)
        check_classification_targets(y)
        if not callable(self.solver):
            raise TypeError(
                f"`solver` must be a function such as `itl_jax.omp`, not {self.solver!r}."
            )
        default = min(X.shape[1] // 10, 20, len(X))
        self.n_nonzero_coefs_ = _sparsity(self.n_nonzero_coefs, default, len(X), "training samples")
        self.classes_, self.labels_ = np.unique(y, return_inverse=True)
        self.dictionary_ = X.T.copy()
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The label of each row."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=_FLOATS, reset=False)
        atoms, labels = _pad(self.dictionary_, (1,)), _pad(self.labels_, (0,))
        options = {} if self.shape is None else {"shape": self.shape}
        found = []
        for rows in np.array_split(X, -(-len(X) // _CHUNK)):
            signals = _pad(rows, (0,))
            solution = _valid(self.solver(atoms, signals, self.n_nonzero_coefs_, **options))
            winners = classify(atoms, labels, signals, solution, rule=self.rule, p=self.p)
            found.append(np.asarray(winners)[: len(rows)])
        places = np.concatenate(found)
        return self.classes_[np.where(places < 0, np.bincount(self.labels_).argmax(), places)]


def _sparsity(asked: int | None, default: int, most: int, what: str) -> int:
    count = max(default, 1) if asked is None else check_count("n_nonzero_coefs", asked)
    if count > most:
        raise ValueError(
            f"`n_nonzero_coefs` is {count}, but there are only {most} {what}. Lower it."
        )
    return count


def _pad(array: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """Adds zeros up to round sizes, so that folds of nearly one size share a compilation."""
    steps = [max(64, 1 << max(size.bit_length() - 3, 0)) for size in array.shape]
    return np.pad(array, [(0, -array.shape[i] % steps[i] * (i in axes)) for i in range(array.ndim)])


def _valid(solution: Solution) -> Solution:
    if np.any(np.asarray(solution.status) == Status.INVALID_INPUT):
        raise ValueError(
            "The data is too large for float32. Rescale it, or switch on JAX's x64 mode."
        )
    return solution
