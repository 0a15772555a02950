"""The two supports from which hard thresholding starts: a lasso's, and a greedy one."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32

from itl_jax.batching.loops import any_row, choose, repeat
from itl_jax.convex.likeness import is_distinct, sketch
from itl_jax.convex.penalty import Penalty
from itl_jax.convex.proximal import Iterate, at_rest, moving
from itl_jax.core.arithmetic import count_of, dense_code, norm, pick
from itl_jax.core.atoms import Atoms
from itl_jax.core.linear_algebra import conjugate_gradients
from itl_jax.core.problem import Row
from itl_jax.pursuit.selection import above_rounding, set_scores

# A rough fit ends at this share of its gradient, or after this many steps.
ROUGH, ROUGH_STEPS = 0.02, 15
# The lasso keeps this many times the atoms. Its price follows this power of their excess.
_OVERSHOOT, _GAIN, _MOST_CHANGE = 2, 0.2, 1.4
# A greedy round takes atoms down to this share of the best score, from among so many.
_WEAK, _MOST_CANDIDATES = 0.6, 2048


class Code(NamedTuple):
    """A sparse code and what it leaves. The support is padded."""

    support: Int32[Array, " slots"]
    values: Float[Array, " slots"]
    error: Float[Array, " m"]


class Columns(NamedTuple):
    """The atoms of a `support`, reached by products with the whole dictionary."""

    atoms: Atoms
    support: Int32[Array, " slots"]

    def fit(self, values: Array) -> Float[Array, " m"]:
        return self.atoms.combine(dense_code(self.atoms.n_atoms, self.support, values))

    def slope(self, error: Array) -> Float[Array, " slots"]:
        return jnp.where(self.support >= 0, pick(self.atoms.sweep(error), self.support), 0)


def best_others(atoms: Atoms, code: Code, count: int) -> tuple[Array, Array]:
    """The highest correlations with the error outside the support, and their atoms."""
    scores = above_rounding(atoms.sweep(code.error), norm(code.error))
    scores, best = lax.top_k(set_scores(scores, code.support, 0), count)
    return scores, best


def lasso_start(
    atoms: Atoms, row: Row, start: tuple[Array, Array], slots: int, limit: Array, steps: Array | int
) -> Code:
    """The largest values of a rough lasso. A `start` that fits worse than nothing is not used."""
    code = dense_code(atoms.n_atoms, *start)
    fit = atoms.combine(code)
    helps = (norm(row.signal - fit) <= norm(row.signal)) | (steps == 0)
    code, fit = choose(helps, (code, fit), (jnp.zeros_like(code), jnp.zeros_like(fit)))
    wanted = limit.astype(atoms.lengths.dtype)
    wanted = jnp.minimum(_OVERSHOOT * wanted, (wanted + row.n_observed()) / 2)

    def one_step(state: tuple[Array, Iterate, Array]) -> tuple[Array, Iterate, Array]:
        new = moving(atoms, row.signal, Penalty(state[2]), None, state[1])
        excess = (1 + jnp.sum(new.code != 0, dtype=wanted.dtype)) / (1 + wanted)
        return state[0] + 1, new, state[2] * jnp.clip(excess**_GAIN, 1 / _MOST_CHANGE, _MOST_CHANGE)

    sizes = jnp.abs(code + atoms.sweep(row.signal - fit))
    sizes = lax.top_k(sizes, min(_OVERSHOOT * slots, atoms.n_atoms))[0]
    first = (jnp.int32(0), at_rest(code, fit), pick(sizes, wanted.astype(jnp.int32)))
    code = repeat(lambda state: state[0] < steps, one_step, first, row.signal)[1].code
    sizes, support = lax.top_k(jnp.abs(code), slots)
    return Code(jnp.where(sizes > 0, support, -1), pick(code, support), row.signal)


def greedy_start(
    atoms: Atoms, row: Row, slots: int, limit: Array, is_enough: Callable[[Code], Array]
) -> Code:
    """Stagewise weak OMP (Blumensath and Davies, 2009), with no two atoms of a round alike.

    Among local atoms that is much as OMP, since features that lie apart leave each other alone.
    """
    marks = sketch(atoms, row)[0]

    def one_round(state: tuple[Code, Array]) -> tuple[Code, Array]:
        old, busy = state
        scores, best = best_others(atoms, old, min(4 * slots, _MOST_CANDIDATES, atoms.n_atoms))
        taken = busy & (scores > _WEAK * scores[0]) & is_distinct(marks, best)
        places = count_of(old.support) + jnp.cumsum(taken, dtype=jnp.int32) - 1
        places = jnp.where(taken & (places < limit), places, slots)
        columns = Columns(atoms, old.support.at[places].set(best, mode="drop"))
        step, error = conjugate_gradients(
            columns.fit,
            columns.slope,
            1.0,
            old.error,
            max_steps=ROUGH_STEPS,
            accuracy=ROUGH,
            due=busy,
        )
        new = Code(columns.support, old.values + step, error)
        return new, taken[0] & (count_of(new.support) < limit) & ~is_enough(new)

    empty = Code(jnp.full(slots, -1, jnp.int32), jnp.zeros(slots, row.signal.dtype), row.signal)
    return repeat(lambda state: any_row(state[1]), one_round, (empty, limit > 0), row.signal)[0]
