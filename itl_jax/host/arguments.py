"""Checks of counts, parameters and shapes."""

import math
import numbers
import operator
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from itl_jax.host.conversion import as_plain, is_traced

Sides = int | Sequence[int]

# Loops count in 32 bits.
MAX_COUNT = 2**31 - 1
# No result or working array may be planned to take more.
MAX_BYTES = 4 << 30


def check_count(name: str, value: Any, *, minimum: int = 1, maximum: float = MAX_COUNT) -> int:
    """Returns a static count as an `int`."""
    try:
        count = operator.index(value)
    except TypeError:
        cure = "Pass a whole number: `int()` converts a float."
        if is_traced(value):
            cure = "It fixes shapes, so under `jit` close over it or list it in `static_argnames`."
        raise TypeError(f"`{name}` must be a Python integer, but it is {value!r}. {cure}") from None
    if count < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, but it is {count}.")
    if count > maximum:
        raise ValueError(f"`{name}` is {count:,}, above the limit of {maximum:,}. Lower it.")
    return count


def check_sides(name: str, value: Any, n_axes: int) -> tuple[int, ...]:
    """One positive integer for each axis."""
    sides = tuple(value) if np.ndim(value) else (value,) * n_axes
    if len(sides) != n_axes:
        raise ValueError(f"`{name}` must be one number or {n_axes}, but it is {value!r}.")
    return tuple(check_count(name, side) for side in sides)


def check_flag(name: str, value: Any) -> bool:
    """Returns a static choice as a `bool`."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(
            f"`{name}` must be True or False, but it is {value!r}. Under `jit`, close over it "
            "or list it in `static_argnames`."
        )
    return bool(value)


def check_key(key: Any) -> None:
    """Refuses a bare seed, for which JAX's own message names no cure."""
    if key is None or isinstance(key, numbers.Number):
        raise TypeError(f"`key` must be a random key, not {key!r}. Pass `jax.random.key(seed)`.")


def check_solver(solver: Any) -> None:
    """Refuses a solver's name."""
    if not callable(solver):
        raise TypeError(f"`solver` must be a function such as `itl_jax.omp`, not {solver!r}.")


def check_bytes(subject: str, planned: int, cure: str) -> None:
    """Refuses a plan that would exhaust the memory. `subject` names the arguments behind it."""
    if planned > MAX_BYTES:
        raise ValueError(
            f"{subject} would take {planned / 2**30:,.1f} GiB, above the limit of "
            f"{MAX_BYTES >> 30} GiB. {cure}"
        )


def check_positive(name: str, value: Any, *, allow_zero: bool = False) -> None:
    """Raises `ValueError` unless all of `value` is finite and positive. Tracers always pass.

    Call it before `as_real`, which turns a constant into a tracer inside `jit`.
    """
    if is_traced(value):
        return
    array = jax.device_get(as_plain(name, value))
    if array.dtype.kind in "cOSU":
        raise TypeError(f"`{name}` must be a real number, but it is {value!r}.")
    valid = np.isfinite(array) & (array >= 0 if allow_zero else array > 0)
    if not valid.all():
        bound = "non-negative" if allow_zero else "positive"
        raise ValueError(f"`{name}` must be finite and {bound}, but got {array[~valid][0]}.")


def check_shapes(dictionary: Any, signal: Array | np.ndarray) -> None:
    """Raises `ValueError` unless `dictionary` is `(m, N)` and `signal` is `(..., m)`."""
    if (n_axes := len(dictionary.shape)) != 2 or 0 in dictionary.shape:
        hint = (
            " For a stack of dictionaries, use `jax.vmap`. For images, pass "
            "`images.reshape(len(images), -1).T`."
        ) * (n_axes > 2)
        raise ValueError(
            "`dictionary` must be a non-empty (m, N) matrix with atoms in columns, "
            f"but its shape is {dictionary.shape}.{hint}"
        )
    m, n_atoms = dictionary.shape
    if signal.shape[-1:] == (m,):
        return
    fixes = []
    if signal.ndim == 2 and signal.shape[0] == m:
        fixes.append("`signal` (signals go in rows)")
    if signal.ndim in (1, 2) and signal.shape[-1] == n_atoms:
        fixes.append("`dictionary` (atoms go in columns)")
    if not fixes and signal.ndim == 2 and signal.shape[0] == n_atoms:
        fixes.append("both (atoms go in columns, signals in rows)")
    hint = f" The shapes would fit if you transposed {' or '.join(fixes)}." if fixes else ""
    if not fixes and m in (math.prod(signal.shape), math.prod(signal.shape[1:])):
        hint = f" Flatten images with `.reshape(-1, {m})`."
    raise ValueError(
        f"`signal` must have shape ({m},) or (..., {m}) to match a `dictionary` of shape "
        f"{dictionary.shape}, but its shape is {signal.shape}.{hint}"
    )


def check_pair(name: str, value: Any, *, least: int = 1) -> tuple[int, int]:
    """Returns `value` as (rows, columns), both Python integers of at least `least`."""
    message = (
        f"`{name}` must be two integers (rows, columns) of at least {least}, but it is {value!r}."
    )
    try:
        rows, columns = map(operator.index, value)
    except (TypeError, ValueError):
        raise ValueError(message) from None
    if min(rows, columns) < least:
        raise ValueError(message)
    return rows, columns
