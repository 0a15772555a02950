"""The Gram recursion written out step by step, so that step k touches k rows and no padding."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from itl_jax._arithmetic import rounding
from itl_jax.pursuit.selection import best_index

# The program grows with the square of the steps, and so does the time to compile it.
MOST_STEPS = 12


def unrolled_steps(
    gram: Array, correlations: Array, size: Array, sparsity: int, enough: Callable[[Array], Array]
) -> tuple[Array, Array, Array]:
    """The support, and the `mixing` and `coordinates` of its `Span`.

    `enough(explained)` ends the search, given the squared norm of the fit.
    """
    slots = jnp.arange(sparsity)
    basis: list[Array] = []
    mixing: list[Array] = []
    support, coordinates = [], []
    explained, busy = 0 * size, size > 0
    for slot in range(sparsity):
        index, best = best_index(jnp.abs(correlations))
        busy &= (best > rounding(size) * size) & ~enough(explained)
        overlaps = [_pick(vector, index) for vector in basis]
        # The floor keeps a doubtful row finite until the caller's check finds it.
        square = jnp.maximum(_less(1 + 0 * size, overlaps, overlaps), rounding(size))
        factor = jnp.where(busy, lax.rsqrt(square), 0)
        coordinate = _pick(correlations, index) * factor
        support.append(jnp.where(busy, index, -1))
        coordinates.append(coordinate)
        mixing.append(_less((slots == slot).astype(size.dtype), overlaps, mixing) * factor)
        basis.append(_less(_pick(gram, index), overlaps, basis) * factor)
        correlations -= coordinate * basis[-1]
        explained += coordinate**2
    return jnp.stack(support), jnp.stack(mixing), jnp.stack(coordinates)


def _pick(array: Array, index: Array) -> Array:
    return array.at[index].get(mode="clip", wrap_negative_indices=False)


def _less(start: Array, factors: list[Array], terms: list[Array]) -> Array:
    return functools.reduce(jnp.subtract, map(jnp.multiply, factors, terms), start)
