"""One fit under fixed weights, and a step down the robust loss on its support."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from itl_jax.core.arithmetic import (
    clip_size,
    count_of,
    dot,
    matmul,
    pick,
    project,
    safe_norm,
    squares,
)
from itl_jax.core.atoms import Atoms
from itl_jax.core.method import Found, status_if
from itl_jax.core.problem import Row
from itl_jax.pursuit.joint import group_all, group_max
from itl_jax.pursuit.pursue import pursue
from itl_jax.pursuit.refine import ols_from, refined_support
from itl_jax.pursuit.simplex import constrained, movable
from itl_jax.pursuit.span import Span
from itl_jax.solution import Status
from itl_jax.solvers.robust.judge import chance_gain
from itl_jax.solvers.robust.trust import FAR, Shape, relative_slope, root_trust, square_ratio
from itl_jax.solvers.robust.widths import Candidate, rounding_level

# Entries are clipped to this many units, which keeps their squares finite.
_LARGEST = 1e12
# An entry that a fit passes through has a leverage of 1, and no leave-one-out error.
_MOST_LEVERAGE = 0.999


class Fitted(NamedTuple):
    """A pursuit's result, in multiples of `unit`, the largest weighted entry.

    The basis of `span` holds unweighted entries, and is orthonormal under the pursuit's weights.
    Hard thresholding has none.
    """

    unit: Float[Array, ""]
    found: Found
    span: Any


def weighted_by(shape: Shape, row: Row, start: Candidate) -> tuple[Array, Row, Row]:
    """A `unit`, the row in multiples of it, and that under the weights of the errors of `start`.

    Those are left-one-out, or an outlier that an atom was spent on would look good.
    """
    roots = root_trust(shape, row, start.error / (1 - start.leverage), start.width)
    unit = jnp.max(jnp.abs(roots * row.signal))
    unit = jnp.where(unit > 0, unit, 1)
    scaled = scaled_to(row, unit)
    # In a group, each signal's votes count beside its own error, so no broken one can decide.
    share = unit / (safe_norm(roots * start.error) + start.rounding)
    return (
        unit,
        scaled,
        scaled._replace(signal=roots * scaled.signal, roots=roots, share=jnp.minimum(share, FAR)),
    )


def scaled_to(row: Row, unit: Array) -> Row:
    """`row` in multiples of `unit`."""
    total = None if row.total is None else row.total / unit
    return row._replace(signal=clip_size(row.signal, _LARGEST * unit) / unit, total=total)


def fit_under(
    shape: Shape, atoms: Atoms, row: Row, start: Candidate, stage: Any
) -> tuple[Fitted, Candidate]:
    """Orthogonal least squares under the weights that `start` gives, as a `Stage` asks for it."""
    unit, scaled, weighted = weighted_by(shape, row, start)
    most, refined = row.most_atoms(len(start.support)), stage.refined
    limit = jnp.ceil(stage.share * jnp.asarray(most, unit.dtype) - 0.01).astype(jnp.int32)
    stops = limit == most if row.options.auto_tol else stage.last
    settled: Any = False
    if row.options.auto_tol:
        # The winner has passed the criterion. Under its own weights, too few entries may be left
        # to judge its atoms again.
        count = group_max(row, count_of(start.support))
        weights = squares(weighted.roots)
        few = jnp.sum(weights) < 2 * count.astype(unit.dtype) * jnp.max(weights)
        settled = stage.last & group_all(row, few)
        limit, stops = jnp.where(settled, count, limit), stops & ~settled

    chance = 1 - jnp.exp(-2 * chance_gain(atoms.n_candidates, 0 * unit + row.n_observed()))
    # `tol="auto"` has to see the atoms that it turns down, and a kept support lacks them.
    whole = refined | (stage.kept & (not row.options.auto_tol))

    def loop(atoms: Atoms, row: Row, refit: None) -> tuple[Found, Span]:
        support = jnp.where(stage.kept, start.support, -1)
        support = refined_support(atoms, row, support, chance, jnp.int32(refined))
        selector = ols_from(atoms, row, support, whole)
        return pursue(atoms, row, len(support), selector, limit=limit, stops=stops)

    seen, norms = atoms.scaled(weighted.roots).normalized()
    found, span = constrained(loop, seen, weighted)
    norms = pick(norms, found.support)
    span = span._replace(
        inverse_factor=span.inverse_factor / norms[None], square_norms=span.square_norms * norms**2
    )
    cut = settled & (limit < most) & (found.status == Status.SPARSITY_REACHED)
    found = found._replace(status=status_if(cut, Status.TOLERANCE_REACHED, found.status))
    chosen = atoms.gather(found.support)
    basis = matmul(span.inverse_factor, chosen)
    fit = matmul(span.coordinates, basis)
    candidate = start._replace(
        support=found.support,
        error=row.signal - unit * fit,
        leverage=jnp.minimum(jnp.sum(squares(span.basis), axis=0), _MOST_LEVERAGE),
        energy=jnp.sum(squares(chosen), axis=0),
        last_gain=unit * jnp.abs(span.coordinates[count_of(found.support) - 1]),
        rounding=rounding_level(row, unit * fit),
    )
    return Fitted(unit, found, span._replace(basis=basis, residual=scaled.signal - fit)), candidate


def descend(shape: Shape, row: Row, basis: Array, fit: Candidate) -> Candidate:
    """A step down the loss, along its gradient.

    The basis is orthonormal under weights much like these, so the gradient points nearly at the
    minimum, and no matrix is needed. The length is Newton's, but never so long that the loss rises.
    """
    basis, weights = movable(row, basis), root_trust(shape, row, fit.error, fit.width) ** 2
    direction = project(basis, weights * fit.error / fit.width)
    change = matmul(direction, basis)
    slopes = weights * relative_slope(square_ratio(fit.error, fit.width))
    bend = jnp.maximum(matmul(slopes, squares(change)), matmul(weights, squares(change)) / 2)
    length = jnp.where(bend > 0, dot(direction, direction) / bend, 0)
    return fit._replace(error=fit.error - fit.width * (length * change))
