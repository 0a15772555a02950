"""Hard thresholding pursuit, which needs only products with the dictionary.

A round adds the atoms that correlate best with the error, fits, keeps the largest values, and fits
again. Rounds go on while the atoms that they swap in gain more than chance would. They begin at a
rough lasso, which may crowd similar atoms round the largest features. So if much is left to
explain, they begin again at a greedy code.
"""

import enum
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from itl_jax.batching.loops import any_row, choose, repeat, scan, varying_like
from itl_jax.convex.starts import (
    ROUGH,
    ROUGH_STEPS,
    Code,
    Columns,
    best_others,
    greedy_start,
    lasso_start,
)
from itl_jax.core.arithmetic import count_of, dense_code, indices, norm, pick, rounding, squares
from itl_jax.core.atoms import Atoms
from itl_jax.core.linear_algebra import conjugate_gradients
from itl_jax.core.method import Found, status_if
from itl_jax.core.problem import Row
from itl_jax.pursuit.span import exact_level
from itl_jax.solution import Status

# A row works on about this many times the arrays that a greedy loop has beside its atoms.
SPANS = 6
LASSO_STEPS = 60
# A round adds this share of the atoms, or up to this many if they are few.
_EXTRA, _FEW = 0.2, 16
_MOST_STEPS, _MOST_ROUNDS = 500, 50
# The greedy start is tried if further atoms promise this share of the squared error. It is taken if
# it leaves less than this share of the error, or down to half of that as L nears m.
_PROMISE, _CLEARLY_LESS = 0.2, 0.9


class _Phase(enum.IntEnum):
    """What a round does."""

    START = 0  # Fit the proposed support.
    SWAP = 1
    POLISH = 2  # Fit to full precision.
    SHRINK = 3  # Drop the smallest values, as far as `tol` or an exact fit allows.
    DONE = 4


class _State(NamedTuple):
    number: Int32[Array, ""]
    phase: Int32[Array, ""]
    code: Code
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

    def enough(code: Code) -> Array:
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
        def half(code: Code, second: Array) -> Code:
            due = (phase != _Phase.DONE) & (second | swapping)
            support, values = _largest(code, jnp.where(second, limit, len(slots)), size, spare)
            columns = Columns(atoms, support)
            error = row.signal - columns.fit(values)
            step, error = conjugate_gradients(
                columns.fit,
                columns.slope,
                1.0,
                error,
                max_steps=jnp.where(due, jnp.where(rough, ROUGH_STEPS, _MOST_STEPS), 0),
                accuracy=jnp.where(rough, ROUGH, 0).astype(size.dtype),
                floor=jnp.maximum(flat_slope(support, error), rounding(size) / 8 * size),
            )
            return Code(support, values + step, error)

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
            [phase == _Phase.DONE, searches, shrinks & (number < 2 * _MOST_ROUNDS)],
            [jnp.int32(x) for x in (_Phase.DONE, _Phase.SWAP, _Phase.SHRINK)],
            jnp.int32(_Phase.DONE),
        )
        code = choose(taken & (phase != _Phase.DONE), new, old)
        return _State(number + 1, following, code, allowance)

    def greedy(due: Array) -> Code:
        most = jnp.where(due, jnp.minimum(limit + extra, room), 0)
        return greedy_start(atoms, row, len(slots), most, lambda x: norm(x.error) <= enough(x))

    # The lasso's start, the greedy one and the polish share one loop, which compiles once.
    def attempt(best: Code, number: Array) -> Code:
        before = norm(best.error)
        promising = norm(best_others(atoms, best, sparsity)[0]) ** 2 > _PROMISE * before**2
        retries = (number == 1) & swaps & promising & (before > enough(best))
        varying = varying_like(size)
        code = lax.cond(any_row(retries), lambda: varying(greedy(retries)), lambda: varying(best))
        phase = jnp.where((number == 2) & last, jnp.int32(_Phase.POLISH), jnp.int32(_Phase.DONE))
        phase = jnp.where((number == 0) | retries, jnp.int32(_Phase.START), phase)
        state = _State(jnp.int32(0), phase, code, jnp.ones_like(size))
        new = repeat(lambda s: any_row(s.phase != _Phase.DONE), one_round, state, size).code
        crowding = limit.astype(size.dtype) / room.astype(size.dtype)
        margin = _CLEARLY_LESS * jnp.maximum(1 - crowding**2, 0.5)
        wins = norm(new.error) <= jnp.maximum(margin * before, enough(new))
        return choose((number != 1) | (retries & wins), new, best)

    first = lasso_start(atoms, row, start, len(slots), limit, lasso_steps)
    end = scan(attempt, first, indices(3), size)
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


def _grown(atoms: Atoms, code: Code, wanted: Array) -> Code:
    """With up to `wanted` atoms more, at a value of 0."""
    scores, best = best_others(atoms, code, len(code.support))
    free = code.support < 0
    rank = jnp.cumsum(free, dtype=jnp.int32) - 1
    enters = free & (rank < wanted) & (pick(scores, rank) > 0)
    return code._replace(support=jnp.where(enters, pick(best, rank), code.support))


def _largest(code: Code, count: Array, size: Array, spare: Array) -> tuple[Array, Array]:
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
