"""Sparse robust regression as an estimator."""

from typing import Any, Literal, NamedTuple, Self

import numpy as np
from scipy.stats import f
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from itl_jax.host.checks import is_auto
from itl_jax.host.placement import in_precision_of
from itl_jax.sklearn._base import FLOATS, Estimator, checked_limit, if_valid, intercept_signs, pad
from itl_jax.sklearn._leverage import bad_leverage_rows, far_rows
from itl_jax.sklearn._sample_weight import (
    checked_weights,
    repeated_rows,
    trust_of_all,
    weighted_refit,
)
from itl_jax.solvers.robust import robust_omp

# With "auto" the limit starts at a fifth of the rows, within these bounds. It doubles while the
# features fill more than half of it.
_FIRST_LIMITS = (12, 64)
# Up to this many features, "auto" is checked against the fit with all of them, at this level.
_NARROW, _FALSE_ALARMS = 25, 0.005


class _Fit(NamedTuple):
    coef: np.ndarray
    intercept: float
    weights: np.ndarray


def _lacks_fit(X: np.ndarray, y: np.ndarray, fit: _Fit, full: _Fit, centred: bool) -> bool:
    """The F test of the features of `fit` against all, on the rows that the `full` fit trusts."""
    ours, least = (
        full.weights @ (y - X @ coef - intercept) ** 2
        for coef, intercept in (
            weighted_refit(X, y, used, full.weights, centred, False)
            for used in (fit.coef, full.coef)
        )
    )
    # An exact fit is so only to the rounding of the data.
    least += full.weights @ (8 * np.finfo(X.dtype).eps * y) ** 2
    spare, n_spare = X.shape[1] - np.count_nonzero(fit.coef), full.weights.sum() - X.shape[1] - 1
    bound = f.isf(_FALSE_ALARMS, spare, max(n_spare, 1))
    return bool((ours - least) * n_spare > bound * spare * least)


