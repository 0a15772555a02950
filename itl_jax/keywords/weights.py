"""`weights=`: the solver works on entries times their weights' roots, and its answer comes back.

The roots are divided by the largest of their row, so that no threshold depends on their units.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from itl_jax.core.arithmetic import (
    constant_scale,
    indices,
    real_size,
    rounding,
    safe_divide,
    safe_norm,
    safe_sqrt,
)
from itl_jax.core.problem import Problem, Solve
from itl_jax.host.arguments import check_positive
from itl_jax.host.checks import check_mask_shape
from itl_jax.host.conversion import as_array, float_dtype, is_known, on_host
from itl_jax.host.programs import compiled
from itl_jax.keywords.keyword import Keyword, with_fields
from itl_jax.solution import Solution


def _weighted(solve: Solve, problem: Problem, weights: Array) -> Solution:
    given, weights = problem.rows, problem.rows.observed(weights)
    good = jnp.isfinite(weights) & (weights >= 0)
    weights, usable = jnp.where(good, weights, 0), good.all(axis=-1)
    slots, roots = min(problem.slots, weights.shape[-1]), safe_sqrt(weights)
    if problem.method.loss.penalty is None:  # Beside a penalty, a weight's own size counts.
        roots = _capped(roots, given.most_atoms(slots), slots)
    unit = constant_scale(jnp.max(roots, axis=-1))
    roots /= unit[..., None]
    # A NaN must reach the solver, but not the derivative of weights that other rows share.
    finite = jnp.isfinite(given.signal)
    clean = jnp.where(finite, given.signal, 0)
    signal = jnp.where(finite, clean * roots, given.signal)
    params = problem.method.units.weighted(given.params, unit)
    params["tol"] = jnp.where(usable, params["tol"], -1)  # So a row with a bad weight is invalid.
    solution = solve(
        problem.with_rows(signal=signal, mask=roots > 0, roots=roots, params=params, unit=unit)
    )

    def unweighted(fields: dict[str, Array]) -> dict[str, Array]:
        residual = safe_divide(fields["residual"], jnp.where(roots > 0, roots, 1))
        first = safe_norm(real_size(clean) * safe_sqrt(weights))
        return {
            "residual": residual,
            "weights": fields["weights"] * weights,
            "sigma": fields["sigma"] * unit,
            "residual_norms": (fields["residual_norms"] * unit[..., None]).at[..., 0].set(first),
        }

    return with_fields(solution, unweighted)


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


def _check(weights: Any, problem: Problem) -> Any:
    """`weights` as precise as `signal`. Masked ones become 0, and those under `mask` may be bad."""
    weights, signal, mask = as_array("weights", weights), problem.rows.signal, problem.rows.mask
    float_dtype("weights", weights)
    check_mask_shape(weights.shape, signal.shape, "weights")
    dtype = np.finfo(signal.dtype).dtype
    # A device's array is read only if a bad value has to be looked for under the mask.
    on_device = isinstance(weights, jax.Array) and is_known(weights)
    if not is_known((weights, mask)) or (on_device and _are_ordinary(weights, dtype)):
        return jnp.asarray(weights.filled(0) if np.ma.is_masked(weights) else weights, dtype)
    values = np.ma.filled(on_host("weights", weights), 0)
    seen = values if mask is None else np.where(jax.device_get(mask), values, 0)
    check_positive("weights", seen, allow_zero=True)
    limits, largest = np.finfo(dtype), seen.max(axis=-1, initial=0).astype(np.float64)
    if ((largest > limits.max) | ((largest > 0) & (largest < limits.tiny))).any():
        raise ValueError(f"`weights` lie outside the range of {dtype}. Divide them by their mean.")
    if isinstance(weights, jax.Array):
        return weights if weights.dtype == dtype else weights.astype(dtype)
    return values.astype(dtype)


def _are_ordinary(weights: Array, dtype: Any) -> bool:
    verdict = _all_in_range(dtype, weights)
    return is_known(verdict) and bool(jax.device_get(verdict))


@compiled(1, light=True)
def _all_in_range(dtype: Any, weights: Array) -> Array:
    # A device takes numbers below the normal range for 0, so only the bits tell.
    zero = weights.view(f"uint{8 * weights.dtype.itemsize}") == 0
    narrow = weights.astype(dtype)
    return (zero | (jnp.isfinite(narrow) & (narrow >= jnp.finfo(dtype).tiny))).all()


WEIGHTS = Keyword(
    "weights",
    "the entries' inverse variances, shaped as `mask` is. 0 hides an entry.",
    _check,
    _weighted,
)
