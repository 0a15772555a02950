"""Selection rules. Each scores every atom, and a score of 0 means that the atom is of no use."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from itl_jax.batching.primitives import best_by_runs, best_index
from itl_jax.core.arithmetic import norm, rounding, squares
from itl_jax.core.atoms import Atoms
from itl_jax.core.problem import Row
from itl_jax.pursuit.span import SAFE_SHARE, Change, Direction, Span, split_atom


class Step(NamedTuple):
    """What a selector may look at. `change` is what the step before did to the span."""

    number: Int32[Array, ""]
    residual: Float[Array, " m"]
    span: Span
    change: Change


class Selector(NamedTuple):
    """`score(step, memory)` gives the atoms' scores and its memory for the next step.

    An atom that it `refuses` gives way to the next best. A reweighted residual is not orthogonal to
    the span, so a copy of a selected atom can have the best score. `split_atom` gets `safe_share`.
    """

    score: Callable[[Step, Any], tuple[Float[Array, " atoms"], Any]]
    memory: Any = None
    refuses: Callable[[Direction], Bool[Array, ""]] = lambda new: new.inverse_norm == 0
    safe_share: float = SAFE_SHARE


Selection = Callable[[Atoms, Row], Selector]


class Choice(NamedTuple):
    """A selected atom, or -1 for none, and what it adds to the span."""

    atom: Int32[Array, ""]
    direction: Direction


def best_atom(
    atoms: Atoms,
    row: Row,
    selector: Selector,
    span: Span,
    scores: Array,
    wanted: Array,
    count: Array | None = None,
) -> tuple[Choice, Bool[Array, ""]]:
    """The atom with the best score, if one is `wanted`, and whether the selector refuses it."""
    index, best = best_index(scores) if row.options.small else best_by_runs(scores)
    index = jnp.where(wanted & (best > 0), index, -1)
    direction = split_atom(span, atoms.gather(index), selector.safe_share, count)
    return Choice(index, direction), (index >= 0) & selector.refuses(direction)


def unless(dropped: Bool[Array, ""], choice: Choice) -> Choice:
    """`choice`, or if it is `dropped` one that changes no span."""
    new = choice.direction
    inverse, coordinate = (jnp.where(dropped, 0, x) for x in (new.inverse_norm, new.coordinate))
    new = new._replace(inverse_norm=inverse, coordinate=coordinate)
    return Choice(jnp.where(dropped, -1, choice.atom), new)


def on_residual(score: Callable[[Float[Array, " m"]], Float[Array, " atoms"]]) -> Selector:
    """The selector for a rule that looks at nothing but the residual."""
    return Selector(lambda step, memory: (score(step.residual), None))


def correlation_score(atoms: Atoms, row: Row) -> Callable[[Array], Float[Array, " atoms"]]:
    """|aᵀr| / ‖a‖ as a function of r."""
    return lambda r: above_rounding(atoms.sweep(r), norm(r), row.options.positive)


def normalized_correlation(atoms: Atoms, row: Row) -> Selector:
    """|aᵀr| / ‖a‖, which ranks atoms as ITL-Correlation does (equation 21)."""
    return on_residual(correlation_score(atoms, row))


def inner_product(atoms: Atoms, row: Row) -> Selector:
    """|aᵀr| in the caller's dictionary (equation 2), which prefers long atoms."""
    return on_residual(lambda r: above_rounding(atoms.sweep(r), norm(r)) * atoms.lengths)


def largest_reduction(atoms: Atoms, row: Row) -> Selector:
    """How far each atom would reduce the error after a refit: orthogonal least squares.

    This divides aᵀr by the norm of the atom's part outside the span. One sweep with the span's
    change keeps both up to date.
    """
    ones = jnp.ones_like(atoms.lengths)

    def score(step: Step, memory: Any) -> tuple[Array, Any]:
        (correlations, outside), change, first = memory, step.change, step.number == 0
        swept = atoms.sweep(jnp.where(first, step.residual, change.vector))
        correlations = jnp.where(
            first, swept, correlations - change.sign * change.coordinate * swept
        )
        outside = jnp.where(first, 1, outside - change.sign * squares(swept))
        sizes = above_rounding(correlations, norm(step.residual), row.options.positive)
        scores = sizes * lax.rsqrt(jnp.maximum(outside, least_outside(outside)))
        return scores, (correlations, outside)

    return Selector(score, (ones.astype(row.signal.dtype), ones))


def least_outside(like: Array) -> float:
    """A floor that keeps an atom that is all but in the span from winning on rounding error."""
    return 2 * rounding(like)


def set_scores(scores: Float[Array, " atoms"], support: Array, values: Any) -> Array:
    """Replaces the scores of the atoms in `support`. Its padding must not wrap to the last atom."""
    return scores.at[jnp.where(support < 0, len(scores), support)].set(values, mode="drop")


def above_rounding(correlations: Array, size: Array, positive: bool = False) -> Array:
    """The sizes of `correlations`, or 0 where rounding a vector of norm `size` explains them.

    For a `positive` code, a negative one is 0 too.
    """
    sizes = correlations if positive else jnp.abs(correlations)
    return jnp.where(sizes > rounding(size) / 2 * size, sizes, 0)
