"""The one greedy loop (Algorithm 2): select an atom, refit, and stop when that is enough."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from itl_jax._arrays import matmul
from itl_jax.pursuit.batching import any_row, repeat
from itl_jax.pursuit.least_squares import Direction, Span, empty_span, extend, is_exact, split_atom
from itl_jax.pursuit.problem import Atoms, Found, Row, gather, norm
from itl_jax.pursuit.selection import Selector, best_index
from itl_jax.solution import Status


class Fit(NamedTuple):
    """What a refit tells the loop.

    Attributes:
        target: the residual that the next atom is selected on.
        error_norm: the unweighted norm of the error.
        close_enough: whether the error meets `tol`.
        memory: anything that the refit wants back at the next step.
    """

    target: Float[Array, " m"]
    error_norm: Float[Array, ""]
    close_enough: Bool[Array, ""]
    memory: Any = None


# Takes the row, the span with its new atom, the refit's memory, and the number of atoms, which
# is 0 for a row that has finished.
Refit = Callable[[Row, Span, Any, Int32[Array, ""]], Fit]


class _State(NamedTuple):
    slot: Int32[Array, ""]
    support: Int32[Array, " sparsity"]
    span: Span
    fit: Fit
    seen: Any
    norms: Float[Array, " sparsity+1"]
    status: Int32[Array, ""]


def least_squares_refit(row: Row, span: Span, memory: None, size: Array) -> Fit:
    """OMP's refit, which the span has done already."""
    left = norm(span.residual)
    return Fit(span.residual, left, left <= row.params["tol"] * norm(row.signal))


def greedy(
    atoms: Atoms,
    row: Row,
    sparsity: int,
    selector: Selector,
    refit: Refit = least_squares_refit,
    memory: Any = None,
    *,
    gain: Float[Array, " m"] | float = 1.0,
    limit: Int32[Array, ""] | None = None,
) -> tuple[Found, Span]:
    """Selects up to `sparsity` atoms. The values that it finds are those of least squares.

    `memory` starts the refit's. `gain` multiplies the entries of the signal and of the atoms, which
    makes the problem a weighted one. `limit` is a traced bound on the atoms, below `sparsity`.
    """
    row = row._replace(signal=gain * row.signal)
    steps = sparsity if limit is None else limit

    def split(span: Span, index: Array) -> Direction:
        return split_atom(span, gain * gather(atoms, row, index))

    def is_busy(state: _State) -> Array:
        return state.status == Status.SPARSITY_REACHED

    def step(state: _State) -> _State:
        scores, seen = selector.score(state.fit.target, state.span, state.slot, state.seen)
        index, direction = _select(split, state, scores, is_busy(state))
        grew = index >= 0
        span = extend(state.span, state.slot, direction)
        fit = refit(row, span, state.fit.memory, grew * (state.slot + 1))
        status = jnp.where(is_busy(state) & ~grew, Status.NO_USEFUL_ATOM, state.status)
        done = grew & (fit.close_enough | is_exact(row, span))
        later = jnp.arange(sparsity + 1) > state.slot
        return _State(
            slot=state.slot + 1,
            support=jnp.where(jnp.arange(sparsity) == state.slot, index, state.support),
            span=span,
            fit=fit,
            seen=seen,
            norms=jnp.where(grew & later, fit.error_norm, state.norms),
            status=jnp.where(done, Status.TOLERANCE_REACHED, status),
        )

    size = norm(row.signal)
    done = size <= row.params["tol"] * size
    start = _State(
        slot=jnp.int32(0),
        support=jnp.full(sparsity, -1, jnp.int32),
        span=empty_span(row.signal, sparsity),
        fit=Fit(row.signal, size, done, memory),
        seen=selector.memory,
        norms=jnp.full(sparsity + 1, size),
        status=jnp.where(done, Status.TOLERANCE_REACHED, jnp.int32(Status.SPARSITY_REACHED)),
    )
    end = repeat(lambda s: (s.slot < steps) & any_row(is_busy(s)), step, start, row.signal)
    values = matmul(end.span.coordinates, end.span.mixing)
    return Found(end.support, values, end.norms, jnp.bool(True), end.status), end.span


def _select(
    split: Callable[[Span, Array], Direction], state: _State, scores: Array, busy: Array
) -> tuple[Array, Direction]:
    """The best atom that is not in the span yet, or -1.

    A reweighted residual is not orthogonal to the span, so a selected atom or a copy of one can
    have the best score. Then the next best gets its turn.
    """

    def attempt(scores: Array) -> tuple[Array, Array, Direction]:
        index, best = best_index(scores)
        index = jnp.where(busy & (best > 0), index, -1)
        return scores, index, split(state.span, index)

    def failed(attempted: tuple[Array, Array, Direction]) -> Array:
        return (attempted[1] >= 0) & (attempted[2].factor == 0)

    def again(attempted: tuple[Array, Array, Direction]) -> tuple[Array, Array, Direction]:
        scores, index, _ = attempted
        return attempt(jnp.where(failed(attempted) & (jnp.arange(len(scores)) == index), 0, scores))

    taken = jnp.where(state.support < 0, len(scores), state.support)
    first = attempt(scores.at[taken].set(0, mode="drop"))
    return repeat(lambda attempted: any_row(failed(attempted)), again, first, scores)[1:]
