"""OMP on the correlations with the atoms, for a block of rows at once.

The rows lie along the last axis of every small array, where a CPU can vectorise over them.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from itl_jax.batching.loops import repeat
from itl_jax.batching.primitives import best_by_runs, subtract_terms
from itl_jax.core.arithmetic import get_slot, indices, pick, rounding, set_slot
from itl_jax.pursuit.selection import least_outside


class _State(NamedTuple):
    slot: Int32[Array, ""]
    busy: Bool[Array, " rows"]
    correlations: Float[Array, "rows atoms"]
    support: Int32[Array, "sparsity rows"]
    inverse_factor: Float[Array, "sparsity sparsity rows"]
    transposed: Float[Array, "sparsity sparsity rows"]
    coordinates: Float[Array, "sparsity rows"]
    explained: Float[Array, " rows"]
    outside: Float[Array, "rows atoms"] | None


def gram_steps(
    sparsity: int, orthogonal: bool, gram: Array, rows: tuple[Array, Array, Array, Array]
) -> tuple[Array, Array, Array]:
    """The support of each row, and the `inverse_factor` and `coordinates` of its `Span`.

    `rows` holds the correlations, the signal's norm, the squared norm of a fit that is enough, and
    the most atoms. If `orthogonal`, a correlation counts over the norm of its atom's part outside
    the span.
    """
    correlations, size, enough, limit = rows
    zeros = jnp.zeros((sparsity, len(size)), size.dtype)

    def step(state: _State) -> _State:
        slot = state.slot
        if state.outside is None:
            index, best = jax.vmap(partial(best_by_runs, absolute=True))(state.correlations)
        else:
            reductions = state.correlations**2 / jnp.maximum(state.outside, least_outside(size))
            index, best = jax.vmap(best_by_runs)(reductions)
            best = jnp.sqrt(best)
        busy = state.busy & (best > rounding(size) * size)
        products = pick(gram, (index[None], state.support))
        column_at, row_at = (partial(get_slot, x) for x in (state.transposed, state.inverse_factor))
        overlap = subtract_terms(zeros, -products[:, None], column_at, slot)
        # The floor keeps a doubtful row finite until the caller's check finds it.
        square = jnp.maximum(1 - jnp.sum(overlap**2, axis=0), rounding(size))
        inverse_norm = jnp.where(busy, lax.rsqrt(square), 0)
        here = zeros + (indices(sparsity)[:, None] == slot).astype(size.dtype)
        new_row = subtract_terms(here, overlap[:, None], row_at, slot) * inverse_norm[None]
        coordinate = jax.vmap(pick)(state.correlations, index) * inverse_norm
        support = set_slot(state.support, slot, jnp.where(busy, index, -1))
        explained = state.explained + coordinate**2
        correlations = subtract_terms(
            state.correlations,
            (new_row * coordinate[None])[..., None],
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
            busy=busy & (explained < enough) & (slot + 1 < limit),
            correlations=correlations,
            support=support,
            inverse_factor=set_slot(state.inverse_factor, slot, new_row),
            transposed=lax.dynamic_update_index_in_dim(state.transposed, new_row, slot, 1),
            coordinates=set_slot(state.coordinates, slot, coordinate),
            explained=explained,
            outside=outside,
        )

    def keep_going(state: _State) -> Array:
        return state.busy.any()

    empty, unused = jnp.broadcast_to(zeros, (sparsity, *zeros.shape)), jnp.int32(zeros - 1)
    outside = jnp.ones_like(correlations) if orthogonal else None
    start = _State(
        jnp.int32(0), enough > 0, correlations, unused, empty, empty, zeros, zeros[0], outside
    )
    end = repeat(keep_going, step, start, size)
    return end.support.T, jnp.moveaxis(end.inverse_factor, -1, 0), end.coordinates.T
