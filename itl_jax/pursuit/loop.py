"""The one greedy loop (Algorithm 2): select an atom, refit, and stop when that is enough."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from itl_jax._arithmetic import count_of, indices, matmul, norm
from itl_jax._platform import on_cpu
from itl_jax.pursuit import positive
from itl_jax.pursuit.atoms import Atoms
from itl_jax.pursuit.control import any_row, choose, repeat
from itl_jax.pursuit.joint import group_sum, in_all
from itl_jax.pursuit.least_squares import (
    Change,
    Direction,
    Span,
    added,
    coefficients,
    empty_span,
    extend,
    is_exact,
    set_slot,
)
from itl_jax.pursuit.method import Found
from itl_jax.pursuit.row import Row
from itl_jax.pursuit.selection import Selector, best_index, set_scores
from itl_jax.pursuit.space import Space, signal_space
from itl_jax.pursuit.stopping import best_count, merit, share_left
from itl_jax.solution import Status

# An accelerator selects up to so many atoms between two tests of whether all rows have finished.
_MOST_STEPS_PER_TEST = 16


class Fit(NamedTuple):
    """What a refit tells the loop.

    Attributes:
        target: the residual that the next atom is selected on.
        error_norm: the unweighted norm of the error.
        close_enough: whether the error meets `tol`, or is exact to rounding.
        shift: of its coordinates from those of least squares, if it has one.
        memory: anything that the refit wants back at the next step.
    """

    target: Float[Array, " m"]
    error_norm: Float[Array, ""]
    close_enough: Bool[Array, ""]
    shift: Float[Array, " sparsity"] | None = None
    memory: Any = None


# Takes the span with its new atom, the refit's memory, and the number of atoms, which is 0 for a
# row that has finished.
Refit = Callable[[Span, Any, Int32[Array, ""]], Fit]


class _Record(NamedTuple):
    """For `tol="auto"` where atoms also leave: the path's merit so far, and its best point."""

    merit: Float[Array, ""]
    best: Float[Array, ""]
    support: Int32[Array, " sparsity"]
    span: Span


class _State(NamedTuple):
    n_steps: Int32[Array, ""]
    support: Int32[Array, " sparsity"]
    span: Span
    target: Float[Array, " m"]
    memory: Any
    seen: Any
    norms: Float[Array, " sparsity+1"]
    status: Int32[Array, ""]
    merits: Any
    in_span: Bool[Array, " atoms"] | None
    bound: positive.Bound | None

    @property
    def slot(self) -> Array:
        """The first empty one. While no atom can leave, it is the same for a whole block."""
        return self.n_steps if self.bound is None else count_of(self.support)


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
    most = sparsity if limit is None else limit

    def wants_atom(state: _State) -> Array:
        running = state.status == Status.SPARSITY_REACHED
        if state.bound is None:
            return running
        patient = jnp.logical_and(*positive.has_patience(state.bound, state.n_steps))
        return running & ~state.bound.blocked & (state.slot < most) & patient

    def keep_going(state: _State) -> Array:
        if state.bound is None:
            return (state.slot < most) & any_row(wants_atom(state))
        return any_row(wants_atom(state) | state.bound.blocked)

    def step(state: _State) -> _State:
        busy = wants_atom(state)
        scores, seen = _scores(space, selector, state)
        state_seen = state._replace(seen=seen)
        if state.in_span is None:
            return _advance(
                space, refit, state_seen, busy, *_select(space, state.span, scores, busy)
            )
        # A loop of attempts would stop an accelerator at every step. There the block stays where it
        # is, and takes the step again without the atom that was in the span already.
        index, direction = _attempt(space, state.span, jnp.where(state.in_span, 0, scores), busy)
        failed = _failed(space, index, direction)
        after = _advance(space, refit, state_seen, busy, index, direction)
        in_span = state.in_span | _marked(space, index, failed)
        if state.bound is not None:
            in_span &= ~state.bound.blocked
        return choose(any_row(failed), state, after)._replace(in_span=in_span)

    start = _start(space, sparsity, tol, memory, selector.memory)
    end = repeat(keep_going, step, start, space.start, steps_per_test(sparsity))
    return _outcome(space, end, most)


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
        status=jnp.where(count < count_of(found.support), int(status), found.status),
    )
    return shorter, span


def _start(space: Space, sparsity: int, tol: Array, memory: Any, seen: Any) -> _State:
    size, span = space.size, empty_span(space.start, sparsity)
    support, done = jnp.full(sparsity, -1, jnp.int32), in_all(space.share, size <= tol * size)
    zeros = jnp.zeros(sparsity, size.dtype)
    merits = _Record(zeros[0], zeros[0], support, span) if space.positive else zeros
    return _State(
        n_steps=jnp.int32(0),
        support=support,
        span=span,
        target=space.start,
        memory=memory,
        seen=seen,
        norms=jnp.full(sparsity + 1, size),
        status=_status_if(done, Status.TOLERANCE_REACHED, jnp.int32(Status.SPARSITY_REACHED)),
        merits=None if space.entries is None else merits,
        in_span=None if on_cpu() else jnp.zeros(space.n_atoms, bool),
        bound=positive.first_bound(span, space.n_atoms) if space.positive else None,
    )


