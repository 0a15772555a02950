"""Selection rules. Each scores every atom, and a score of 0 means that the atom is of no use."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32

from itl_jax._arithmetic import norm, rounding, squares
from itl_jax._platform import on_cpu
from itl_jax.pursuit.atoms import Atoms, square_norms, sweep
from itl_jax.pursuit.least_squares import Change
from itl_jax.pursuit.row import Row


class Selector(NamedTuple):
    """`score(target, change, step, memory)` gives the scores and the memory for the next step.

    `change` is what the step before did to the span.
    """

    score: Callable[[Float[Array, " m"], Change, Int32[Array, ""], Any], tuple[Array, Any]]
    memory: Any = None


Selection = Callable[[Atoms, Row], Selector]


def on_target(score: Callable[[Float[Array, " m"]], Float[Array, " atoms"]]) -> Selector:
    """The selector for a rule that looks at nothing but the residual that the refit left."""
    return Selector(lambda target, change, step, memory: (score(target), None))


def correlation_score(atoms: Atoms, row: Row) -> Callable[[Array], Float[Array, " atoms"]]:
    """|aᵀr| / ‖a‖ over the observed entries, as a function of r."""
    factors: Array | float = 1.0
    if row.mask is not None:
        factors = _inverse_root(square_norms(atoms, row.mask.astype(atoms.lengths.dtype)))
    return lambda r: above_rounding(sweep(atoms, r) * factors, norm(r), row.positive)


def normalized_correlation(atoms: Atoms, row: Row) -> Selector:
    """|aᵀr| / ‖a‖, which ranks atoms as ITL-Correlation does (equation 21)."""
    return on_target(correlation_score(atoms, row))


def inner_product(atoms: Atoms, row: Row) -> Selector:
    """|aᵀr| in the caller's dictionary (equation 2), which prefers long atoms."""
    return on_target(lambda r: above_rounding(sweep(atoms, r), norm(r)) * atoms.lengths)


def largest_gain(
    atoms: Atoms, row: Row, gain: Array | None, plain: Array | bool = False, ridge: float = 0.0
) -> Selector:
    """How far each atom would lower the error after a refit: orthogonal least squares.

    The entries of the problem are multiplied by any `gain`. This divides aᵀr by the norm of the
    atom's part outside the span, whose square is raised by `ridge`. One sweep with the span's
    change keeps both up to date. If `plain`, it divides by the norm of the whole atom, as OMP does.
    """
    ones = jnp.ones_like(atoms.lengths)
    factors = ones if gain is None else _inverse_root(square_norms(atoms, gain**2))

    def score(target: Array, change: Change, step: Array, memory: Any) -> tuple[Array, Any]:
        correlations, outside = memory
        first = step == 0
        vector = jnp.where(first, target, change.vector)
        swept = sweep(atoms, vector if gain is None else gain * vector) * factors
        correlations = jnp.where(
            first, swept, correlations - change.sign * change.coordinate * swept
        )
        outside = jnp.where(first | plain, 1, outside - change.sign * squares(swept))
        sizes = above_rounding(correlations, norm(target), row.positive)
        floor = ridge or least_outside(outside)
        return sizes * lax.rsqrt(jnp.maximum(outside + ridge, floor)), (correlations, outside)

    return Selector(score, (ones.astype(atoms.unit.dtype), ones))


def least_outside(like: Array) -> float:
    """A floor that keeps an atom that is all but in the span from winning on rounding error."""
    return 2 * rounding(like)


def set_scores(scores: Float[Array, " atoms"], support: Array, values: Any) -> Array:
    """Replaces the scores of the atoms in `support`. Its padding must not wrap to the last atom."""
    return scores.at[jnp.where(support < 0, len(scores), support)].set(values, mode="drop")


def best_index(scores: Float[Array, " atoms"]) -> tuple[Array, Array]:
    """The place and the value of the first largest score, which must be finite."""
    best = jnp.max(scores)
    if len(scores) > 2**24 or not on_cpu():
        return jnp.argmax(scores).astype(jnp.int32), best
    # On a CPU, XLA vectorises a maximum of plain arithmetic, but neither `argmax` nor `where`.
    countdown = jnp.arange(len(scores), 0, -1, dtype=scores.dtype)
    # Without the minimum, a fused multiply-add could leave the best score a little off itself.
    first = jnp.max(countdown + jnp.floor(jnp.minimum(scores, best) - best) * len(scores))
    return len(scores) - first.astype(jnp.int32), best


def above_rounding(correlations: Array, size: Array, positive: bool = False) -> Array:
    """The sizes of `correlations`, or 0 where rounding a vector of norm `size` explains them.

    For a `positive` code, a negative one is 0 too.
    """
    sizes = correlations if positive else jnp.abs(correlations)
    return jnp.where(sizes > rounding(size) / 2 * size, sizes, 0)


def _inverse_root(squares: Array) -> Array:
    return jnp.where(squares > 0, lax.rsqrt(squares), 0)
