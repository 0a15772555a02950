"""Putting a pursuit together from the loop and the parts that the caller's `Options` ask for."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from itl_jax.core.atoms import Atoms
from itl_jax.core.method import Found
from itl_jax.core.problem import Row
from itl_jax.pursuit import joint, positive, simplex, stopping
from itl_jax.pursuit.loop import greedy
from itl_jax.pursuit.refit import Refit, least_squares_refit
from itl_jax.pursuit.selection import Selector
from itl_jax.pursuit.span import Span


def pursue(
    atoms: Atoms,
    row: Row,
    sparsity: int,
    selector: Selector,
    refit: Refit | None = None,
    *,
    limit: Array | int | None = None,
    stops: Array | bool = True,
) -> tuple[Found, Span]:
    """The atoms that `selector` picks, with their least-squares values, and their span.

    Args:
        refit: least squares by default.
        limit: a bound on the atoms, up to `sparsity`, in place of the row's own.
        stops: whether `tol` applies, with the default refit. It may be traced.
    """
    refit = refit or least_squares_refit(
        row.with_params({"tol": jnp.where(stops, row.params["tol"], 0)})
    )
    if row.options.joint:
        selector, refit = joint.pooled_selector(row, selector), joint.pooled_refit(row, refit)
    limit = row.most_atoms(sparsity) if limit is None else limit
    parts = (atoms, row, sparsity, selector, refit, limit)
    if stops is False or not row.options.auto_tol:
        return (positive.active_set(*parts) if row.options.positive else greedy(*parts))[:2]
    bic_fall = stopping.extended_bic(row, atoms.n_candidates, stops)
    if row.options.positive:
        return stopping.cut_back(*positive.active_set(*parts, bic_fall))
    return stopping.best_prefix(greedy(*parts), bic_fall)


def finish(row: Row, found: Found, span: Span, fit: Callable[[Span], tuple[Array, Array]]) -> Found:
    """`found` with the values of a last `fit`, which also tells whether it converged."""
    if row.total is not None:
        span = span._replace(basis=simplex.movable(row, span.basis))
        return positive.fit_until_positive(fit, found, span, simplex.remove)
    if row.options.positive:
        return positive.fit_until_positive(fit, found, span)
    values, converged = fit(span)
    return found._replace(values=values, converged=converged)