def _scores(space: Space, selector: Selector, state: _State) -> tuple[Array, Any]:
    span, last = state.span, state.n_steps - 1
    if state.bound is None:
        change = Change(span.basis[last], span.coordinates[last], 1.0)
    else:
        change = state.bound.change
    scores, seen = selector.score(state.target, change, state.n_steps, state.seen)
    if space.share is not None:
        # What is left of a signal with an exact fit is rounding error, which gets no vote.
        votes = jnp.where(is_exact(span, space.size), 0, space.share * scores)
        scores = group_sum(space.share, votes**2)
    if state.bound is not None:
        scores = jnp.where(state.bound.refused, 0, scores)
    return set_scores(scores, state.support, 0), seen


def _advance(
    space: Space, refit: Refit, state: _State, busy: Array, index: Array, direction: Direction
) -> _State:
    """Adds the atom with this `index`, or takes out one that blocks the fit, and refits."""
    grew, slots, bound = index >= 0, indices(len(state.support)), state.bound
    support = jnp.where(slots == state.slot, index, state.support)
    span, moved = extend(state.span, state.slot, direction), grew
    if bound is not None:
        old, moved = (state.support, state.span), grew | bound.blocked
        forward = (bound._replace(change=added(direction)), *choose(grew, (support, span), old))
        backward = positive.retreat(bound, *old, space.size)
        bound, support, span = choose(bound.blocked, backward, forward)
    after = state._replace(n_steps=state.n_steps + 1, support=support, span=span, bound=bound)
    fit = refit(span, state.memory, jnp.where(moved, after.slot, 0))
    settled = moved
    if bound is not None:
        bound = choose(moved, positive.propose(bound, support, span, fit.shift, space.size), bound)
        settled = moved & ~bound.blocked
    status = _status_if(busy & ~grew, Status.NO_USEFUL_ATOM, state.status)
    done = settled & in_all(space.share, fit.close_enough)
    later = indices(len(state.norms)) >= after.slot
    after = after._replace(
        target=fit.target,
        memory=fit.memory,
        norms=jnp.where(settled & later, fit.error_norm, state.norms),
        status=_status_if(done, Status.TOLERANCE_REACHED, status),
        bound=bound,
    )
    return after._replace(merits=_merits(space, state, after, direction, moved))


def _merits(space: Space, before: _State, after: _State, direction: Direction, moved: Array) -> Any:
    if space.entries is None:
        return None
    change = added(direction) if after.bound is None else after.bound.change
    # An atom that leaves takes away what it would add to the support that remains.
    target, slot = choose(change.sign > 0, (before.target, before.slot), (after.target, after.slot))
    left = share_left(change.vector, target)
    if after.bound is not None:
        # New weights come with every step, so only these ratios cancel when an atom leaves again.
        # The first target is unweighted, and has no such ratio.
        ratio = (norm(after.target) / norm(before.target)) ** (2 * change.sign)
        left = jnp.where(slot > 0, ratio, left)
    worth = merit(left, target, space.entries, slot, space.n_atoms, space.share)
    worth = jnp.where(moved, change.sign * worth, 0)
    if after.bound is None:
        return set_slot(before.merits, before.slot, worth)
    record = before.merits._replace(merit=before.merits.merit + worth)
    better = ~after.bound.blocked & (record.merit > record.best)
    return choose(better, _Record(record.merit, record.merit, after.support, after.span), record)


def _outcome(space: Space, end: _State, most: Array | int) -> tuple[Found, Span]:
    found = Found(end.support, coefficients(end.span), end.norms, jnp.bool(True), end.status)
    if end.bound is None:
        if end.merits is None:
            return found, end.span
        return keep_first(best_count(end.merits), found, end.span, Status.TOLERANCE_REACHED)
    short = (end.status == Status.SPARSITY_REACHED) & (end.slot < most)
    found = found._replace(
        converged=~short | positive.has_patience(end.bound, end.n_steps)[1],
        status=_status_if(short, Status.NO_USEFUL_ATOM, end.status),
    )
    if end.merits is None:
        return found, end.span
    _, _, support, span = end.merits
    status = _status_if((support != end.support).any(), Status.TOLERANCE_REACHED, found.status)
    return found._replace(support=support, values=coefficients(span), status=status), span


def _status_if(condition: Array, then: Status, status: Array) -> Array:
    return jnp.where(condition, int(then), status)


def _select(space: Space, span: Span, scores: Array, busy: Array) -> tuple[Array, Direction]:
    """The best atom that is not in the span yet, or -1.

    A reweighted residual is not orthogonal to the span, so a selected atom or a copy of one can
    have the best score. Then the next best gets its turn.
    """

    def again(state: tuple[Array, Array, Direction]) -> tuple[Array, Array, Direction]:
        scores = jnp.where(_marked(space, state[1], _failed(space, *state[1:])), 0, state[0])
        return scores, *_attempt(space, span, scores, busy)

    start = (scores, *_attempt(space, span, scores, busy))
    return repeat(lambda state: any_row(_failed(space, *state[1:])), again, start, span.residual)[
        1:
    ]


def _attempt(space: Space, span: Span, scores: Array, busy: Array) -> tuple[Array, Direction]:
    index, best = best_index(scores)
    index = jnp.where(busy & (best > 0), index, -1)
    return index, space.split(span, index)


def _failed(space: Space, index: Array, direction: Direction) -> Bool[Array, ""]:
    """Whether the attempted atom lies in the span."""
    return (index >= 0) & in_all(space.share, direction.factor == 0)


def _marked(space: Space, index: Array, flag: Array) -> Bool[Array, " atoms"]:
    return (indices(space.n_atoms) == index) & flag
