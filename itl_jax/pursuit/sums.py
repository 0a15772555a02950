"""Subtracting a few scaled rows from a vector, which a CPU does fastest if written out."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from itl_jax._arithmetic import get_slot, indices, matmul
from itl_jax.pursuit.control import device, repeat, scan, unrolled

# The most rows that are written out as one pass, and as one pass of a loop.
_MOST_ROWS, _MOST_TERMS = 32, 8


def subtract_rows(
    vector: Float[Array, " m"], factors: Float[Array, " k"], rows: Float[Array, "k m"]
) -> Float[Array, " m"]:
    """`vector - factors @ rows`."""
    if device().is_accelerator or len(rows) > _MOST_ROWS:
        return vector - matmul(factors, rows)
    return vector - functools.reduce(jnp.add, (factors[i] * rows[i] for i in range(len(rows))))


def subtract_terms(
    start: Array, factors: Array, row_at: Callable[[Array], Array], count: Array | int
) -> Array:
    """`subtract_rows` for rows that are fetched one by one, with factors of 0 from `count` on.

    `count` must be the same for a whole block. `row_at` may be asked for a slot past the last.
    """
    slots = len(factors)
    term = jax.jit(lambda factors, j: get_slot(factors, j) * row_at(j))
    if device().is_accelerator:  # Skipping the zeros would cost more in tests.
        slot_by_slot = (start, indices(slots), factors, unrolled())
        return scan(lambda rest, j: rest - term(factors, j), *slot_by_slot)
    passes = max(-(-slots // _MOST_TERMS), 2)
    terms = -(-slots // passes)
    factors = jnp.pad(factors, [(0, passes * terms - slots)] + [(0, 0)] * (factors.ndim - 1))

    def one_pass(state: tuple[Array, Array]) -> tuple[Array, Array]:
        first, rest = state
        total = functools.reduce(jnp.add, (term(factors, first + j) for j in range(terms)))
        return first + terms, rest - total

    return repeat(lambda state: state[0] < count, one_pass, (jnp.int32(0), start), factors)[1]
