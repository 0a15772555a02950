"""Sample weights as scikit-learn means them: a weight of 2 is the sample twice.

Scaling the rows would not do, as it also changes which of them look like outliers.
"""

from typing import Any

import numpy as np
from scipy.optimize import nnls

from itl_jax.host.conversion import on_host

# Whole weights are taken as counts if their sum is under this multiple of the samples, or this.
_MOST_COPIES, _MOST_ROWS = 20, 10_000
# Under other weights a sample is drawn at most once: a copy would repeat its noise as if it were
# evidence. The lightest, which hold this share of the weight, are thinned out.
_THINNED_SHARE = 0.02
# In that, no sample counts for over a tenth, or a few would select the features.
_FEWEST_DRAWN = 10


def checked_weights(sample_weight: Any, n: int) -> np.ndarray:
    """One finite, non-negative float for each of `n` samples."""
    weights = on_host("sample_weight", 1 if sample_weight is None else sample_weight).astype(float)
    if weights.shape not in ((), (n,)):
        raise ValueError(f"`sample_weight` must have shape ({n},), but it has {weights.shape}.")
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
        raise ValueError("`sample_weight` must be finite and non-negative, with a non-zero weight.")
    return np.broadcast_to(weights, n)


def repeated_rows(weights: np.ndarray) -> tuple[np.ndarray, bool]:
    """The rows that select the features, and whether they stand for the weights exactly."""
    rows = np.arange(len(weights))
    if (weights % 1 == 0).all() and weights.sum() <= max(_MOST_COPIES * len(rows), _MOST_ROWS):
        return np.repeat(rows, weights.astype(int)), True
    shares = weights / weights.max()
    draws = np.minimum(shares, _largest_share(shares[shares > 0]))
    rising = np.sort(draws)
    level = rising[np.argmax(np.cumsum(rising) >= _THINNED_SHARE * draws.sum())]
    ends = np.floor(np.cumsum(np.minimum(draws / level, 1)) + 0.5)
    return np.repeat(rows, np.diff(ends, prepend=0).astype(int)), np.ptp(shares[shares > 0]) == 0


def _largest_share(shares: np.ndarray) -> float:
    """The cap under which no sample has more than its part of the capped total."""
    parts = min(_FEWEST_DRAWN, max(len(shares) // 2, 1))
    rest = np.cumsum(np.sort(shares))[::-1][:parts]
    return float(np.min(rest / (parts - np.arange(parts))))


def trust_of_all(errors: np.ndarray, rows: np.ndarray, trust: np.ndarray) -> np.ndarray:
    """The `trust` of `rows`, and for the other samples that of rows with errors like theirs."""
    sizes = np.abs(errors)
    order = np.argsort(sizes[rows])
    spread, largest = np.interp(sizes, sizes[rows][order], trust[order]), sizes[rows].max()
    # Beyond those errors it falls as the tail of the solver's weights does.
    spread[sizes > largest] *= (largest / sizes[sizes > largest]) ** 4
    spread[rows] = trust
    return spread


def weighted_refit(
    X: np.ndarray,
    y: np.ndarray,
    coef: np.ndarray,
    weights: np.ndarray,
    centred: bool,
    positive: bool,
) -> tuple[np.ndarray, float]:
    """Weighted least squares on the features that `coef` uses, and any intercept."""
    used, coef = coef != 0, np.zeros_like(coef)
    table = np.column_stack([X[:, used], y]).astype(float)
    means = np.average(table, axis=0, weights=weights) * centred
    table = (table - means) * np.sqrt(weights / weights.max())[:, None]
    if used.any():
        lengths = np.linalg.norm(table[:, :-1], axis=0) + np.finfo(float).tiny
        solve = nnls if positive else np.linalg.lstsq
        coef[used] = solve(table[:, :-1] / lengths, table[:, -1])[0] / lengths
    return coef, means[-1] - means[:-1] @ coef[used]
