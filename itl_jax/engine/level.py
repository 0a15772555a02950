"""`sum_to_one`: a level that the atoms share is taken off them and off the signal.

For shares that sum to 1 that is the same problem, and the level no longer uses up the digits.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from itl_jax.engine.weights import signal_norms
from itl_jax.pursuit.row import Row


def without_level(dictionary: Array, given: Row) -> tuple[Array, Row]:
    """At each entry, the atoms end up no further from 0 than from each other."""
    low, high = (lax.stop_gradient(end(dictionary, axis=1)) for end in (jnp.min, jnp.max))
    level = jnp.clip(0, low - (high - low), high + (high - low))
    level = jnp.where(jnp.isfinite(level), level, 0)
    moved = given._replace(signal=given.signal - level[None])
    # `tol` stays relative to the caller's signal.
    ratios = lax.stop_gradient(signal_norms(given) / signal_norms(moved))
    tol = given.params["tol"] * jnp.where(jnp.isfinite(ratios), ratios, 1)
    return dictionary - level[:, None], moved.with_params({"tol": tol})