class RobustOMP(MultiOutputMixin, RegressorMixin, Estimator):
    """Sparse linear regression by `robust_omp`, to stand in for `OrthogonalMatchingPursuit`.

    Samples that lie far out in `X`, and that the others contradict, get a weight of 0. The fit is
    deterministic.

    Args:
        n_nonzero_coefs: the most features to use. With `"auto"` or `None`, as many as beat the
            noise, or as a numeric `tol` needs.
        tol: stop at this weighted residual norm, relative to that of the centred target. Unlike
            scikit-learn's, it is below 1, not squared, and does not override a number of features.
        fit_intercept: whether to fit one. It is part of the robust fit, so outliers do not move it.
        sigma_scale: multiplies the width of the last fit.
        positive: allow no negative coefficient. The intercept may have either sign.

    Attributes:
        coef_: `(n_features,)`, or `(n_targets, n_features)` for several targets.
        intercept_: a float, or `(n_targets,)` if `y` has columns and one is fitted.
        weights_: how far each training sample was trusted, in the shape of `y`.
        n_nonzero_coefs_: the limit that was used, or with `"auto"` the most that a target took.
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
        n_nonzero_coefs: int | Literal["auto"] | None = "auto",
        tol: float | Literal["auto"] | None = None,
        fit_intercept: bool = True,
        sigma_scale: float = 1.0,
        positive: bool = False,
    ) -> None:
        self.n_nonzero_coefs = n_nonzero_coefs
        self.tol = tol
        self.fit_intercept = fit_intercept
        self.sigma_scale = sigma_scale
        self.positive = positive

    def fit(self, X: Any, y: Any, *, sample_weight: Any = None) -> Self:
        """Fits one model for each column of `y`.

        A `sample_weight` of 2 is that sample twice. Fractional weights apply only to a last fit,
        after the features were selected without weights and without the lightest samples.
        """
        X, y = validate_data(self, X, y, dtype=FLOATS, multi_output=True, y_numeric=True)
        counts = checked_weights(sample_weight, len(X))
        rows, exact = repeated_rows(counts)
        n, width, open_ended = len(rows), X.shape[1], self._is_open_ended()
        if open_ended and exact and len(np.unique(X[rows], axis=0)) <= min(width, n - 1):
            # Repeats of a few samples have many exact fits, and their order must not pick one.
            rows = rows[np.lexsort(np.column_stack([X, y])[rows].T)]
        asked: Any = None if open_ended else self.n_nonzero_coefs
        limit = checked_limit(asked, min(width, n // 2), width, "features")
        if not is_auto(self.tol) and float(self.tol or 0) >= 1:
            raise ValueError(f"`tol` is relative, so at {self.tol} nothing is selected. Lower it.")
        with in_precision_of(X):
            targets = np.asarray(y, float).reshape(len(X), -1).T
            drawn = X[rows]
            far = far_rows(np.asarray(drawn, float))
            fits = [self._best_fit(drawn, target[rows], far, limit) for target in targets]
        fits = [
            self._on_all_rows(fit, X, target, counts, rows, exact)
            for fit, target in zip(fits, targets, strict=True)
        ]
        coef, intercept, weights = map(np.array, zip(*fits, strict=True))
        self.coef_: np.ndarray = coef[0] if len(coef) == 1 else coef
        self.intercept_: Any = intercept[0] if y.ndim == 1 else intercept
        if not self.fit_intercept:
            self.intercept_ = 0.0
        self.weights_ = weights.T.reshape(y.shape)
        self.n_iter_ = np.count_nonzero(self.coef_, axis=-1)
        self.n_nonzero_coefs_ = int(np.max(self.n_iter_)) if open_ended else limit
        return self

    def predict(self, X: Any) -> np.ndarray:
        """`X @ coef_.T + intercept_`."""
        check_is_fitted(self)
        return validate_data(self, X, dtype=FLOATS, reset=False) @ self.coef_.T + self.intercept_

    def _on_all_rows(
        self,
        fit: _Fit,
        X: np.ndarray,
        y: np.ndarray,
        counts: np.ndarray,
        rows: np.ndarray,
        exact: bool,
    ) -> _Fit:
        """From a fit to `rows`. Unless they stand for the weights exactly, it is refined."""
        trust = trust_of_all(y - X @ fit.coef - fit.intercept, rows, fit.weights) * (counts > 0)
        if exact:
            return fit._replace(weights=trust)
        kind = bool(self.fit_intercept), self.positive
        return _Fit(*weighted_refit(X, y, fit.coef, trust * counts, *kind), trust)

    def _best_fit(self, X: np.ndarray, y: np.ndarray, far: np.ndarray, limit: int) -> _Fit:
        """With "auto" on a narrow table, it adds features until all together explain no more.

        In a few rows, similar features may pay only together, and hide the outliers until then.
        """
        fit = self._fit_target(X, y, far, limit, "auto" if self._is_auto() else self.tol or 0.0)
        count, width = int(np.count_nonzero(fit.coef)), X.shape[1]
        if not (self._is_auto() and count < limit == width <= _NARROW and 3 * width < len(X)):
            return fit
        full = self._fit_target(X, y, far, width, 0.0)
        while count < width and _lacks_fit(X, y, fit, full, bool(self.fit_intercept)):
            count += 1
            fit = self._fit_target(X, y, far, count, 0.0)
        return fit

    def _fit_target(
        self, X: np.ndarray, y: np.ndarray, far: np.ndarray, limit: int, tol: Any
    ) -> _Fit:
        """Fits again without the rows that are `far` out in `X` and that the others contradict."""
        fits = [self._fit_rows(X, y, np.ones(len(X), bool), limit, tol)]
        if far.any():
            fits.append(self._fit_rows(X, y, ~far, limit, tol))
        starts = [(fit.coef, fit.intercept) for fit in fits]
        bad = bad_leverage_rows(
            X.astype(float), y, starts, far, bool(self.fit_intercept), self.sigma_scale
        )
        return self._fit_rows(X, y, ~bad, limit, tol) if bad.any() else fits[0]

    def _fit_rows(
        self, X: np.ndarray, y: np.ndarray, rows: np.ndarray, limit: int, tol: Any
    ) -> _Fit:
        if tol != "auto":
            return self._pursue(X, y, rows, limit, tol)
        size = min(int(np.clip(len(X) // 5, *_FIRST_LIMITS)), limit)
        while True:
            fit = self._pursue(X, y, rows, size, "auto")
            if size == limit or 2 * np.count_nonzero(fit.coef) <= size:
                return fit
            size = min(2 * size, limit)

    def _pursue(self, X: np.ndarray, y: np.ndarray, rows: np.ndarray, limit: int, tol: Any) -> _Fit:
        n, width = X.shape
        centre, level = np.zeros(width), 0.0
        if self.fit_intercept:
            # A constant feature must vanish exactly, which its rounded mean would not ensure.
            used, level = X[rows], np.median(y[rows])
            centre = np.where(np.ptp(used, axis=0) > 0, used.mean(axis=0, dtype=float), used[0])
        signs = intercept_signs(self.fit_intercept, self.positive)
        atoms = np.column_stack([X - centre, np.tile(signs, (n, 1))])
        atoms, signal = pad(atoms * rows[:, None], (0, 1)), pad(y - level, (0,))

        options = {"mask": pad(rows, (0,)), "sigma_scale": self.sigma_scale, "tol": tol}
        atoms, signal = atoms.astype(X.dtype), signal.astype(X.dtype)
        slots = limit + bool(self.fit_intercept)
        solution = if_valid(robust_omp(atoms, signal, slots, positive=self.positive, **options))
        coef, weights = (np.asarray(x, float) for x in (solution.coef, solution.weights))
        support, weights = np.asarray(solution.support), weights[:n]
        if self.fit_intercept and support.max() < width:
            # The intercept was too small to be selected, so it hardly moves the weights.
            kept = np.isin(np.arange(width), support[:limit])
            return _Fit(
                *weighted_refit(X, y, kept * coef[:width], weights, True, self.positive), weights
            )
        intercept = level + signs @ coef[width : width + 2] - centre @ coef[:width]
        return _Fit(coef[:width], intercept, weights)

    def _is_open_ended(self) -> bool:
        return self.n_nonzero_coefs is None or self.n_nonzero_coefs == "auto"

    def _is_auto(self) -> bool:
        return is_auto(self.tol) or (self._is_open_ended() and not self.tol)
