"""Conversion and checking of arguments, and arithmetic that is safe at any scale."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float


def as_real(name: str, value: Any) -> Float[Array, "..."]:
    """Converts the argument called `name` to an array of float32 or, under x64, float64.

    Integers and booleans become the default float, and half precision becomes float32.

    Raises:
        TypeError: if `value` is complex or not numeric.
    """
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
        raise ValueError(
            "`dictionary` must be a non-empty (m, N) matrix with atoms in columns, "
            f"but its shape is {dictionary.shape}."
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
    raise ValueError(
        f"`signal` must have shape ({m},) or (n, {m}) to match a `dictionary` of shape "
        f"{dictionary.shape}, but its shape is {signal.shape}.{hint}"
    )


def matmul(a: ArrayLike, b: ArrayLike) -> Array:
    """`a @ b` at full precision, which TPUs and recent GPUs do not use by default."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def safe_norm(x: Float[Array, "*batch m"]) -> Float[Array, "*batch"]:
    """The Euclidean norm over the last axis, with no overflow or underflow in the squares.

    Its derivatives at a zero vector are zero.
    """
    scale = _constant_scale(jnp.max(jnp.abs(x), axis=-1, initial=0))
    squares = jnp.sum(jnp.square(x * (1 / scale)[..., None]), axis=-1)
    zero = squares == 0
    return jnp.where(zero, 0, scale * jnp.sqrt(jnp.where(zero, 1, squares)))


def safe_divide(x: Float[Array, "..."], y: Float[Array, "..."]) -> Float[Array, "..."]:
    """`x / y` for positive `y`, without the `y**-2` that overflows in its usual derivative."""
    inverse = 1 / _constant_scale(y)
    return (x * inverse) / (y * inverse)


def _cast(array: Any, dtype: Any) -> Array:
    # Even a cast that changes nothing takes about as long as solving a small problem.
    ready = isinstance(array, jax.Array) and array.dtype == dtype and not array.weak_type
    return array if ready else jnp.asarray(array, dtype)


def _constant_scale(size: Array) -> Array:
    """A factor near `size` that has no derivative and a reciprocal in the normal range."""
    size = jax.lax.stop_gradient(size)
    tiny = jnp.finfo(size.dtype).tiny
    return jnp.where(size == 0, 1, jnp.clip(size, tiny, 1 / tiny))


def _is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
