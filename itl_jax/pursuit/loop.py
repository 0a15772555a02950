"""The one greedy loop (Algorithm 2): select an atom, refit, and stop when that is enough."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from itl_jax._arithmetic import count_of, indices, matmul, norm
from itl_jax._platform import on_cpu
from itl_jax.pursuit.atoms import Atoms, gather
from itl_jax.pursuit.control import any_row, choose, repeat
from itl_jax.pursuit.least_squares import (
    Direction,
    Span,
    coefficients,
    empty_span,
    extend,
    is_exact,
    set_slot,
    split_atom,
)
from itl_jax.pursuit.method import Found
from itl_jax.pursuit.row import Row
from itl_jax.pursuit.selection import Selector, best_index, set_scores
from itl_jax.pursuit.stopping import best_count, effective_entries, merit
from itl_jax.solution import Status

# An accelerator selects up to so many atoms between two tests of whether all rows have finished.
_MOST_STEPS_PER_TEST = 16


class Fit(NamedTuple):
    """What a refit tells the loop.

    Attributes:
        target: the residual that the next atom is selected on.
        error_norm: the unweighted norm of the error.
        close_enough: whether the error meets `tol`, or is exact to rounding.
        memory: anything that the refit wants back at the next step.
    """

    target: Float[Array, " m"]
    error_norm: Float[Array, ""]
    close_enough: Bool[Array, ""]
    memory: Any = None


# Takes the span with its new atom, the refit's memory, and the number of atoms, which is 0 for a
# row that has finished.
Refit = Callable[[Span, Any, Int32[Array, ""]], Fit]


class _State(NamedTuple):
    slot: Int32[Array, ""]
    support: Int32[Array, " sparsity"]
    span: Span
    target: Float[Array, " m"]
    memory: Any
    seen: Any
    norms: Float[Array, " sparsity+1"]
    status: Int32[Array, ""]
    merits: Float[Array, " sparsity"] | None
    refused: Bool[Array, " atoms"] | None = None


class Space(NamedTuple):
    """Where the loop does its Gram-Schmidt.

    Attributes:
        start: the signal.
        size: its norm.
        split: what the atom with this index, or nothing for -1, would add to a span.
        n_atoms: how many there are to choose from.
        entries: how many entries count, if the loop is to keep only atoms that beat the noise.
    """

    start: Float[Array, " k"]
    size: Float[Array, ""]
    split: Callable[[Span, Int32[Array, ""]], Direction]
    n_atoms: int
    entries: Float[Array, ""] | None = None


def signal_space(atoms: Atoms, row: Row, gain: Float[Array, " m"] | float = 1.0) -> Space:
    """The usual space. `gain` multiplies the entries, which makes the problem a weighted one."""
    start = gain * row.signal
    entries = effective_entries(row.observed(gain**2 * jnp.ones_like(start))) if row.auto else None

    def split(span: Span, index: Array) -> Direction:
        return split_atom(span, gain * gather(atoms, row, index))

    return Space(start, norm(start), split, len(atoms.lengths), entries)


def least_squares_refit(space: Space, tol: Float[Array, ""]) -> Refit:
    """OMP's refit, which the span has done already."""

    def refit(span: Span, memory: None, count: Array) -> Fit:
        left = norm(span.residual)
        return Fit(span.residual, left, (left <= tol * space.size) | is_exact(span, space.size))

    return refit


