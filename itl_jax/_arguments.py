"""Conversion and checking of arguments."""

import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def as_real(name: str, value: Any) -> Float[Array, "..."]:
    """Converts the argument called `name` to an array of float32 or, under x64, float64.

    Integers and booleans become the default float, and half precision becomes float32.

    Raises:
        TypeError: if `value` is complex, sparse or not numeric, or has masked entries.
    """
    if np.ma.is_masked(value):
        raise TypeError(f"`{name}` has masked entries, which would be read as data. Fill them.")
    if hasattr(value, "toarray"):
        raise TypeError(f"`{name}` must be dense, but it is sparse. Pass `{name}.toarray()`.")
    if not isinstance(value, jax.Array):
        # Going through NumPy keeps 64-bit integers from wrapping on their way to a float.
        value = jnp.asarray(value) if _is_traced(value) else np.asarray(value)
    if jnp.issubdtype(value.dtype, jnp.floating):
        dtype = np.float32 if value.dtype.itemsize <= 4 else np.float64
    elif jnp.issubdtype(value.dtype, jnp.integer) or value.dtype == bool:
        dtype = np.float64
    else:
        raise TypeError(f"`{name}` must hold real numbers, but its dtype is {value.dtype}.")
    return _cast(value, jax.dtypes.canonicalize_dtype(dtype))


def common_floats(**arrays: Any) -> tuple[Float[Array, "..."], ...]:
    """Applies `as_real` to each argument and returns them, in order, in the widest dtype."""
    converted = [as_real(name, value) for name, value in arrays.items()]
    dtype = max((array.dtype for array in converted), key=lambda dtype: dtype.itemsize)
    return tuple(_cast(array, dtype) for array in converted)


def check_count(name: str, value: Any, *, minimum: int = 1) -> int:
    """Returns a static count as an `int`."""
    try:
        count = operator.index(value)
    except TypeError:
        cure = "Pass a whole number: `int()` converts a float."
        if _is_traced(value):
            cure = "It fixes shapes, so under `jit` close over it or list it in `static_argnames`."
        raise TypeError(f"`{name}` must be a Python integer, but it is {value!r}. {cure}") from None
    if count < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, but it is {count}.")
    return count


def check_positive(name: str, value: Any, *, allow_zero: bool = False) -> None:
    """Raises `ValueError` unless all of `value` is finite and positive. Tracers always pass.

    Call it before `as_real`, which turns a constant into a tracer inside `jit`.
    """
    if _is_traced(value):
        return
    array = np.asarray(value)
    if array.dtype.kind in "cOSU":
        raise TypeError(f"`{name}` must be a real number, but it is {value!r}.")
    valid = np.isfinite(array) & (array >= 0 if allow_zero else array > 0)
    if not valid.all():
        bound = "non-negative" if allow_zero else "positive"
        raise ValueError(f"`{name}` must be finite and {bound}, but got {array[~valid][0]}.")


def check_shapes(dictionary: Array, signal: Array | np.ndarray) -> None:
    """Raises `ValueError` unless `dictionary` is `(m, N)` and `signal` is `(m,)` or `(n, m)`."""
    if dictionary.ndim != 2 or dictionary.size == 0:
        hint = " For images, pass `images.reshape(len(images), -1).T`." * (dictionary.ndim > 2)
        raise ValueError(
            "`dictionary` must be a non-empty (m, N) matrix with atoms in columns, "
            f"but its shape is {dictionary.shape}.{hint}"
        )
    m, n_atoms = dictionary.shape
    if signal.ndim in (1, 2) and signal.shape[-1] == m:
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
        f"`signal` must have shape ({m},) or (n, {m}) to match a `dictionary` of shape "
        f"{dictionary.shape}, but its shape is {signal.shape}.{hint}"
    )


def _cast(array: Any, dtype: Any) -> Array:
    # Even a cast that changes nothing takes about as long as solving a small problem.
    ready = isinstance(array, jax.Array) and array.dtype == dtype and not array.weak_type
    return array if ready else jnp.asarray(array, dtype)


def _is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
