"""`sum_to_one`: a level that the atoms share is taken off them and off the signal.

For shares that sum to 1 that is the same problem, and the level no longer uses up the digits.
"""

import jax.numpy as jnp
from jax import lax

from itl_jax.core.arithmetic import safe_norm
from itl_jax.core.problem import Problem, Solve
from itl_jax.keywords.keyword import with_fields
from itl_jax.solution import Solution


def without_level(solve: Solve, problem: Problem, _: None) -> Solution:
    """At each entry, the atoms end up no further from 0 than from each other."""
    given, dictionary = problem.rows, problem.dictionary
    low, high = (lax.stop_gradient(end(dictionary, axis=1)) for end in (jnp.min, jnp.max))
    level = jnp.clip(0, low - (high - low), high + (high - low))
    level = jnp.where(jnp.isfinite(level), level, 0)
    shift = level[None] if given.roots is None else level[None] * given.roots
    signal = given.signal - shift
    before, after = (
        safe_norm(given.observed(jnp.where(jnp.isfinite(x), x, 0))) for x in (given.signal, signal)
    )
    # `tol` stays relative to the caller's signal.
    ratios = lax.stop_gradient(before / after)
    params = given.params | {
        "tol": given.params["tol"] * jnp.where(jnp.isfinite(ratios), ratios, 1)
    }
    moved = problem.replace(dictionary=dictionary - level[:, None])
    solution = solve(moved.with_rows(signal=signal, params=params))
    return with_fields(
        solution, lambda fields: {"residual_norms": fields["residual_norms"].at[:, 0].set(before)}
    )
