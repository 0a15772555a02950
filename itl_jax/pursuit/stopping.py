"""`tol="auto"`: keeping the atoms that gain more than the best of the dictionary would on noise.

This is the extended BIC of Chen and Chen (Biometrika, 2008), taken along the greedy path.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float, Int32

from itl_jax._arithmetic import as_shares, dot, matmul, project, squares
from itl_jax.pursuit.joint import group_max, group_sum


def effective_entries(weights: Float[Array, " m"]) -> Float[Array, ""]:
    """How many equally weighted entries would say as much."""
    shares = as_shares(weights)
    return 1 / jnp.maximum(matmul(shares, shares), 1 / len(weights))


def share_left(vector: Array, target: Array) -> Float[Array, ""]:
    """The share of the squared residual `target` that a unit `vector` leaves."""
    energy = dot(target, target)
    return 1 - jnp.where(energy > 0, squares(project(vector, target)) / energy, 0)


def merit(
    left: Array, target: Array, entries: Array, slot: Array, n_atoms: int, share: Array | None
) -> Array:
    """How far an atom in `slot` lowers the criterion, if so much of `target` is `left` by it."""
    eps = jnp.finfo(left.dtype).eps
    # The entries that earlier atoms used up say nothing, or a long support would always pay.
    freedom = jnp.maximum(entries - slot.astype(entries.dtype) - 1, 0)
    parts = 2 if jnp.iscomplexobj(target) else 1
    gain = -parts * group_sum(share, freedom * jnp.log(jnp.clip(left, eps, 1 / eps)))
    price = jnp.log(group_max(share, entries)) + 2 * math.log(n_atoms)
    # An atom has a real value for each signal and part. The further ones raise the price as they
    # raise the tail of χ² (Laurent and Massart, Annals of Statistics, 2000).
    further = jnp.maximum(parts * group_sum(share, jnp.sign(dot(target, target))) - 1, 0)
    return gain - price - further - jnp.sqrt(2 * further * price)


def best_count(merits: Float[Array, " sparsity"]) -> Int32[Array, ""]:
    """Where the criterion is least. Many equal atoms may pay together, although none does alone."""
    return jnp.argmax(jnp.cumsum(jnp.pad(merits, (1, 0)))).astype(jnp.int32)
