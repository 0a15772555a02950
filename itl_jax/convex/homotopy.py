"""Following a real lasso's path from one knot to the next (Osborne, Presnell and Turlach, 2000).

Between two knots the support is fixed, and the code is linear in the raise t of the penalty. The
steps do not grow in number with the likeness of the atoms, as proximal steps do.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from itl_jax.batching.loops import any_row, choose, repeat
from itl_jax.batching.primitives import best_index
from itl_jax.convex.penalty import Penalty
from itl_jax.core.arithmetic import count_of, dense_code, indices, matmul, pick, rounding
from itl_jax.core.atoms import Atoms
from itl_jax.pursuit import span as spans
from itl_jax.pursuit.selection import set_scores

_KNOTS_PER_ATOM = 50


class _State(NamedTuple):
    n_knots: Int32[Array, ""]
    raised: Float[Array, ""]
    support: Int32[Array, " slots"]
    signs: Float[Array, " slots"]
    span: spans.Span
    in_span: Bool[Array, " atoms"]
    done: Bool[Array, ""]


def follow_path(
    atoms: Atoms, signal: Array, penalty: Penalty, slots: int
) -> tuple[Float[Array, " atoms"], Float[Array, ""]]:
    """The code and its t, where t reaches 0 or an atom finds no slot. It ignores any ridge."""
    far = jnp.finfo(signal.dtype).max ** 0.5

    def shrinkage(state: _State) -> tuple[Array, Array]:
        """What the penalty takes from the span's coordinates at t = 0, and for each unit of t."""
        fixed, slope = (
            state.signs * pick(x, state.support) for x in (penalty.prices, penalty.rise)
        )
        return matmul(state.span.inverse_factor, fixed), matmul(state.span.inverse_factor, slope)

    def knot(old: _State) -> _State:
        span, (fixed, slope) = old.span, shrinkage(old)
        pull = atoms.sweep(span.residual + matmul(fixed, span.basis))
        signs = jnp.ones_like(pull) if penalty.positive else jnp.sign(pull)
        closing = penalty.rise - signs * atoms.sweep(matmul(slope, span.basis))
        excess = signs * pull - penalty.prices
        entries = jnp.where(closing > rounding(pull) * penalty.rise, excess / closing, 0)
        entries = jnp.where(penalty.rise > 0, entries, far * jnp.sign(excess))
        atom, enters_at = best_index(set_scores(jnp.where(old.in_span, 0, entries), old.support, 0))
        values, fall = (matmul(x, span.inverse_factor) for x in (span.coordinates - fixed, slope))
        slot, leaves_at = best_index(jnp.where(old.signs * fall < 0, values / fall, 0))
        raised = jnp.clip(jnp.maximum(enters_at, leaves_at), 0, old.raised)
        count, leaves = count_of(old.support), leaves_at > enters_at
        new, here = spans.split_atom(span, atoms.gather(atom)), indices(slots) == count
        more = old._replace(
            support=jnp.where(here, atom, old.support),
            signs=jnp.where(here, signs[atom] * jnp.sign(penalty.rise[atom]), old.signs),
            span=spans.extend(span, count, new),
        )
        fewer = old._replace(
            support=spans.close_gap(old.support, slot, -1),
            signs=spans.close_gap(old.signs, slot),
            span=spans.remove(span, slot)[0],
            in_span=jnp.zeros_like(old.in_span),
        )
        barred = old._replace(in_span=old.in_span | (indices(len(pull)) == atom))
        done = old.done | (raised == 0) | (~leaves & (count == slots))
        moved = choose(leaves, fewer, choose(new.inverse_norm > 0, more, barred))
        raised = jnp.where(old.done, old.raised, raised)
        return choose(done, old, moved)._replace(n_knots=old.n_knots + 1, raised=raised, done=done)

    def keep_going(state: _State) -> Array:
        return any_row(~state.done) & (state.n_knots < _KNOTS_PER_ATOM * slots)

    span, nowhere = spans.empty_span(signal, slots), jnp.zeros(atoms.n_atoms, bool)
    empty = (jnp.full(slots, -1, jnp.int32), span.coordinates, span, nowhere, jnp.bool(False))
    end = repeat(
        keep_going, knot, _State(jnp.int32(0), jnp.full_like(signal[0], far), *empty), signal
    )
    # Free atoms alone may have filled the slots.
    raised, (fixed, slope) = jnp.where(end.raised < far, end.raised, 0), shrinkage(end)
    values = matmul(end.span.coordinates - fixed - raised * slope, end.span.inverse_factor)
    return dense_code(atoms.n_atoms, end.support, values), raised
