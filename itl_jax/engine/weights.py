"""`weights=`: the solver works on entries times their weights' roots, and its answer comes back.

The roots are divided by the largest of their row, so that no threshold depends on their units.
"""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array

from itl_jax._arithmetic import constant_scale, mixed_products, nan_unless, safe_divide, safe_sqrt
from itl_jax.pursuit.row import Row
from itl_jax.solution import Solution, Status

# The name of that divisor among the row's parameters. It is NaN, and so invalid, for bad weights.
UNIT = "weights' unit"


def weigh_rows(given: Row) -> Row:
    """The rows to solve, for rows whose `scales` are the caller's weights."""
    weights, valid = _usable(given)
    roots = safe_sqrt(weights)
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
    return dataclasses.replace(
        solution,
        residual=nan_unless(valid[..., None], residual),
        weights=nan_unless(valid[..., None], trust * _usable(given)[0]),
        sigma=solution.sigma * unit,
        residual_norms=solution.residual_norms * unit[..., None],
    )


def _usable(given: Row) -> tuple[Array, Array]:
    """The weights, with 0 where masked or bad, and which rows have no bad one."""
    assert given.scales is not None
    weights = given.observed(given.scales)
    good = jnp.isfinite(weights) & (weights >= 0)
    return jnp.where(good, weights, 0), good.all(axis=-1)
