"""`tol="auto"`: keeping the atoms that gain more than the best of the dictionary would on noise.

This is the extended BIC of Chen and Chen (Biometrika, 2008), taken along the greedy path.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float, Int32

from itl_jax._arithmetic import as_shares, matmul
from itl_jax.pursuit.least_squares import Direction


def effective_entries(weights: Float[Array, " m"]) -> Float[Array, ""]:
    """How many equally weighted entries would say as much."""
    shares = as_shares(weights)
    return 1 / jnp.maximum(matmul(shares, shares), 1 / len(weights))


def merit(direction: Direction, target: Array, entries: Array, slot: Array, n_atoms: int) -> Array:
    """How far the atom for `slot` lowers the criterion. `target` is the residual before it."""
    share = (matmul(direction.rest, target) * direction.factor) ** 2 / matmul(target, target)
    left = jnp.maximum(1 - share, jnp.finfo(share.dtype).eps)
    # The entries that earlier atoms used up say nothing, or a long support would always pay.
    freedom = jnp.maximum(entries - slot.astype(entries.dtype) - 1, 0)
    return -freedom * jnp.log(left) - jnp.log(entries) - 2 * math.log(n_atoms)


def best_count(merits: Float[Array, " sparsity"]) -> Int32[Array, ""]:
    """Where the criterion is least. Many equal atoms may pay together, although none does alone."""
    return jnp.argmax(jnp.cumsum(jnp.pad(merits, (1, 0)))).astype(jnp.int32)