def greedy(
    space: Space,
    sparsity: int,
    tol: Float[Array, ""],
    selector: Selector,
    refit: Refit | None = None,
    memory: Any = None,
    *,
    limit: Int32[Array, ""] | None = None,
) -> tuple[Found, Span]:
    """Selects up to `sparsity` atoms. The values that it finds are those of least squares.

    `refit` is least squares by default, and `memory` starts its memory. `limit` is a traced bound
    on the atoms, below `sparsity`.
    """
    refit = refit or least_squares_refit(space, tol)
    steps = sparsity if limit is None else limit

    def is_busy(state: _State) -> Array:
        return state.status == Status.SPARSITY_REACHED

    def keep_going(state: _State) -> Array:
        return (state.slot < steps) & any_row(is_busy(state))

    def step(state: _State) -> _State:
        scores, seen = selector.score(state.target, state.span, state.slot, state.seen)
        scores = set_scores(scores, state.support, 0)
        if state.refused is None:
            return advance(state, seen, *_select(space, state.span, scores, is_busy(state)))
        # A loop of attempts would stop an accelerator at every step. There the block stays where it
        # is, and takes the step again without the atom that was in the span already.
        scores = jnp.where(state.refused, 0, scores)
        index, direction = _attempt(space, state.span, scores, is_busy(state))
        refused = state.refused | _failed(index, direction, len(scores))
        again = any_row((refused != state.refused).any())
        after = choose(again, state, advance(state, seen, index, direction))
        return after._replace(refused=refused)

    def advance(state: _State, seen: Any, index: Array, direction: Direction) -> _State:
        grew = index >= 0
        span = extend(state.span, state.slot, direction)
        fit = refit(span, state.memory, jnp.where(grew, state.slot + 1, 0))
        status = jnp.where(is_busy(state) & ~grew, Status.NO_USEFUL_ATOM, state.status)
        done = grew & fit.close_enough
        later = indices(sparsity + 1) > state.slot
        merits = state.merits
        if merits is not None and space.entries is not None:
            worth = merit(direction, state.target, space.entries, state.slot, space.n_atoms)
            merits = set_slot(merits, state.slot, jnp.where(grew, worth, 0))
        return state._replace(
            slot=state.slot + 1,
            support=jnp.where(indices(sparsity) == state.slot, index, state.support),
            span=span,
            target=fit.target,
            memory=fit.memory,
            seen=seen,
            norms=jnp.where(grew & later, fit.error_norm, state.norms),
            status=jnp.where(done, Status.TOLERANCE_REACHED, status),
            merits=merits,
        )

    size = space.size
    done = size <= tol * size
    start = _State(
        slot=jnp.int32(0),
        support=jnp.full(sparsity, -1, jnp.int32),
        span=empty_span(space.start, sparsity),
        target=space.start,
        memory=memory,
        seen=selector.memory,
        norms=jnp.full(sparsity + 1, size),
        status=jnp.where(done, Status.TOLERANCE_REACHED, jnp.int32(Status.SPARSITY_REACHED)),
        merits=None if space.entries is None else jnp.zeros(sparsity, size.dtype),
        refused=None if on_cpu() else jnp.zeros(space.n_atoms, bool),
    )
    end = repeat(keep_going, step, start, space.start, steps_per_test(sparsity))
    found = Found(end.support, coefficients(end.span), end.norms, jnp.bool(True), end.status)
    if end.merits is None:
        return found, end.span
    return keep_first(best_count(end.merits), found, end.span, Status.TOLERANCE_REACHED)


def steps_per_test(sparsity: int) -> int:
    """The steps in each of the fewest equal rounds that reach `sparsity`."""
    return -(-sparsity // -(-sparsity // _MOST_STEPS_PER_TEST))


def plain_greedy(atoms: Atoms, row: Row, sparsity: int, selector: Selector) -> Found:
    """The loop with a least-squares refit."""
    return greedy(signal_space(atoms, row), sparsity, row.params["tol"], selector)[0]


def keep_first(count: Array, found: Found, span: Span, status: Status) -> tuple[Found, Span]:
    """As if the loop had stopped with `status` after `count` atoms, if it selected more."""
    kept = indices(len(found.support)) < count
    coordinates = jnp.where(kept, span.coordinates, 0)
    span = Span(
        jnp.where(kept[:, None], span.basis, 0),
        jnp.where(kept[:, None], span.mixing, 0),
        coordinates,
        span.residual + matmul(span.coordinates - coordinates, span.basis),
        span.lengths,
    )
    shorter = found._replace(
        support=jnp.where(kept, found.support, -1),
        values=coefficients(span),
        status=jnp.where(count < count_of(found.support), status, found.status),
    )
    return shorter, span


def _select(space: Space, span: Span, scores: Array, busy: Array) -> tuple[Array, Direction]:
    """The best atom that is not in the span yet, or -1.

    A reweighted residual is not orthogonal to the span, so a selected atom or a copy of one can
    have the best score. Then the next best gets its turn.
    """

    def keep_going(state: tuple[Array, Array, Direction]) -> Array:
        return any_row((state[1] >= 0) & (state[2].factor == 0))

    def again(state: tuple[Array, Array, Direction]) -> tuple[Array, Array, Direction]:
        scores = jnp.where(_failed(*state[1:], space.n_atoms), 0, state[0])
        return scores, *_attempt(space, span, scores, busy)

    return repeat(keep_going, again, (scores, *_attempt(space, span, scores, busy)), scores)[1:]


def _attempt(space: Space, span: Span, scores: Array, busy: Array) -> tuple[Array, Direction]:
    index, best = best_index(scores)
    index = jnp.where(busy & (best > 0), index, -1)
    return index, space.split(span, index)


def _failed(index: Array, direction: Direction, n_atoms: int) -> Bool[Array, " atoms"]:
    """Marks the attempted atom if it lies in the span."""
    return (indices(n_atoms) == index) & (direction.factor == 0)
