"""`positive=True`: Lawson and Hanson's active set (Solving Least Squares Problems, 1974).

The code moves towards each refit only until a coefficient reaches 0. That atom then leaves, in a
step of its own. So each row of a block has its own number of atoms.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from itl_jax.batching.loops import any_row, choose, repeat
from itl_jax.core.arithmetic import count_of, dot, indices, matmul, norm, rounding
from itl_jax.core.atoms import Atoms
from itl_jax.core.method import Found, status_if
from itl_jax.core.problem import Row
from itl_jax.pursuit import span as spans
from itl_jax.pursuit.refit import Fit, Refit, first_status, next_status
from itl_jax.pursuit.selection import Choice, Selector, Step, best_atom, set_scores, unless
from itl_jax.pursuit.span import Change, Span, close_gap
from itl_jax.pursuit.stopping import BicFall
from itl_jax.solution import Status

# A reweighted fit may give a new atom no positive value. The search ends after this many in a row.
_MOST_REFUSALS = 3
# A loss that is not convex could take atoms in and out for ever.
_STEPS_PER_ATOM, _SPARE_STEPS = 10, 20


class _Active(NamedTuple):
    """The active set.

    Attributes:
        change: what the last step did to `span`.
        feasible: a code on the support with no negative value.
        refused: the atoms that left as soon as they came, since `feasible` last moved.
    """

    support: Int32[Array, " sparsity"]
    span: Span
    change: Change
    feasible: Float[Array, " sparsity"]
    refused: Bool[Array, " atoms"]


class _State(NamedTuple):
    n_steps: Int32[Array, ""]
    active: _Active
    fit: Fit
    blocked: Bool[Array, ""]  # Whether `fit` has a value that is not positive.
    status: Int32[Array, ""]
    selector_memory: Any
    in_span: Bool[Array, " atoms"]  # As far as is known, since an atom last left.
    error_norms: Float[Array, " sparsity+1"]
    criterion: Float[Array, ""]
    best: tuple[Float[Array, ""], Int32[Array, " sparsity"], Span]


def active_set(
    atoms: Atoms,
    row: Row,
    sparsity: int,
    selector: Selector,
    refit: Refit,
    limit: Array | int,
    bic_fall: BicFall = lambda left, energy, n_before: 0 * left,
) -> tuple[Found, Span, tuple[Array, Span]]:
    """`greedy` for positive codes. It also gives the support and span with the least criterion."""
    size, most_steps = norm(row.signal), _STEPS_PER_ATOM * limit + _SPARE_STEPS

    def wants_atom(state: _State) -> Array:
        running = (state.status == Status.SPARSITY_REACHED) & (state.n_steps < most_steps)
        hopeful = jnp.sum(state.active.refused) < _MOST_REFUSALS
        return running & hopeful & ~state.blocked & (count_of(state.active.support) < limit)

    def step(state: _State) -> _State:
        old, wanted_atom = state.active, wants_atom(state)
        now = Step(state.n_steps, state.fit.residual, old.span, old.change)
        scores, memory = selector.score(now, state.selector_memory)
        scores = set_scores(jnp.where(old.refused | state.in_span, 0, scores), old.support, 0)
        # A row whose best atom is in the span already strikes it out, and sits this step out.
        top, waits = best_atom(atoms, row, selector, old.span, scores, wanted_atom)
        in_span = ~state.blocked & (state.in_span | (waits & (indices(len(scores)) == top.atom)))
        choice = unless(waits, top)
        grew = choice.atom >= 0
        moved = grew | state.blocked
        active = choose(
            grew, _enter(old, choice), old._replace(change=spans.added(choice.direction))
        )
        active = choose(state.blocked, _leave(old, state.fit, size), active)
        count = count_of(active.support)
        fit = refit.update(active.span, state.fit.memory, jnp.where(moved, count, 0))
        wanted = _code(active.span, fit)
        blocked = moved & _not_positive(wanted, active.support, active.span, size).any()
        accepted = moved & ~blocked
        active = active._replace(
            feasible=jnp.where(accepted, wanted, active.feasible),
            refused=active.refused & ~(accepted & grew),
        )
        status = next_status(
            state.status, wanted_atom & (top.atom < 0), accepted & fit.close_enough
        )
        later = indices(sparsity + 1) >= count
        norms = jnp.where(accepted & later, fit.error_norm, state.error_norms)
        criterion = state.criterion - jnp.where(moved, _fall(bic_fall, active, state.fit, fit), 0)
        here = (criterion, active.support, active.span)
        best = choose(~blocked & (criterion < state.best[0]), here, state.best)
        n_steps, fit = choose(waits, (state.n_steps, state.fit), (state.n_steps + 1, fit))
        return _State(
            n_steps, active, fit, blocked, status, memory, in_span, norms, criterion, best
        )

    def keep_going(state: _State) -> Array:
        return any_row(wants_atom(state) | state.blocked)

    span, support = spans.empty_span(row.signal, sparsity), jnp.full(sparsity, -1, jnp.int32)
    zero, nowhere = jnp.zeros_like(size), jnp.zeros(atoms.n_atoms, bool)
    start = _State(
        n_steps=jnp.int32(0),
        active=_Active(support, span, Change(span.basis[0], zero, zero), span.coordinates, nowhere),
        fit=refit.start,
        blocked=jnp.bool(False),
        status=first_status(refit.start),
        selector_memory=selector.memory,
        in_span=nowhere,
        error_norms=jnp.full(sparsity + 1, size),
        criterion=zero,
        best=(zero, support, span),
    )
    end = repeat(keep_going, step, start, row.signal)
    support, span = end.active[:2]
    gave_up = (end.status == Status.SPARSITY_REACHED) & (count_of(support) < limit)
    converged = ~gave_up | (end.n_steps < most_steps)
    status = status_if(gave_up, Status.NO_USEFUL_ATOM, end.status)
    found = Found(support, spans.coefficients(span), end.error_norms, converged, status)
    return found, span, end.best[1:]


def fit_until_positive(
    fit: Callable[[Span], tuple[Array, Array]], found: Found, span: Span, remove: Any = spans.remove
) -> Found:
    """Repeats a last `fit`, each time without the worst atom, until all its values are positive."""

    def attempt(state: tuple[Found, Span, Array]) -> tuple[Found, Span, Array]:
        old, span, _ = state
        values, converged = fit(span)
        wrong = _not_positive(values, old.support, span, norm(span.coordinates))
        slot = jnp.argmin(jnp.where(wrong, values * jnp.sqrt(span.square_norms), jnp.inf))
        slot, full = slot.astype(jnp.int32), old.status == Status.SPARSITY_REACHED
        fewer = old._replace(
            support=close_gap(old.support, slot, -1),
            status=status_if(full, Status.NO_USEFUL_ATOM, old.status),
        )
        done = old._replace(values=values, converged=converged & found.converged)
        return *choose(wrong.any(), (fewer, remove(span, slot)[0]), (done, span)), wrong.any()

    start = (found, span, jnp.bool(True))
    return repeat(lambda state: any_row(state[2]), attempt, start, span.residual)[0]


def _enter(active: _Active, choice: Choice) -> _Active:
    slot = count_of(active.support)
    return active._replace(
        support=jnp.where(indices(len(active.support)) == slot, choice.atom, active.support),
        span=spans.extend(active.span, slot, choice.direction),
        change=spans.added(choice.direction),
    )


def _leave(active: _Active, fit: Fit, size: Array) -> _Active:
    """Moves towards `fit` until the first value reaches 0, and takes that atom out."""
    support, span, _, feasible, refused = active
    wanted = _code(span, fit)
    fall = feasible - wanted
    steps = jnp.where(feasible > 0, jnp.where(fall > 0, jnp.minimum(feasible / fall, 1), 1), 0)
    slot = jnp.argmin(jnp.where(_not_positive(wanted, support, span, size), steps, 2))
    slot = slot.astype(jnp.int32)
    feasible = close_gap(jnp.maximum(feasible - steps[slot] * fall, 0), slot)
    refused = (steps[slot] <= 0) & (refused | (indices(len(refused)) == support[slot]))
    return _Active(close_gap(support, slot, -1), *spans.remove(span, slot), feasible, refused)


def _fall(bic_fall: BicFall, active: _Active, before: Fit, after: Fit) -> Array:
    """The criterion's fall in the last step. An atom that leaves takes back what it would add."""
    came = active.change.sign > 0
    without, including = choose(came, (before, after), (after, before))
    n_others = count_of(active.support) - came.astype(jnp.int32)
    left, energy = spans.progress(active.change.vector, without.residual)
    # The weights change at every step. With the ratio of the two residuals, an atom that enters and
    # leaves again changes nothing. The first residual is unweighted, so it has no such ratio.
    left = jnp.where(n_others > 0, dot(including.residual, including.residual) / energy, left)
    return active.change.sign * bic_fall(left, energy, n_others)


def _code(span: Span, fit: Fit) -> Array:
    return matmul(span.coordinates + fit.shift, span.inverse_factor)


def _not_positive(values: Array, support: Array, span: Span, size: Array) -> Array:
    """The atoms with a negative value, or whose leaving would be lost in rounding this `size`."""
    sensitivities = jnp.sqrt(jnp.sum(span.inverse_factor**2, axis=0))
    return (support >= 0) & (values <= rounding(size) / 2 * size * sensitivities)
