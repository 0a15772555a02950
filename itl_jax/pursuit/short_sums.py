"""Sums over the slots of a support that skip the slots which are still empty."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from itl_jax._arithmetic import indices
from itl_jax._platform import on_cpu
from itl_jax.pursuit.control import repeat

# A CPU adds so many rows in one pass. More would not fit its registers.
_MOST_TERMS = 8


def less_terms(
    start: Array, factors: Array, row_at: Callable[[Array], Array], count: Array | int
) -> Array:
    """`start` less the sum of `factors[j] * row_at(j)`, where the factors from `count` on are 0.

    `count` must be the same for a whole block. `row_at` may be asked for a slot past the last.
    """
    slots = len(factors)
    if not on_cpu():
        return start - jnp.sum(jax.vmap(lambda j: factors[j] * row_at(j))(indices(slots)), 0)
    passes = max(-(-slots // _MOST_TERMS), 2)
    terms = -(-slots // passes)
    factors = jnp.pad(factors, [(0, passes * terms - slots)] + [(0, 0)] * (factors.ndim - 1))
    term = jax.jit(lambda j: get_slot(factors, j) * row_at(j))

    def one_pass(state: tuple[Array, Array]) -> tuple[Array, Array]:
        first, rest = state
        total = functools.reduce(jnp.add, (term(first + j) for j in range(terms)))
        return first + terms, rest - total

    return repeat(lambda state: state[0] < count, one_pass, (jnp.int32(0), start), factors)[1]


def get_slot(array: Array, slot: Array) -> Array:
    """`array[slot]`, or the nearest slot that exists."""
    return lax.dynamic_index_in_dim(array, slot, keepdims=False, allow_negative_indices=False)
