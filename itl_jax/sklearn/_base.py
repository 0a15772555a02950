"""What the estimators share."""

import contextlib
import inspect
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from sklearn.base import BaseEstimator

from itl_jax._arguments import check_count
from itl_jax.solution import Solution, Status

FLOATS = [np.float64, np.float32]
_CHUNK = 1024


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
    steps = [max(64, 1 << max(size.bit_length() - 3, 0)) for size in array.shape]
    return np.pad(array, [(0, -array.shape[i] % steps[i] * (i in axes)) for i in range(array.ndim)])


@contextlib.contextmanager
def in_precision_of(X: np.ndarray) -> Iterator[None]:
    """Lets float64 data be computed in float64, in this thread alone. A TPU cannot do that."""
    if X.dtype != np.float64:
        yield
        return
    on_tpu = jax.default_backend() == "tpu"
    with jax.enable_x64(True), jax.default_device("cpu") if on_tpu else contextlib.nullcontext():
        yield


def if_valid(solution: Solution) -> Solution:
    """`solution`, unless a row of it is invalid."""
    if np.any(np.asarray(solution.status) == Status.INVALID_INPUT):
        raise ValueError("The data spans too many orders of magnitude. Rescale it, or clip it.")
    return solution
