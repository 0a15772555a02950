"""What the estimators share."""

import inspect
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from itl_jax.host.arguments import check_count
from itl_jax.host.padding import padded, round_size
from itl_jax.solution import Solution, Status

FLOATS = [np.float64, np.float32]
_CHUNK, _LEAST_SIZE = 1024, 64


class Estimator(BaseEstimator):
    """An estimator whose pickles open in later releases."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from an earlier release gets the default of each parameter that it lacks."""
        parameters = inspect.signature(type(self)).parameters.values()
        defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
        super().__setstate__(defaults | state)


def checked_limit(asked: int | None, default: int, most: int, what: str) -> int:
    """`n_nonzero_coefs` as `asked`, or the `default`. There are only `most` of `what`."""
    count = max(default, 1) if asked is None else check_count("n_nonzero_coefs", asked)
    if count > most:
        raise ValueError(
            f"`n_nonzero_coefs` is {count}, but there are only {most} {what}. Lower it."
        )
    return count


def chunks(X: np.ndarray) -> list[np.ndarray]:
    """The rows, in parts of nearly one size."""
    return np.array_split(X, -(-len(X) // _CHUNK))


def pad(array: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """Adds zeros up to round sizes, so that folds of nearly one size share a compilation."""
    for axis in axes:
        array = padded(array, round_size(max(array.shape[axis], _LEAST_SIZE), steps=8), axis)
    return array


def intercept_signs(fit_intercept: bool, positive: bool) -> np.ndarray:
    """The values of the intercept's atoms, the last two. A positive code needs both signs."""
    return np.array([1.0, -1.0 if positive else 0.0]) * bool(fit_intercept)


def if_valid(solution: Solution) -> Solution:
    """`solution`, unless a row of it is invalid."""
    if np.any(np.asarray(solution.status) == Status.INVALID_INPUT):
        raise ValueError("The data spans too many orders of magnitude. Rescale it, or clip it.")
    return solution
