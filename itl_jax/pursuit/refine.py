"""Growing a support to twice its size and pruning it back, which undoes early greedy mistakes.

Among similar atoms the first pick is often one that lies between two true ones. Once those have
joined too it is redundant, and backward elimination removes it.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int32

from itl_jax.batching.loops import any_row, repeat
from itl_jax.batching.primitives import switch, unrolled
from itl_jax.core.arithmetic import indices, matmul, norm, squares
from itl_jax.core.atoms import Atoms
from itl_jax.core.problem import Row
from itl_jax.pursuit.joint import group_sum
from itl_jax.pursuit.pursue import pursue
from itl_jax.pursuit.selection import Selector, Step, largest_reduction, set_scores
from itl_jax.pursuit.span import Span, exact_level

_MOST_ROUNDS = 3


def refined_support(
    atoms: Atoms,
    row: Row,
    support: Int32[Array, " sparsity"],
    least_gain: Any = 0.0,
    rounds: Any = _MOST_ROUNDS,
) -> Int32[Array, " sparsity"]:
    """A support that fits no worse, with its most important atom first. It may start empty.

    A round counts if it lowers the squared error by the share `least_gain`, and is then followed by
    another. The most `rounds` may be traced.
    """
    sparsity = len(support)
    slots, limit = min(2 * sparsity, len(row.signal), atoms.n_atoms), row.most_atoms(sparsity)
    within, twice = indices(slots) < limit, jnp.minimum(2 * limit, slots)

    def first(support: Array) -> Array:
        return jnp.where(within, support, -1)[:sparsity]

    def one_round(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, support, falling = state
        selector = ols_from(atoms, row, support)
        grown, span = pursue(atoms, row, slots, selector, limit=twice, stops=False)
        order, coordinates, factor = _eliminate(row, grown.support, span)
        kept, values = grown.support[order], matmul(jnp.where(within, coordinates, 0), factor)
        after = norm(jnp.concatenate([span.residual, jnp.where(within, 0, coordinates)]))
        exact = exact_level(norm(row.signal), values * jnp.sqrt(span.square_norms))
        errors = jnp.stack([grown.residual_norms[limit], after, exact])
        before, after, rounding = jnp.sqrt(_pooled(row, errors**2))
        # An equal fit is taken too: its order puts any redundant atom last.
        wanted = (1 - least_gain) ** 0.5 * before
        taken = falling & (after <= wanted + rounding)
        if row.options.positive:
            taken &= ((kept < 0) | ~within | (values[order] > 0)).all()
        else:
            support = jnp.where(falling, first(grown.support), support)
        falling = taken & (after + rounding < wanted)
        return count + 1, jnp.where(taken, first(kept), support), falling

    start = (jnp.int32(0), support, jnp.bool(True))
    return repeat(lambda s: (s[0] < rounds) & any_row(s[2]), one_round, start, row.signal)[1]


def ols_from(atoms: Atoms, row: Row, support: Int32[Array, " k"], whole: Any = False) -> Selector:
    """Takes the atoms of `support` in their order if they help, and then the largest reductions.

    If the support is `whole`, which may be traced, it takes only those and saves the sweeps. A
    positive code always needs them, since its atoms may leave.
    """
    selector = largest_reduction(atoms, row)
    # A group votes with these ranks, so spare slots must not raise them.
    ranks = row.most_atoms(len(support)) - indices(len(support))
    priority = set_scores(0 * atoms.lengths, support, 1 + ranks.astype(atoms.lengths.dtype))

    def search(step: Step, memory: Any) -> tuple[Array, Any]:
        scores, memory = selector.score(step, memory)
        return jnp.where(scores * priority > 0, priority * jnp.max(scores), scores), memory

    def score(step: Step, memory: Any) -> tuple[Array, Any]:
        branches: list[Any] = [partial(search, step), lambda memory: (priority, memory)]
        return switch(jnp.int32(whole), branches, memory)

    return selector._replace(score=search if whole is False or row.options.positive else score)


def _eliminate(row: Row, support: Array, span: Span) -> tuple[Array, Array, Array]:
    """Backward elimination. It gives the slots from the last to go to the first.

    With them come the `coordinates` and the `inverse_factor` that the span has in this order.
    """
    slots = indices(len(support))

    def remove_cheapest(state: tuple[Array, Array], _: None) -> tuple[Any, Any]:
        factor, left = state
        # Without atom i the squared error rises by xᵢ² / (G⁻¹)ᵢᵢ.
        diagonal = jnp.sum(squares(factor), axis=0)
        inverse = jnp.where(diagonal > 0, 1 / diagonal, 0)
        costs = _pooled(row, squares(matmul(span.coordinates, factor)) * inverse)
        slot = jnp.argmin(jnp.where(left, jnp.where(support < 0, -1, costs), jnp.inf))
        slot = slot.astype(jnp.int32)
        # In coordinates, this is the direction that is orthogonal to all other atoms.
        lost = factor[:, slot] * jnp.sqrt(inverse[slot])
        removed = matmul(lost.conj(), factor)
        state = (factor - jnp.outer(lost, removed), left & (slots != slot))
        return state, (slot, matmul(span.coordinates, lost), removed)

    # All slots are left. Made from `support`, the flags vary as it does inside `shard_map`.
    start = (span.inverse_factor, support > -2)
    return lax.scan(remove_cheapest, start, length=len(support), reverse=True, unroll=unrolled())[1]


def _pooled(row: Row, square: Array) -> Array:
    return group_sum(row, row.share**2 * square) if row.options.joint else square
