"""Selection rules. Each scores every atom, and a score of 0 means that the atom is of no use."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from itl_jax._arithmetic import norm, pick, rounding, squares
from itl_jax.pursuit.control import device
from itl_jax.pursuit.dictionary import Atoms, gather, is_unit_for, square_norms, sweep
from itl_jax.pursuit.least_squares import SAFE_SHARE, Change, Direction, Span, split_atom
from itl_jax.pursuit.row import Row

# Many scores are cut into equal runs, and the run with the largest is found first. That pays only
# above this many atoms, and for runs of this length.
_FEW_ATOMS, _SHORTEST_RUN = 256, 16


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
    atoms: Atoms, row: Row, selector: Selector, span: Span, scores: Array, wanted: Array
) -> tuple[Choice, Bool[Array, ""]]:
    """The atom with the best score, if one is `wanted`, and whether the selector refuses it."""
    index, best = best_index(scores) if row.options.small else best_by_runs(scores)
    index = jnp.where(wanted & (best > 0), index, -1)
    direction = split_atom(span, gather(atoms, row, index), selector.safe_share)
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


def correlations_with(atoms: Atoms, row: Row) -> Callable[[Array], Float[Array, " atoms"]]:
    """aᵀr / ‖a‖ as a function of r, for atoms that are masked and weighted as `row` is."""
    if is_unit_for(atoms, row):
        return lambda r: sweep(atoms, r)
    factors = inverse_norms(atoms, row)
    return lambda r: sweep(atoms, row.weighted(r)) * factors


def inverse_norms(atoms: Atoms, row: Row) -> Float[Array, " atoms"]:
    """1/‖a‖ for those atoms, or 0 for one that vanishes there."""
    norms = square_norms(atoms, row.weights())
    return jnp.where(norms > 0, lax.rsqrt(norms), 0)


def unit_factors(atoms: Atoms, row: Row) -> Float[Array, " atoms"]:
    """`inverse_norms`, without the work if they are all 1."""
    return jnp.ones_like(atoms.lengths) if is_unit_for(atoms, row) else inverse_norms(atoms, row)


def correlation_score(atoms: Atoms, row: Row) -> Callable[[Array], Float[Array, " atoms"]]:
    """|aᵀr| / ‖a‖ as a function of r."""
    correlations = correlations_with(atoms, row)
    return lambda r: above_rounding(correlations(r), norm(r), row.options.positive)


def normalized_correlation(atoms: Atoms, row: Row) -> Selector:
    """|aᵀr| / ‖a‖, which ranks atoms as ITL-Correlation does (equation 21)."""
    return on_residual(correlation_score(atoms, row))


def inner_product(atoms: Atoms, row: Row) -> Selector:
    """|aᵀr| in the caller's dictionary (equation 2), which prefers long atoms."""
    return on_residual(lambda r: above_rounding(sweep(atoms, r), norm(r)) * atoms.lengths)


def largest_reduction(atoms: Atoms, row: Row) -> Selector:
    """How far each atom would reduce the error after a refit: orthogonal least squares.

    This divides aᵀr by the norm of the atom's part outside the span. One sweep with the span's
    change keeps both up to date.
    """
    correlate, ones = correlations_with(atoms, row), jnp.ones_like(atoms.lengths)

    def score(step: Step, memory: Any) -> tuple[Array, Any]:
        (correlations, outside), change, first = memory, step.change, step.number == 0
        swept = correlate(jnp.where(first, step.residual, change.vector))
        correlations = jnp.where(
            first, swept, correlations - change.sign * change.coordinate * swept
        )
        outside = jnp.where(first, 1, outside - change.sign * squares(swept))
        sizes = above_rounding(correlations, norm(step.residual), row.options.positive)
        return sizes * lax.rsqrt(jnp.maximum(outside, least_outside(outside))), (
            correlations,
            outside,
        )

    return Selector(score, (ones.astype(row.signal.dtype), ones))


def least_outside(like: Array) -> float:
    """A floor that keeps an atom that is all but in the span from winning on rounding error."""
    return 2 * rounding(like)


def set_scores(scores: Float[Array, " atoms"], support: Array, values: Any) -> Array:
    """Replaces the scores of the atoms in `support`. Its padding must not wrap to the last atom."""
    return scores.at[jnp.where(support < 0, len(scores), support)].set(values, mode="drop")


def best_index(scores: Float[Array, " atoms"]) -> tuple[Array, Array]:
    """The place and the value of the first largest score, which must be finite."""
    best = jnp.max(scores)
    if len(scores) > 2**24 or device().is_accelerator:
        return jnp.argmax(scores).astype(jnp.int32), best
    # On a CPU, XLA vectorises a maximum of plain arithmetic, but neither `argmax` nor `where`.
    countdown = jnp.arange(len(scores), 0, -1, dtype=scores.dtype)
    # Without the minimum, a fused multiply-add could leave the best score a little off itself.
    first = jnp.max(countdown + jnp.floor(jnp.minimum(scores, best) - best) * len(scores))
    return len(scores) - first.astype(jnp.int32), best


def best_by_runs(scores: Array, absolute: bool = False) -> tuple[Array, Array]:
    """`best_index` of many scores, or of their `absolute` values, in one pass over most of them."""
    n_atoms, size_of = len(scores), jnp.abs if absolute else jnp.asarray
    run = max(size for size in range(1, 2 * math.isqrt(n_atoms)) if n_atoms % size == 0)
    if device().is_accelerator or n_atoms <= _FEW_ATOMS or run < _SHORTEST_RUN:
        return best_index(size_of(scores))
    runs = scores.reshape(-1, run)
    # A maximum and a minimum need no array of absolute values.
    sizes = jnp.maximum(runs.max(axis=1), -runs.min(axis=1)) if absolute else runs.max(axis=1)
    first, best = best_index(sizes)
    return first * run + best_index(size_of(pick(runs, first)))[0], best


def above_rounding(correlations: Array, size: Array, positive: bool = False) -> Array:
    """The sizes of `correlations`, or 0 where rounding a vector of norm `size` explains them.

    For a `positive` code, a negative one is 0 too.
    """
    sizes = correlations if positive else jnp.abs(correlations)
    return jnp.where(sizes > rounding(size) / 2 * size, sizes, 0)
