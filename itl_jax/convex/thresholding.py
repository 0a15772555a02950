"""Hard thresholding pursuit, which needs only products with the dictionary.

A rough lasso proposes the support. A round then adds the atoms that correlate best with the
error, fits, keeps the largest values, and fits again. Rounds go on while the atoms that they swap
in gain more than chance would.
"""

import enum
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from itl_jax.batching.loops import any_row, choose, repeat, scan
from itl_jax.convex.lasso import lasso
from itl_jax.core.arithmetic import count_of, dense_code, indices, norm, pick, rounding, squares
from itl_jax.core.atoms import Atoms
from itl_jax.core.linear_algebra import conjugate_gradients
from itl_jax.core.method import Found, status_if
from itl_jax.core.problem import Row
from itl_jax.pursuit.selection import above_rounding, set_scores
from itl_jax.pursuit.span import exact_level
from itl_jax.solution import Status

# A row works on about this many times the arrays that a greedy loop has beside its atoms.
SPANS = 6
LASSO_STEPS = 60
# The lasso keeps this many times the atoms. A round adds this share, or up to this many if few.
_OVERSHOOT, _EXTRA, _FEW = 2, 0.2, 16
# A rough fit ends at this share of its gradient or after this many steps, and the last after these.
_ROUGH, _ROUGH_STEPS, _MOST_STEPS = 0.02, 15, 500
_MOST_ROUNDS = 50


class Columns(NamedTuple):
    """The atoms of a `support`, reached by products with the whole dictionary."""

    atoms: Atoms
    support: Int32[Array, " slots"]

    def fit(self, values: Array) -> Float[Array, " m"]:
        return self.atoms.combine(dense_code(self.atoms.n_atoms, self.support, values))

    def slope(self, error: Array) -> Float[Array, " slots"]:
        return jnp.where(self.support >= 0, pick(self.atoms.sweep(error), self.support), 0)


class _Phase(enum.IntEnum):
    """What a round does."""

    START = 0  # Fit the proposed support.
    SWAP = 1
    POLISH = 2  # Fit to full precision.
    SHRINK = 3  # Drop the smallest values, as far as `tol` or an exact fit allows.
    DONE = 4


class _Code(NamedTuple):
    """In order of size, and padded."""

    support: Int32[Array, " slots"]
    values: Float[Array, " slots"]
    error: Float[Array, " m"]


class _State(NamedTuple):
    number: Int32[Array, ""]
    phase: Int32[Array, ""]
    code: _Code
    # The share of the spare squared error that the next shrinking may spend.
    allowance: Float[Array, ""]


def threshold(
    atoms: Atoms,
    row: Row,
    start: tuple[Int32[Array, " sparsity"], Float[Array, " sparsity"]],
    lasso_steps: Array | int = LASSO_STEPS,
    *,
    swaps: Array | bool = True,
    last: Array | bool = True,
) -> Found:
    """The code that it finds from a `start`, which may be empty.

    Only the `last` fit of a solver is polished, and heeds `tol`.
    """
    sparsity = len(start[0])
    size, room = norm(row.signal), jnp.int32(row.n_observed())
    limit = jnp.minimum(row.most_atoms(sparsity), room)
    extra = min(max(int(_EXTRA * sparsity), min(sparsity, _FEW)), atoms.n_atoms - sparsity)
    slots = indices(sparsity + extra)

    def enough(code: _Code) -> Array:
        return jnp.maximum(
            jnp.where(last, row.params["tol"], 0) * size, exact_level(size, code.values)
        )

    def one_round(state: _State) -> _State:
        number, phase, old, allowance = state
        swapping, rough = phase == _Phase.SWAP, phase < _Phase.POLISH
        before, count = norm(old.error), count_of(old.support)
        spare = jnp.where(phase == _Phase.SHRINK, allowance * (enough(old) ** 2 - before**2), 0)
        wanted = jnp.where(swapping, jnp.minimum(limit + extra, room) - count, 0)

        # The first half grows and fits, and the second prunes and fits. They compile as one.
        def half(code: _Code, second: Array) -> _Code:
            due = (phase != _Phase.DONE) & (second | swapping)
            support, values = _largest(code, jnp.where(second, limit, len(slots)), size, spare)
            columns = Columns(atoms, support)
            error = row.signal - columns.fit(values)
            step, error = conjugate_gradients(
                columns.fit,
                columns.slope,
                1.0,
                error,
                max_steps=jnp.where(due, jnp.where(rough, _ROUGH_STEPS, _MOST_STEPS), 0),
                accuracy=jnp.where(rough, _ROUGH, 0).astype(size.dtype),
                floor=jnp.maximum(flat_slope(support, error), rounding(size) / 8 * size),
            )
            return _Code(support, values + step, error)

        new = scan(half, _grown(atoms, old, wanted), jnp.array([False, True]), size)
        after, met = norm(new.error), norm(new.error) <= enough(new)
        member = dense_code(atoms.n_atoms, old.support, jnp.ones_like(slots))
        swapped = jnp.sum((new.support >= 0) & (pick(member, new.support) == 0), dtype=size.dtype)
        noise = after**2 / jnp.maximum(room - limit, 1).astype(size.dtype)
        gains = before**2 - after**2 > jnp.maximum(swapped, 1) * math.log(atoms.n_atoms) * noise
        taken = jnp.where(swapping, gains | met, met | (phase != _Phase.SHRINK))
        searches = rough & taken & swaps & ~met & (number < _MOST_ROUNDS)
        allowance = jnp.where(taken | rough, allowance, allowance / 4)
        shrinks = (phase == _Phase.POLISH) & met
        shrinks |= (phase == _Phase.SHRINK) & (count_of(new.support) < count)
        following = jnp.select(
            [phase == _Phase.DONE, searches, rough & last, shrinks & (number < 2 * _MOST_ROUNDS)],
            [jnp.int32(x) for x in (_Phase.DONE, _Phase.SWAP, _Phase.POLISH, _Phase.SHRINK)],
            jnp.int32(_Phase.DONE),
        )
        code = choose(taken & (phase != _Phase.DONE), new, old)
        return _State(number + 1, following, code, allowance)

    first = _proposal(atoms, row, start, len(slots), limit, lasso_steps)
    state = _State(jnp.int32(0), jnp.int32(_Phase.START), first, jnp.ones_like(size))
    end = repeat(lambda s: any_row(s.phase != _Phase.DONE), one_round, state, size).code
    support, values = (x[:sparsity] for x in _largest(end, limit, 0 * size, 0 * size))
    slope = norm(Columns(atoms, support).slope(end.error))
    status = status_if(count_of(support) < sparsity, Status.NO_USEFUL_ATOM, Status.SPARSITY_REACHED)
    return Found(
        support,
        values,
        jnp.full(sparsity + 1, size),
        slope <= 2 * flat_slope(support, end.error) + exact_level(size, values),
        status_if(norm(end.error) <= enough(end), Status.TOLERANCE_REACHED, status),
    )


