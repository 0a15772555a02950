"""`weights=`: the solver works on entries times their weights' roots, and its answer comes back.

The roots are divided by the largest of their row, so that no threshold depends on their units.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from itl_jax._arithmetic import (
    constant_scale,
    indices,
    mixed_products,
    nan_unless,
    real_size,
    rounding,
    safe_divide,
    safe_norm,
    safe_sqrt,
)
from itl_jax.pursuit.row import Row
from itl_jax.solution import Solution, Status

# The name of that divisor among the row's parameters. It is NaN, and so invalid, for bad weights.
UNIT = "weights' unit"


def weigh_rows(given: Row, sparsity: int) -> Row:
    """The rows to solve, for rows whose `scales` are the caller's weights."""
    weights, valid = _usable(given)
    roots = _capped(safe_sqrt(weights), given.most_atoms(sparsity), sparsity)
    unit = constant_scale(jnp.max(roots, axis=-1))
    scales, params = roots / unit[..., None], given.params | {UNIT: nan_unless(valid, unit)}
    if "sigma" in params:
        params["sigma"] /= unit
    # A NaN must reach the solver, but not the derivative of weights that other rows share.
    finite = jnp.isfinite(given.signal)
    with mixed_products(given.signal):
        signal = jnp.where(finite, jnp.where(finite, given.signal, 0) * scales, given.signal)
    return given._replace(signal=signal, mask=scales > 0, scales=scales, params=params)


def unweigh(solution: Solution, given: Row, solved: Row) -> Solution:
    """The caller's solution, from that of the rows which `weigh_rows` gave."""
    assert solved.scales is not None
    valid = solution.status != Status.INVALID_INPUT
    unit = jnp.where(valid, solved.params[UNIT], 1)
    scales = jnp.where(solved.scales > 0, solved.scales, 1)
    residual, trust = (
        jnp.where(valid[..., None], x, 0) for x in (solution.residual, solution.weights)
    )
    with mixed_products(residual):
        residual = safe_divide(residual, scales)
    sigma, norms = jnp.where(valid, solution.sigma, 0), solution.residual_norms
    norms = jnp.where(valid[..., None], norms, 0) * unit[..., None]
    return dataclasses.replace(
        solution,
        residual=nan_unless(valid[..., None], residual),
        weights=nan_unless(valid[..., None], trust * _usable(given)[0]),
        sigma=nan_unless(valid, sigma * unit),
        residual_norms=nan_unless(valid[..., None], norms),
    )


def signal_norms(given: Row) -> Array:
    """Of the caller's signals, times the roots of any weights. NaN counts as 0."""
    sizes = real_size(given.observed(jnp.where(jnp.isfinite(given.signal), given.signal, 0)))
    return safe_norm(sizes if given.scales is None else sizes * safe_sqrt(_usable(given)[0]))


def _capped(roots: Array, limit: Any, slots: int) -> Array:
    """A fit of L atoms passes through L entries whose weights dwarf the rest.

    It does so just as well at a ratio that leaves the other entries some digits.
    """
    top = lax.top_k(lax.stop_gradient(roots), min(slots + 1, roots.shape[-1]))[0]
    ranks = jnp.broadcast_to(indices(top.shape[-1]), top.shape)
    counted = (top > 0) & (ranks <= jnp.broadcast_to(limit, top.shape[:-1])[..., None])
    next_largest = jnp.min(jnp.where(counted, top, jnp.inf), axis=-1, keepdims=True)
    most = next_largest / rounding(roots) ** 0.5
    return jnp.where(roots > most, most, roots)


def _usable(given: Row) -> tuple[Array, Array]:
    """The weights, with 0 where masked or bad, and which rows have no bad one."""
    assert given.scales is not None
    weights = given.observed(given.scales)
    good = jnp.isfinite(weights) & (weights >= 0)
    return jnp.where(good, weights, 0), good.all(axis=-1)
