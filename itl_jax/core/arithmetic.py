"""Arithmetic that is accurate on any device and safe at any scale."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


def matmul(a: ArrayLike, b: ArrayLike) -> Array:
    """`a @ b` at full precision, which TPUs and recent GPUs do not use by default."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def mixed_products(data: Any) -> contextlib.AbstractContextManager[Any]:
    """Lets real weights multiply complex `data`, which strict dtype promotion would refuse."""
    is_complex = any(map(jnp.iscomplexobj, jax.tree.leaves(data)))
    return jax.numpy_dtype_promotion("standard") if is_complex else contextlib.nullcontext()


def squares(x: Array) -> Array:
    """|x|²."""
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x**2


def real_size(x: Array) -> Array:
    """A real array with the squares of `x`, for formulas that do not depend on the sign."""
    return jnp.abs(x) if jnp.iscomplexobj(x) else x


def as_parts(x: Array) -> Array:
    """The real and then the imaginary parts, along the last axis."""
    return jnp.concatenate([x.real, x.imag], axis=-1) if jnp.iscomplexobj(x) else x


def clip_size(x: Array, limit: ArrayLike) -> Array:
    """The nearest numbers whose modulus is at most `limit`."""
    if jnp.iscomplexobj(x):
        return jnp.where(jnp.abs(x) > limit, jnp.sign(x) * limit, x)
    return jnp.clip(x, -jnp.asarray(limit), limit)


def project(rows: Array, x: Array) -> Array:
    """The inner products of `rows`, conjugated, with the vector `x`."""
    return matmul(rows, x.conj()).conj()


def dot(a: Array, b: Array) -> Float[Array, ""]:
    """The real inner product of two vectors."""
    return matmul(a.conj(), b).real


def safe_sqrt(x: Array) -> Array:
    """The root where `x` is positive, and elsewhere 0 with a derivative of 0."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def safe_norm(x: Float[Array, "*batch m"]) -> Float[Array, "*batch"]:
    """The Euclidean norm over the last axis, with no overflow or underflow in the squares.

    Its derivatives at a zero vector are zero.
    """
    x = real_size(x)
    scale = constant_scale(jnp.max(jnp.abs(x), axis=-1, initial=0))
    total = jnp.sum(jnp.square(x * (1 / scale)[..., None]), axis=-1)
    zero = total == 0
    return jnp.where(zero, 0, scale * jnp.sqrt(jnp.where(zero, 1, total)))


def safe_divide(x: Float[Array, "..."], y: Float[Array, "..."]) -> Float[Array, "..."]:
    """`x / y` for positive `y`, without the `y**-2` that overflows in its usual derivative."""
    inverse = 1 / constant_scale(y)
    return (x * inverse) / (y * inverse)


def constant_scale(size: Array) -> Array:
    """A factor near `size` that has no derivative and a reciprocal in the normal range."""
    size = jax.lax.stop_gradient(size)
    tiny = jnp.finfo(size.dtype).tiny
    return jnp.where(size == 0, 1, jnp.clip(size, tiny, 1 / tiny))


def norm(x: Float[Array, " k"]) -> Float[Array, ""]:
    """The Euclidean norm of a vector of moderate size, where no derivative is needed."""
    return jnp.sqrt(dot(x, x))


def rounding(x: Array) -> float:
    """The relative size below which a result in the dtype of `x` counts as rounding error."""
    return 8 * float(jnp.finfo(x.dtype).eps)


def nan_unless(valid: Array, x: Array) -> Array:
    """`jnp.where(valid, x, nan)`, but with no NaN for `debug_nans` to find while all is valid."""
    poison = jnp.where(valid, 0, jnp.asarray(jnp.inf, x.dtype))
    return jnp.where(valid, x, poison - poison)


def indices(count: int) -> Array:
    """`jnp.arange`, in the 32 bits that supports and counters have under x64 too."""
    return jnp.arange(count, dtype=jnp.int32)


def pick(array: Array, index: Any) -> Array:
    """`array[index]`, where the padding of a support gives the first entry."""
    return array.at[index].get(mode="clip", wrap_negative_indices=False)


def get_slot(array: Array, slot: Array) -> Array:
    """`array[slot]`, or the nearest slot that exists."""
    return jax.lax.dynamic_index_in_dim(array, slot, keepdims=False, allow_negative_indices=False)


def set_slot(array: Array, slot: Array, value: Array) -> Array:
    """`array.at[slot].set(value)` for a slot that is known to be in range."""
    return jax.lax.dynamic_update_index_in_dim(array, value, slot, 0)


def dense_code(n_atoms: int, support: Array, values: Array) -> Array:
    """The code with these `values` on this `support`. Its padding is left out."""
    zeros = jnp.zeros_like(values, shape=n_atoms)
    return zeros.at[support].add(values, mode="drop", wrap_negative_indices=False)


def count_of(support: Array) -> Array:
    """How many slots hold an atom."""
    return jnp.sum(support >= 0, axis=-1, dtype=jnp.int32)


def as_shares(amounts: Array) -> Array:
    """`amounts` over their sum, or zeros."""
    return amounts / jnp.maximum(jnp.sum(amounts), jnp.finfo(amounts.dtype).tiny)


def all_finite(tree: Any) -> Array:
    """Whether no array of a pytree holds NaN or infinity."""
    return jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(tree)], bool).all()