def flat_slope(support: Array, error: Array) -> Float[Array, ""]:
    """The gradient at which a fit has converged.

    The cosine between the error and a typical atom is then 2.5e-5, or 4e-11 in float64.
    """
    size = norm(error)
    return rounding(size) ** (2 / 3) / 4 * jnp.sqrt(count_of(support).astype(size.dtype)) * size


def _proposal(
    atoms: Atoms, row: Row, start: tuple[Array, Array], slots: int, limit: Array, steps: Array | int
) -> _Code:
    """The largest values of the lasso. A `start` that fits worse than nothing is not used."""
    code = dense_code(atoms.n_atoms, *start)
    fit = atoms.combine(code)
    helps = (norm(row.signal - fit) <= norm(row.signal)) | (steps == 0)
    warm = choose(helps, (code, fit), (jnp.zeros_like(code), jnp.zeros_like(fit)))
    wanted = limit.astype(atoms.lengths.dtype)
    count = jnp.minimum(_OVERSHOOT * wanted, (wanted + row.n_observed()) / 2)
    code = lasso(atoms.combine, atoms.sweep, row.signal, warm, count, jnp.int32(steps))
    sizes, support = lax.top_k(jnp.abs(code), slots)
    return _Code(jnp.where(sizes > 0, support, -1), pick(code, support), row.signal)


def _grown(atoms: Atoms, code: _Code, wanted: Array) -> _Code:
    """With up to `wanted` atoms more, at a value of 0."""
    scores = above_rounding(atoms.sweep(code.error), norm(code.error))
    scores, best = lax.top_k(set_scores(scores, code.support, 0), len(code.support))
    free = code.support < 0
    rank = jnp.cumsum(free, dtype=jnp.int32) - 1
    enters = free & (rank < wanted) & (pick(scores, rank) > 0)
    return code._replace(support=jnp.where(enters, pick(best, rank), code.support))


def _largest(code: _Code, count: Array, size: Array, spare: Array) -> tuple[Array, Array]:
    """The support and the values of the `count` largest, in order.

    If that prunes, so go the values that are lost in rounding a signal of this `size`, and the
    smallest whose squares add up to `spare`.
    """
    used, slots = code.support >= 0, len(code.support)
    sizes, order = lax.top_k(jnp.where(used, squares(code.values), -1), slots)
    tail = lax.cumsum(jnp.maximum(sizes, 0), reverse=True)
    needed = (sizes > (rounding(size) / 2 * size) ** 2) & (tail > spare)
    kept: Bool[Array, " slots"] = (
        (sizes >= 0) & (indices(slots) < count) & (needed | (count >= slots))
    )
    return jnp.where(kept, code.support[order], -1), jnp.where(kept, code.values[order], 0)
