"""Bad leverage points: rows that lie far out in X, and so attract every least-squares start.

They show up under reweighted least trimmed squares, started from many fits through a few rows each
(Rousseeuw and Van Driessen, Data Mining and Knowledge Discovery, 2006).
"""

import numpy as np

# A row is contradicted if its error exceeds three robust deviations, and far out if its leverage
# exceeds twice the mean.
_CONTRADICTED, _HIGH_LEVERAGE = 3.0, 2.0
_SUBSETS, _MOST_ROWS = 500, 1000
# How many of the best starts go on, and for how many steps.
_ROUNDS = ((100, 2), (10, 10), (1, 0))
# With more unknowns than this, hardly any subset is free of outliers.
_MOST_UNKNOWNS = 25


def far_rows(X: np.ndarray) -> np.ndarray:
    """The rows whose features are far from the medians, in units of each feature's spread."""
    deviations = np.abs(X - np.median(X, axis=0))
    spread = np.median(deviations, axis=0)
    # A feature that is mostly one value, as a category's is, has no bulk to be far from.
    deviations /= np.where(spread > 0, spread, np.inf)
    distances = np.stack([np.mean(deviations, axis=1), np.max(deviations, axis=1)])
    excess = distances - np.median(distances, axis=1, keepdims=True)
    return np.any(excess > 4 * np.median(np.abs(excess), axis=1, keepdims=True), axis=0)


def bad_leverage_rows(
    X: np.ndarray,
    y: np.ndarray,
    starts: list[tuple[np.ndarray, float]],
    far: np.ndarray,
    fit_intercept: bool,
    leniency: float,
) -> np.ndarray:
    """Judged on the features of the best of `starts`, which hold coefficients and an intercept."""
    best, bad = np.inf, np.zeros(len(y), bool)
    for coef, intercept in starts:
        design = np.column_stack([X[:, coef != 0], np.ones((len(y), int(fit_intercept)))])
        if not 0 < 3 * design.shape[1] <= len(y):
            continue
        design = np.linalg.qr(design)[0]
        error, scale = _trimmed_fit(design, y - X @ coef - intercept)
        if scale < best:
            # An exact fit is so only to the rounding of the solver that made it.
            floor = 1e-5 * np.median(np.abs(y - np.median(y)))
            wrong = np.abs(error) > _CONTRADICTED * leniency * max(scale, floor)
            best, bad = scale, wrong & (far | _has_leverage(design, ~wrong))
    return bad if best > 0 else np.zeros_like(bad)


def _has_leverage(design: np.ndarray, good: np.ndarray) -> np.ndarray:
    inverse = np.linalg.pinv(design[good].T @ design[good], hermitian=True)
    leverage = np.sum(design @ inverse * design, axis=1)
    return leverage * np.sum(good) > _HIGH_LEVERAGE * design.shape[1]


def _trimmed_fit(design: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
    """The errors and their scale. Coefficients of 0 are one of the starts."""
    (n, unknowns), rng = design.shape, np.random.default_rng(0)
    sample = rng.permutation(n)[: max(_MOST_ROWS, 10 * unknowns)]
    A, b = design[sample], y[sample]
    errors, half = b[None], (len(b) + unknowns + 1) // 2
    if unknowns <= _MOST_UNKNOWNS:
        subsets = np.argsort(rng.random((_SUBSETS, len(b))), axis=1)[:, :unknowns]
        coefs = (np.linalg.pinv(A[subsets]) @ b[subsets, None])[..., 0]
        errors = np.vstack([errors, b - coefs @ A.T])
    for survivors, steps in _ROUNDS:
        errors = errors[np.argsort(np.sort(errors**2)[:, :half].sum(axis=1))[:survivors]]
        for _ in range(steps):
            errors = _refit(A, errors, errors**2 <= np.sort(errors**2)[:, half - 1, None])
    # Rousseeuw and Leroy's factor, which makes up for the luck of the best half in a small sample.
    scale = 1.4826 * (1 + 5 / (len(b) - unknowns)) * np.sort(np.abs(errors[0]))[half - 1]
    error = y - design @ np.linalg.lstsq(A, b - errors[0])[0]
    # After an exact fit the scale is 0, and rounding must not cost the best half.
    kept = np.abs(error) <= max(_CONTRADICTED * scale, np.sort(np.abs(error))[half - 1])
    error = _refit(design, error[None], kept[None])[0]
    return error, np.sqrt(np.sum(error[kept] ** 2) / (np.sum(kept) - unknowns))


def _refit(design: np.ndarray, errors: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """For each row of `errors`, those of least squares on the entries that it has `kept`."""
    weighted = design.T * kept[:, None]
    steps = np.linalg.pinv(weighted @ design, hermitian=True) @ (weighted @ errors[..., None])
    return errors - steps[..., 0] @ design.T
