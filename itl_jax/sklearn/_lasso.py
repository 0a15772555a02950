"""The lasso as an estimator that sets wild rows aside."""

import warnings
from typing import Any, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.base import RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import check_cv
from sklearn.utils.validation import check_is_fitted, validate_data

from itl_jax.core.arithmetic import matmul
from itl_jax.host.arguments import check_flag, check_positive
from itl_jax.host.placement import in_precision_of
from itl_jax.host.programs import compiled
from itl_jax.sklearn._base import FLOATS, Estimator, if_valid, intercept_signs, pad
from itl_jax.sklearn._leverage import far_rows
from itl_jax.solvers.lasso import lasso, nok_lasso

# The alphas that are tried span this factor. In a wide table the smallest would only fit noise.
_N_ALPHAS, _N_ROBUST_ALPHAS, _SPAN, _WIDE_SPAN = 30, 10, 1e3, 1e2
# Three quarters of the errors set the scale. If they are normal, that quantile is 1.15 deviations.
_SHARE, _QUANTILE = 0.75, 1.15
# A row is set aside if its held-out error exceeds this many deviations.
_WILD = 3.5
_ROUGH: dict[str, Any] = {"accuracy": 1e-3, "max_steps": 500}
_FINE = 1e-7
# The intercept's atom is this much longer than any feature, so that the ridge leaves it alone.
_LONG = 1e4


class _Table(NamedTuple):
    """The padded arguments of a solver, with the factors of `alpha` for the two penalties."""

    atoms: Any
    target: Any
    penalty: Any
    ridge: Any
    groups: Any

    def solve(self, solver: Any, alpha: Any, mask: Any, **options: Any) -> Any:
        size = alpha * mask.sum(dtype=self.target.dtype)
        penalties = {"penalty": size * self.penalty, "ridge": size * self.ridge}
        return solver(
            self.atoms, self.target, groups=self.groups, mask=mask, **penalties, **options
        )


@compiled(2)
def _errors(solver: Any, positive: bool, table: _Table, alphas: Any, masks: Any) -> Any:
    """Of all rows, for each alpha and each mask of training rows."""

    def one(alpha: Any, mask: Any) -> Any:
        coef = table.solve(solver, alpha, mask, positive=positive, **_ROUGH).coef
        return jnp.abs(table.target - matmul(table.atoms, coef))

    return jax.vmap(jax.vmap(one, (None, 0)), (0, None))(alphas, masks)


