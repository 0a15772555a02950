"""OMP on the correlations with the atoms, for a block of rows at once.

The rows lie along the last axis of every small array, where a CPU can vectorise over them.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from itl_jax._arithmetic import indices, rounding
from itl_jax._platform import on_cpu
from itl_jax.pursuit.atoms import pick
from itl_jax.pursuit.control import repeat
from itl_jax.pursuit.least_squares import set_slot
from itl_jax.pursuit.loop import steps_per_test
from itl_jax.pursuit.selection import best_index, least_outside
from itl_jax.pursuit.short_sums import get_slot, less_terms

_FEW_ATOMS, _SHORTEST_RUN = 256, 16


class _State(NamedTuple):
    slot: Int32[Array, ""]
    busy: Bool[Array, " rows"]
    correlations: Float[Array, "rows atoms"]
    support: Int32[Array, "sparsity rows"]
    mixing: Float[Array, "sparsity sparsity rows"]
    transposed: Float[Array, "sparsity sparsity rows"]
    coordinates: Float[Array, "sparsity rows"]
    explained: Float[Array, " rows"]
    outside: Float[Array, "rows atoms"] | None


def gram_steps(
    sparsity: int, orthogonal: bool, gram: Array, rows: tuple[Array, Array, Array]
) -> tuple[Array, Array, Array]:
    """The support of each row, and the `mixing` and `coordinates` of its `Span`.

    `rows` holds the correlations, the signal's norm, and the squared norm of a fit that is enough.
    If `orthogonal`, a correlation counts over the norm of its atom's part outside the span.
    """
    correlations, size, enough = rows
    zeros = jnp.zeros((sparsity, len(size)), size.dtype)

    def step(state: _State) -> _State:
        slot = state.slot
        if state.outside is None:
            index, best = jax.vmap(_largest_size)(state.correlations)
        else:
            gains = state.correlations**2 / jnp.maximum(state.outside, least_outside(size))
            index, best = jax.vmap(partial(_largest_size, signed=False))(gains)
            best = jnp.sqrt(best)
        busy = state.busy & (best > rounding(size) * size)
        products = pick(gram, (index[None], state.support))
        overlap = less_terms(
            zeros, -products[:, None], lambda j: get_slot(state.transposed, j), slot
        )
        # The floor keeps a doubtful row finite until the caller's check finds it.
        square = jnp.maximum(1 - jnp.sum(overlap**2, axis=0), rounding(size))
        factor = jnp.where(busy, lax.rsqrt(square), 0)
        here = zeros + (indices(sparsity)[:, None] == slot).astype(size.dtype)
        mixture = (
            less_terms(here, overlap[:, None], lambda j: get_slot(state.mixing, j), slot)
            * factor[None]
        )
        coordinate = jax.vmap(pick)(state.correlations, index) * factor
        support = set_slot(state.support, slot, jnp.where(busy, index, -1))
        explained = state.explained + coordinate**2
        correlations = less_terms(
            state.correlations,
            (mixture * coordinate[None])[..., None],
            lambda j: pick(gram, get_slot(support, j)),
            # No selection follows the last atom.
            jnp.where(slot + 1 < sparsity, slot + 1, 0),
        )
        outside = state.outside
        if outside is not None:
            # No correlation is larger than the coordinate, so this quotient loses no digits.
            inverse = jnp.where(busy, 1 / coordinate, 0)[:, None]
            outside -= ((state.correlations - correlations) * inverse) ** 2
        return _State(
            slot=slot + 1,
            busy=busy & (explained < enough),
            correlations=correlations,
            support=support,
            mixing=set_slot(state.mixing, slot, mixture),
            transposed=lax.dynamic_update_index_in_dim(state.transposed, mixture, slot, 1),
            coordinates=set_slot(state.coordinates, slot, coordinate),
            explained=explained,
            outside=outside,
        )

    def keep_going(state: _State) -> Array:
        return (state.slot < sparsity) & state.busy.any()

    empty, unused = (
        jnp.broadcast_to(zeros, (sparsity, *zeros.shape)),
        jnp.full(zeros.shape, -1, "i"),
    )
    outside = jnp.ones_like(correlations) if orthogonal else None
    start = _State(
        jnp.int32(0), enough > 0, correlations, unused, empty, empty, zeros, zeros[0], outside
    )
    end = repeat(keep_going, step, start, size, steps_per_test(sparsity))
    return end.support.T, jnp.moveaxis(end.mixing, -1, 0), end.coordinates.T


def _largest_size(correlations: Array, signed: bool = True) -> tuple[Array, Array]:
    """`best_index` of the sizes. Among many atoms, a CPU finds the best run of them first."""
    n_atoms = len(correlations)
    run = max(size for size in range(1, 2 * math.isqrt(n_atoms)) if n_atoms % size == 0)
    if not on_cpu() or n_atoms <= _FEW_ATOMS or run < _SHORTEST_RUN:
        return best_index(jnp.abs(correlations) if signed else correlations)
    runs = correlations.reshape(-1, run)
    # Unlike the largest size, these two need no array of sizes.
    sizes = jnp.maximum(runs.max(axis=1), -runs.min(axis=1)) if signed else runs.max(axis=1)
    first, best = best_index(sizes)
    return first * run + best_index(jnp.abs(pick(runs, first)))[0], best
