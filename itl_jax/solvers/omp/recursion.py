"""OMP on the correlations with the atoms, for a block of rows at once.

The rows lie along the last axis of every small array, where a CPU can vectorise over them.
"""

import math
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
from itl_jax.pursuit.selection import best_index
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


def gram_steps(
    sparsity: int, gram: Array, rows: tuple[Array, Array, Array]
) -> tuple[Array, Array, Array]:
    """The support of each row, and the `mixing` and `coordinates` of its `Span`.

    `rows` holds the correlations, the signal's norm, and the squared norm of a fit that is enough.
    """
    correlations, size, enough = rows
    zeros = jnp.zeros((sparsity, len(size)), size.dtype)

    def step(state: _State) -> _State:
        slot = state.slot
        index, best = jax.vmap(_largest_size)(state.correlations)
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
        return _State(
            slot=slot + 1,
            busy=busy & (explained < enough),
            correlations=less_terms(
                state.correlations,
                (mixture * coordinate[None])[..., None],
                lambda j: pick(gram, get_slot(support, j)),
                # No selection follows the last atom.
                jnp.where(slot + 1 < sparsity, slot + 1, 0),
            ),
            support=support,
            mixing=set_slot(state.mixing, slot, mixture),
            transposed=lax.dynamic_update_index_in_dim(state.transposed, mixture, slot, 1),
            coordinates=set_slot(state.coordinates, slot, coordinate),
            explained=explained,
        )

    def keep_going(state: _State) -> Array:
        return (state.slot < sparsity) & state.busy.any()

    empty, unused = (
        jnp.broadcast_to(zeros, (sparsity, *zeros.shape)),
        jnp.full(zeros.shape, -1, "i"),
    )
    start = _State(jnp.int32(0), enough > 0, correlations, unused, empty, empty, zeros, zeros[0])
    end = repeat(keep_going, step, start, size, steps_per_test(sparsity))
    return end.support.T, jnp.moveaxis(end.mixing, -1, 0), end.coordinates.T


def _largest_size(correlations: Array) -> tuple[Array, Array]:
    """`best_index` of the sizes. Among many atoms, a CPU finds the best run of them first."""
    n_atoms = len(correlations)
    run = max(size for size in range(1, 2 * math.isqrt(n_atoms)) if n_atoms % size == 0)
    if not on_cpu() or n_atoms <= _FEW_ATOMS or run < _SHORTEST_RUN:
        return best_index(jnp.abs(correlations))
    runs = correlations.reshape(-1, run)
    # Unlike the largest size, these two need no array of sizes.
    first, best = best_index(jnp.maximum(runs.max(axis=1), -runs.min(axis=1)))
    return first * run + best_index(jnp.abs(pick(runs, first)))[0], best
