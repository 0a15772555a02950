"""Raising a penalty until no more than so many atoms remain.

At the solution for a raise t, each atom has a margin: for one in use its value, and otherwise how
far its pull falls short of its price. The margin of the first atom beyond the limit is piecewise
linear in t, and its root is the knot at which that atom enters. A secant from above finds it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from itl_jax.batching.loops import any_row, choose, repeat
from itl_jax.convex.penalty import Penalty
from itl_jax.convex.proximal import Iterate, Weigh, at_rest, minimize, pull
from itl_jax.core.arithmetic import rounding
from itl_jax.core.atoms import Atoms

_MOST_TRIALS = 64
# While no trial has kept the limit, the penalty grows by this factor.
_GROWTH = 1.25


class _Trial(NamedTuple):
    raised: Float[Array, ""]
    margin: Float[Array, ""]


class _State(NamedTuple):
    """`kept` is the last trial that kept the limit, and `broken` the last raise that did not."""

    n_trials: Int32[Array, ""]
    raised: Float[Array, ""]
    slope: Float[Array, ""]
    kept: _Trial
    broken: Float[Array, ""]
    cornered: Bool[Array, ""]
    answer: tuple[Iterate, Float[Array, ""], Int32[Array, ""]]
    done: Bool[Array, ""]


def within_limit(
    atoms: Atoms,
    signal: Array,
    penalty: Penalty,
    start: Iterate,
    limit: int,
    first: Float[Array, ""],
    *,
    max_steps: int,
    accuracy: Callable[[Array], Any],
    weigh: Weigh,
) -> tuple[Iterate, Float[Array, ""], Int32[Array, ""]]:
    """The code, the raise, and the atom that is just kept out. It tries the raise `first` first."""
    level, precision = penalty.level(), 8 * jnp.maximum(accuracy(jnp.int32(0)), rounding(first))

    def trial(state: _State) -> _State:
        raised, (old, last_raised, _) = state.raised, state.answer
        higher = penalty.raised(raised)
        begin = at_rest(old.code, old.fit)._replace(converged=state.done, length=old.length)
        end = minimize(
            atoms, signal, higher, begin, max_steps=max_steps, accuracy=accuracy, weigh=weigh
        )
        margins = higher.exits(end.code + pull(atoms, signal - end.fit, weigh))
        # Rounding must not hide an atom that is in use.
        margins = jnp.where(
            end.code != 0,
            jnp.maximum(margins, precision**2 * (level + raised)),
            jnp.minimum(margins, 0),
        )
        margin, atom = (x[-1] for x in lax.top_k(margins, limit + 1))
        keeps, known = margin <= 0, state.kept.raised < jnp.inf
        secant = (margin - state.kept.margin) / (raised - state.kept.raised)
        slope = jnp.where(keeps & known, jnp.minimum(secant, -precision), state.slope)
        kept = choose(keeps, _Trial(raised, margin), state.kept)
        broken = jnp.where(keeps, state.broken, raised)
        # A trial at most halves the penalty, as codes far below the knot are dense and slow.
        guess = jnp.maximum(kept.raised - kept.margin / slope, (kept.raised - level) / 2)
        guess = jnp.maximum(guess, 0)
        guess = jnp.where(guess > broken, guess, (kept.raised + broken) / 2)
        guess = jnp.where(keeps | known, guess, _GROWTH * (level + raised) - level)
        near, gap = precision * (level + raised), kept.raised - broken
        settled = (raised - guess <= near) | (level + raised <= rounding(first) * first)
        done = jnp.where(keeps, settled | state.cornered, margin <= near)
        # Rounding, or a loss that is not convex, can make the margin jump. A t just above will do.
        cornered = state.cornered | (gap <= 2 * near)
        guess = jnp.where(cornered, raised + 2 * jnp.maximum(raised - last_raised, near), guess)
        # Only the last trial may lose an atom, since its fit is then out of date.
        last = done | (state.n_trials + 1 == _MOST_TRIALS)
        end = end._replace(code=jnp.where(last & (margins <= margin), 0, end.code))
        answer, count = (end, raised, atom), state.n_trials + 1
        new = _State(count, guess, slope, kept, broken, cornered, answer, done)
        return choose(state.done, state._replace(n_trials=new.n_trials), new)

    def keep_going(state: _State) -> Array:
        return any_row(~state.done) & (state.n_trials < _MOST_TRIALS)

    one, zero, no = jnp.ones_like(first), jnp.int32(0), jnp.bool(False)
    unknown = _Trial(one * jnp.inf, -one)
    begin = _State(zero, first, -one, unknown, -one, no, (start, first, zero), no)
    state = repeat(keep_going, trial, begin, signal)
    end, raised, atom = state.answer
    return end._replace(converged=end.converged & state.done), raised, atom
