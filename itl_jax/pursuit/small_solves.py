"""Small matrix inverses made of array operations.

Batched LAPACK calls are slow at this size, and several of them at once can hang XLA on the CPU.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from itl_jax._arithmetic import indices
from itl_jax.pursuit.control import unrolled


def invert_positive(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """Inverts a Hermitian, positive semi-definite matrix by Gauss-Jordan sweeps.

    An unknown whose pivot is lost to rounding, such as a padding slot, gets a zero row and column.
    """
    slots = indices(len(matrix))
    floors = 4 * jnp.finfo(matrix.dtype).eps * jnp.diagonal(matrix).real

    def sweep(k: Array, table: Array) -> Array:
        row, here = table[k], slots == k
        usable = row[k].real > floors[k] + jnp.finfo(matrix.dtype).tiny
        reciprocal = jnp.where(usable, 1 / row[k].real, 0)
        row = jnp.where(here, -1, row)
        others = jnp.where(here[None] | here[:, None], 0, table)
        return others - jnp.outer(row.conj(), row * reciprocal)

    return -lax.fori_loop(0, len(matrix), sweep, matrix, unroll=unrolled())


def invert(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """Inverts any square matrix, with row pivoting. An unknown without a pivot gets a zero row."""
    size = len(matrix)
    slots = indices(size)

    def eliminate(k: Array, table: Array) -> Array:
        best = jnp.argmax(jnp.where(slots >= k, jnp.abs(table[:, k]), -1))
        row = table[best]
        row = jnp.where(jnp.abs(row[k]) > jnp.finfo(matrix.dtype).tiny, row / row[k], 0)
        table = jnp.where((slots == best.astype(slots.dtype))[:, None], table[k], table)
        return jnp.where((slots == k)[:, None], row, table - jnp.outer(table[:, k], row))

    table = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    return lax.fori_loop(0, size, eliminate, table, unroll=unrolled())[:, size:]
