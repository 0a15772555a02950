"""Algorithm 2 of the paper. The comments give its step numbers.

The loop is handed two parts: a `Selector` for step 2, and a `Refit` for steps 4 to 6. The
paper's refit, equations 25 to 29, is in `reweighting.py`, and its ε is `tol`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from itl_jax.batching.loops import any_row, choose, repeat
from itl_jax.core.arithmetic import indices, norm, set_slot
from itl_jax.core.atoms import Atoms
from itl_jax.core.method import Found
from itl_jax.core.problem import Row
from itl_jax.pursuit import span as spans
from itl_jax.pursuit.refit import Fit, Refit, first_status, next_status
from itl_jax.pursuit.selection import Selector, Step, best_atom, unless
from itl_jax.pursuit.span import Span
from itl_jax.solution import Status


class Path(NamedTuple):
    """Where the loop ended. Its values are those of least squares: `finish` gives the final ones.

    Each row of `progress` is what `span.progress` says of that atom.
    """

    found: Found
    span: Span
    progress: Float[Array, "sparsity 2"]


class _State(NamedTuple):
    k: Int32[Array, ""]
    support: Int32[Array, " sparsity"]
    span: Span
    fit: Fit
    status: Int32[Array, ""]
    selector_memory: Any
    spent: Bool[Array, " atoms"]  # Selected or refused.
    repeats: Bool[Array, ""]
    error_norms: Float[Array, " sparsity+1"]
    progress: Float[Array, "sparsity 2"]


def greedy(
    atoms: Atoms, row: Row, sparsity: int, selector: Selector, refit: Refit, limit: Array | int
) -> Path:
    """Selects up to `limit` atoms, which each row may have its own of, into `sparsity` slots."""

    # A row keeps this status until it has a reason to stop early.
    def is_running(state: _State) -> Array:
        return (state.status == Status.SPARSITY_REACHED) & (state.k < limit)

    def step(state: _State) -> _State:
        k, running = state.k, is_running(state)
        # Step 2, sweep: score every atom against the residual (equation 21), and take the best.
        # A row that has stopped, or has no useful atom left, takes -1.
        change = spans.last_change(state.span, k, ~state.repeats)
        now = Step(k, state.fit.residual, state.span, change)
        scores, memory = selector.score(now, state.selector_memory)
        scores = jnp.where(state.spent, 0, scores)
        best, refused = best_atom(atoms, row, selector, state.span, scores, running, k)
        # An atom that is in the span already is struck out, and the block repeats this step.
        repeats = any_row(refused)
        choice = unless(repeats, best)
        spent = state.spent | (indices(len(scores)) == jnp.where(refused, best.atom, choice.atom))
        grew = choice.atom >= 0
        # Step 3, update the support.
        support = jnp.where(indices(sparsity) == k, choice.atom, state.support)
        # Step 4, update the solution: first least squares, and then the refit's own loss.
        span = spans.extend(state.span, k, choice.direction)
        # Step 5, update the residual: the refit returns it as `fit.residual`.
        fit = refit.update(span, state.fit.memory, jnp.where(grew, k + 1, 0))
        # Step 6, until the residual is small enough.
        status = next_status(state.status, running & (best.atom < 0), grew & fit.close_enough)

        # The rest only records the path.
        norms = jnp.where(grew & (indices(sparsity + 1) > k), fit.error_norm, state.error_norms)
        made = set_slot(state.progress, k, spans.progress(span.basis[k], state.fit.residual))
        k, fit = choose(repeats, (k, state.fit), (k + 1, fit))
        return _State(k, support, span, fit, status, memory, spent, repeats, norms, made)

    # Step 1, while. The rows of a block count their steps together.
    def keep_going(state: _State) -> Array:
        return any_row(is_running(state))

    # Initialisation: the support is empty, and the residual is the signal.
    start = _State(
        k=jnp.int32(0),
        support=jnp.full(sparsity, -1, jnp.int32),
        span=spans.empty_span(row.signal, sparsity),
        fit=refit.start,
        status=first_status(refit.start),
        selector_memory=selector.memory,
        spent=jnp.zeros(atoms.n_atoms, bool),
        repeats=jnp.bool(False),
        error_norms=jnp.full(sparsity + 1, norm(row.signal)),
        progress=jnp.zeros((sparsity, 2), row.signal.real.dtype),
    )
    end = repeat(keep_going, step, start, row.signal)
    values = spans.coefficients(end.span)
    found = Found(end.support, values, end.error_norms, jnp.bool(True), end.status)
    return Path(found, end.span, end.progress)
