"""The formulas of the Gaussian kernel and the NOK loss. They check nothing."""

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from itl_jax.core.arithmetic import constant_scale

# The kernel is exactly 0 this many widths out, in every dtype.
_FAR = 1e3


def half_square(error: Float[Array, "..."], sigma: Float[Array, "..."]) -> Float[Array, "..."]:
    """u = e²/(2σ²). Far errors are capped, or their derivatives would be 0 times infinity."""
    sigma = jnp.maximum(sigma, jnp.finfo(sigma.dtype).tiny)
    # Two factors for each row spare each entry a division, and no derivative holds σ⁻².
    inverse = 1 / constant_scale(sigma)
    return jnp.square(jnp.clip(error * inverse, -_FAR, _FAR) * (1 / (sigma * inverse))) / 2


def nok_gamma(
    u: Float[Array, "..."], p: ArrayLike, weight_floor: ArrayLike, log_factor: ArrayLike = 0.0
) -> Float[Array, "..."]:
    """Equation 25 in terms of u = e²/(2σ²).

    Its factor p/(2σ²) can overflow where γ does not, so it comes as a logarithm. A fit does not
    depend on it.
    """
    # A short series where 1 - k would cancel is faster than `expm1`, and this is the hottest loop.
    series = u * (1 - u * (1 / 2 - u * (1 / 6 - u / 24)))
    gap = jnp.where(u < (120 * float(jnp.finfo(u.dtype).eps)) ** 0.2, series, 1 - jnp.exp(-u))
    return jnp.exp(jnp.log(gap + weight_floor) * (p / 2 - 1) - u + log_factor)


def width_rule(error_norm: Float[Array, "..."], m: Array | int) -> Float[Array, "..."]:
    """Equation 26."""
    return error_norm / (2 * m) ** 0.5


def nok_rho(u: Float[Array, "..."], p: ArrayLike) -> Float[Array, "..."]:
    """The summand ρ of equation 22, in terms of u = e²/(2σ²)."""
    gap = -jnp.expm1(-u)
    zero = gap == 0
    return jnp.where(zero, 0, jnp.exp(p / 2 * jnp.log(jnp.where(zero, 1, gap))))


def log_peak(sigma: Float[Array, "..."]) -> Float[Array, "..."]:
    """The logarithm of equation 12's factor 1/(√(2π)σ)."""
    return -jnp.log(sigma) - math.log(2 * math.pi) / 2