class RobustLasso(RegressorMixin, Estimator):
    """The lasso or elastic net on the rows that are not wild, to stand in for `LassoCV`.

    `nok_lasso` is cross-validated on the rows that do not lie far out in `X`. A row whose held-out
    error exceeds 3.5 robust deviations is set aside. The others get scikit-learn's objective,
    ‖y − Xw‖²/2n + `alpha` (`l1_ratio` ‖w‖₁ + (1 − `l1_ratio`) ‖w‖²/2). It withstands up to about
    a fifth of wild rows, and is deterministic. As for any lasso, scale the features first.

    Args:
        alpha: the penalty, or `"auto"` for the one with the least cross-validated error.
        l1_ratio: above 0 and at most 1.
        groups: a label for each feature. ‖w‖₁ is then the sum of the groups' Euclidean norms.
        positive: allow no negative coefficient. The intercept may have either sign.
        fit_intercept: whether to fit one. It has no penalty.
        cv: the number of folds, or a splitter of scikit-learn.

    Attributes:
        coef_: `(n_features,)`.
        intercept_: a float.
        alpha_: the penalty that was used.
        weights_: 1 for each training sample that was used, and 0 for one that was set aside.

    Examples:
        >>> x = np.arange(20.0)[:, None]
        >>> model = RobustLasso().fit(x, [3 + 2 * i + i % 2 for i in range(19)] + [1000])
        >>> print(model.coef_.round(1), model.weights_[-3:])
        [2.] [1. 1. 0.]
    """

    def __init__(
        self,
        alpha: float | Literal["auto"] = "auto",
        *,
        l1_ratio: float = 1.0,
        groups: Any = None,
        positive: bool = False,
        fit_intercept: bool = True,
        cv: Any = 5,
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.groups = groups
        self.positive = positive
        self.fit_intercept = fit_intercept
        self.cv = cv

    def fit(self, X: Any, y: Any) -> Self:
        """Finds the wild rows and any `alpha`, and fits the model."""
        X, y = validate_data(self, X, y, dtype=FLOATS, y_numeric=True, ensure_min_samples=2)
        y, width = np.asarray(y, float), X.shape[1]
        self._check_parameters(width)
        centre, level = (np.median(x, axis=0) * bool(self.fit_intercept) for x in (X, y))
        near = ~far_rows(np.asarray(X, float))
        table, folds = self._table(X - centre, y - level, near), self._folds(X, y)
        with in_precision_of(X):
            # Wild targets must not set the range of the alphas.
            bound = _WILD * _deviation(np.abs(y - level)) or np.inf
            alphas = self._alphas(
                X[near], np.clip(y - level, -bound, bound)[near], _N_ROBUST_ALPHAS
            )
            errors = self._held_out(nok_lasso, table, alphas, folds, near)
            cap = _WILD * np.min(_deviation(errors))
            best = errors[np.argmin(np.nanmean(np.minimum(errors, cap) ** 2, axis=1))]
            # A fit that is all but exact must not make outliers of its own shrinkage.
            kept = ~(best > np.maximum(_WILD * _deviation(best), 0.02 * np.abs(y - level)))
            alpha = self.alpha
            if isinstance(alpha, str):
                alphas = self._alphas(X[kept], y[kept], _N_ALPHAS)
                errors = self._held_out(lasso, table, alphas, folds, kept)
                alpha = alphas[np.argmin(np.nanmean(errors[:, kept] ** 2, axis=1))]
            solution = if_valid(
                table.solve(lasso, alpha, pad(kept, (0,)), positive=self.positive, accuracy=_FINE)
            )
            coef = np.asarray(solution.coef, float)
        if not solution.converged:
            message = "The last fit did not converge. Scale the features, or raise `alpha`."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        self.coef_, self.alpha_, self.weights_ = coef[:width], float(alpha), kept.astype(float)
        self.intercept_ = float(np.mean((y - X @ self.coef_)[kept])) * bool(self.fit_intercept)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """`X @ coef_ + intercept_`."""
        check_is_fitted(self)
        return validate_data(self, X, dtype=FLOATS, reset=False) @ self.coef_ + self.intercept_

    def _check_parameters(self, width: int) -> None:
        if not isinstance(self.alpha, str):
            check_positive("alpha", self.alpha, allow_zero=True)
        if np.ndim(self.alpha) or (isinstance(self.alpha, str) and self.alpha != "auto"):
            raise ValueError(f'`alpha` must be one number or "auto", but it is {self.alpha!r}.')
        check_positive("l1_ratio", self.l1_ratio)
        if self.l1_ratio > 1:
            raise ValueError(f"`l1_ratio` must be at most 1, but it is {self.l1_ratio}.")
        if self.groups is not None and np.shape(self.groups) != (width,):
            raise ValueError(f"`groups` must hold one label for each of the {width} features.")
        check_flag("positive", self.positive)

    def _table(self, X: np.ndarray, y: np.ndarray, near: np.ndarray) -> _Table:
        (n, width), dtype = X.shape, X.dtype
        signs = intercept_signs(self.fit_intercept, self.positive)
        ones = np.tile(signs * _LONG * max(np.abs(X[near]).max(), 1), (n, 1))
        atoms = pad(np.column_stack([X, ones]), (0, 1)).astype(dtype)
        charged, groups = np.arange(atoms.shape[1]) < width, None
        if self.groups is not None:
            labels, ranks = np.unique(self.groups, return_inverse=True)
            groups = np.append(ranks, len(labels) + np.arange(atoms.shape[1] - width))
            charged = np.arange(groups[-1] + 1) < len(labels)
        penalty, ridge = (self.l1_ratio * charged).astype(dtype), dtype.type(1 - self.l1_ratio)
        return _Table(atoms, pad(y, (0,)).astype(dtype), penalty, ridge, groups)

    def _folds(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        """For each fold, which rows train and which test."""
        splitter = check_cv(min(self.cv, len(X)) if isinstance(self.cv, int) else self.cv)
        rows = np.arange(len(X))
        return np.array([[np.isin(rows, part) for part in fold] for fold in splitter.split(X, y)])

    def _alphas(self, X: np.ndarray, y: np.ndarray, count: int) -> np.ndarray:
        """From the least that selects no feature downwards."""
        pulls = np.abs((y - np.mean(y) * bool(self.fit_intercept)) @ X) / len(X)
        if self.groups is not None:
            pulls = np.bincount(np.unique(self.groups, return_inverse=True)[1], pulls**2) ** 0.5
        span = _SPAN if len(X) > X.shape[1] else _WIDE_SPAN
        return (pulls.max() / self.l1_ratio * np.geomspace(1, 1 / span, count)).astype(X.dtype)

    def _held_out(
        self, solver: Any, table: _Table, alphas: np.ndarray, folds: np.ndarray, used: np.ndarray
    ) -> np.ndarray:
        """For each alpha, each row's mean error in the folds that test it, or NaN if none does."""
        masks, tests = pad(folds[:, 0] & used, (1,)), folds[:, 1]
        errors = np.asarray(_errors(solver, bool(self.positive), table, alphas, masks), float)
        counts = np.where(tests.any(axis=0), tests.sum(axis=0), np.nan)
        return np.where(tests, errors[..., : len(used)], 0).sum(axis=1) / counts


def _deviation(sizes: np.ndarray) -> Any:
    return np.nanquantile(sizes, _SHARE, axis=-1) / _QUANTILE
