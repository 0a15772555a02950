"""The kernel width that follows the error (equation 26)."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from itl_jax._arithmetic import dot, rounding
from itl_jax.pursuit.row import Row


def rule_width(row: Row, error: Float[Array, " m"]) -> Float[Array, ""]:
    """Equation 26 over the observed entries, floored above the rounding error of an exact fit."""
    floor = 8 * rounding(error)
    return jnp.sqrt(jnp.maximum(dot(error, error) / (2 * row.n_observed()), floor**2))


def kernel_sigma(row: Row, error: Float[Array, " m"]) -> Float[Array, ""]:
    """The caller's `sigma`, or else `sigma_scale` times equation 26."""
    if "sigma" in row.params:
        return row.params["sigma"]
    return row.params["sigma_scale"] * rule_width(row, error)
