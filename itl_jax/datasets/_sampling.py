"""Choosing entries at random."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray


def choose_entries(key: PRNGKeyArray, shape: tuple[int, ...], count: int) -> Bool[Array, "..."]:
    """Marks exactly `count` entries along the last axis, drawn anew for each row."""
    marks = jnp.broadcast_to(jnp.arange(shape[-1]) < count, shape)
    return jax.random.permutation(key, marks, axis=-1, independent=True)
