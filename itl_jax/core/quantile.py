"""A robust scale that needs no sorting."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from itl_jax.batching.primitives import unrolled
from itl_jax.core.arithmetic import matmul


def smooth_quantile(sizes: Array, shares: Array, level: Array | float) -> Float[Array, ""]:
    """The s at which the `shares`-weighted mean of 1/(1 + (size/s)²) is `level`, or 1 if all are 0.

    This M-estimate of scale withstands outliers of any size in just under 1 - `level` of them.
    """

    def newton_step(count: Array, log_scale: Array) -> Array:
        below = 1 / (1 + jnp.square(sizes * jnp.exp(-log_scale)))
        slope = 2 * matmul(shares, below * (1 - below)) + 1e-6
        # Shrinking reach brings the root closer from far away, and ends any overshooting.
        reach = 20 * 0.6 ** jnp.asarray(count, sizes.dtype)
        miss = level * jnp.sum(shares) - matmul(shares, below)
        return jnp.maximum(log_scale + jnp.clip(miss / slope, -reach, reach), least)

    least = jnp.log(jnp.finfo(sizes.dtype).tiny) + 2
    start = matmul(shares, jnp.maximum(jnp.log(sizes), least))
    return jnp.exp(lax.fori_loop(0, 10, newton_step, start, unroll=unrolled()))
