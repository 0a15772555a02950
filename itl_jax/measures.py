"""The Gaussian kernel and what the paper builds on it: correntropy, the NOK loss, its weights.

Results have the dtype of the data, whatever the dtype of the parameters. A concrete parameter
that is not finite and positive raises `ValueError`. A traced one cannot be checked.
"""

import math
from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from itl_jax._arguments import check_positive
from itl_jax._arithmetic import constant_scale, safe_norm
from itl_jax._conversion import as_real, common_floats
from itl_jax._programs import BoundedJit
from itl_jax._sharding import shard_by_shard

# The kernel is exactly 0 this many widths out, in every dtype.
_FAR = 1e3


def gaussian_kernel(
    error: ArrayLike, sigma: ArrayLike, *, density: bool = False
) -> Float[Array, "..."]:
    """The Gaussian kernel k(e) = exp(-e² / (2σ²)), elementwise (equation 12).

    Args:
        error: any shape.
        sigma: the width, a scalar or one for each row, of shape `error.shape[:-1]`.
        density: divide by √(2π)σ, as equation 12 does. Otherwise the peak is 1, as equations 22
            and 25 need.

    Returns:
        An array of the shape of `error`.

    Examples:
        >>> [f"{k:.2f}" for k in gaussian_kernel([0, 1, 100], sigma=1.0)]
        ['1.00', '0.61', '0.00']
    """
    error = as_real("error", error)
    return _kernel(density, error, row_parameter("sigma", sigma, error))


def correntropy(
    x: ArrayLike, y: ArrayLike, sigma: ArrayLike, *, density: bool = False
) -> Float[Array, "*batch"]:
    """Correntropy, the mean of k(x - y) over the last axis (equation 11).

    Args:
        x: shape `(..., m)`.
        y: a shape that broadcasts with that of `x`.
        sigma: the width, a scalar or one for each row.
        density: use the kernel as a density, as in `gaussian_kernel`.

    Returns:
        One value for each row.

    Examples:
        An outlier costs one entry's share, however large it is:

        >>> print(correntropy([1, 2, 3, 4], [1, 2, 3, 1000], 1.0))
        0.75
    """
    error = _difference(*common_floats(x=x, y=y))
    _check_entries("x - y", error)
    return _correntropy(density, error, row_parameter("sigma", sigma, error))


def nok_loss(error: ArrayLike, sigma: ArrayLike, p: ArrayLike) -> Float[Array, "*batch"]:
    """The non-second-order kernel loss, the mean of (1 - k(e))^(p/2) (equation 22).

    It grows as |e|^p near zero and levels off at 1. An entry with zero error adds nothing to the
    derivatives, also for p ≤ 1, where the loss has a corner or a cusp there.

    Args:
        error: shape `(..., m)`.
        sigma: the width, a scalar or one for each row.
        p: the order, a scalar or one for each row. At 2 the loss is 1 - correntropy.

    Returns:
        One value in [0, 1] for each row.

    Examples:
        >>> print(nok_loss([0, 0, 0, 1000], sigma=1.0, p=1.7))
        0.25
    """
    error = as_real("error", error)
    _check_entries("error", error)
    return _loss(error, row_parameter("sigma", sigma, error), row_parameter("p", p, error))


def nok_weights(
    error: ArrayLike, sigma: ArrayLike, p: ArrayLike, *, weight_floor: ArrayLike = 1e-6
) -> Float[Array, "..."]:
    """The weights γ that turn the NOK loss into least squares, elementwise (equation 25).

    γ = p / (2σ²) · (1 - k(e) + weight_floor)^(p/2 - 1) · k(e)

    Args:
        error: any shape.
        sigma: the width, a scalar or one for each row.
        p: the order, a scalar or one for each row.
        weight_floor: positive. It keeps γ finite at zero error for p < 2.

    Returns:
        An array of the shape of `error`, in units of 1/σ².

    Examples:
        >>> [f"{gamma:.2f}" for gamma in nok_weights([0, 1, 100], sigma=1.0, p=1.7)]
        ['6.75', '0.59', '0.00']
    """
    error = as_real("error", error)
    return _weights(
        error,
        row_parameter("sigma", sigma, error),
        row_parameter("p", p, error),
        row_parameter("weight_floor", weight_floor, error),
    )


def kernel_width(error: ArrayLike) -> Float[Array, "*batch"]:
    """The paper's kernel width, σ = ‖e‖ / √(2m) (equations 19 and 26).

    Args:
        error: shape `(..., m)`.

    Returns:
        One width for each row. It is 0 for a zero row, which the other measures do not accept.

    Examples:
        >>> [f"{sigma:.2f}" for sigma in kernel_width([[2, -2, 0, 0], [0, 0, 0, 0]])]
        ['1.00', '0.00']
    """
    error = as_real("error", error)
    _check_entries("error", error)
    return _width(error)


def half_square(error: Float[Array, "..."], sigma: Float[Array, "..."]) -> Float[Array, "..."]:
    """u = e²/(2σ²). Far errors are capped, or their derivatives would be 0 times infinity."""
    sigma = jnp.maximum(sigma, jnp.finfo(sigma.dtype).tiny)
    # Two factors for each row spare each entry a division, and no derivative holds σ⁻².
    inverse = 1 / constant_scale(sigma)
    return jnp.square(jnp.clip(error * inverse, -_FAR, _FAR) * (1 / (sigma * inverse))) / 2


def nok_gamma(
    u: Float[Array, "..."], p: ArrayLike, weight_floor: ArrayLike, log_factor: ArrayLike = 0.0
) -> Float[Array, "..."]:
    """Equation 25 in terms of u = e²/(2σ²). Checks nothing.

    Its factor p/(2σ²) can overflow where γ does not, so it comes as a logarithm. A fit does not
    depend on it.
    """
    # A short series where 1 - k would cancel is faster than `expm1`, and this is the hottest loop.
    series = u * (1 - u * (1 / 2 - u * (1 / 6 - u / 24)))
    gap = jnp.where(u < (120 * float(jnp.finfo(u.dtype).eps)) ** 0.2, series, 1 - jnp.exp(-u))
    return jnp.exp(jnp.log(gap + weight_floor) * (p / 2 - 1) - u + log_factor)


def width_rule(error_norm: Float[Array, "..."], m: Array | int) -> Float[Array, "..."]:
    """Equation 26. Checks nothing."""
    return error_norm / (2 * m) ** 0.5


def nok_rho(u: Float[Array, "..."], p: ArrayLike) -> Float[Array, "..."]:
    """The summand ρ of equation 22, in terms of u = e²/(2σ²). Checks nothing."""
    gap = -jnp.expm1(-u)
    zero = gap == 0
    return jnp.where(zero, 0, jnp.exp(p / 2 * jnp.log(jnp.where(zero, 1, gap))))


def log_peak(sigma: Float[Array, "..."]) -> Float[Array, "..."]:
    """The logarithm of equation 12's factor 1/(√(2π)σ). Checks nothing."""
    return -jnp.log(sigma) - math.log(2 * math.pi) / 2


def row_parameter(name: str, value: ArrayLike, data: Array) -> Float[Array, "..."]:
    """Checks a positive scalar, or one for each row of `data`, and makes it broadcast with it."""
    check_positive(name, value)
    array = as_real(name, value).astype(data.dtype)
    if array.ndim == 0:
        return array
    if array.shape != data.shape[:-1]:
        raise ValueError(
            f"`{name}` must be a scalar or hold one value for each row, but its shape is "
            f"{array.shape} and the data's is {data.shape}."
        )
    return array[..., None]


def _check_entries(name: str, error: Array) -> None:
    if error.ndim == 0 or error.shape[-1] == 0:
        raise ValueError(f"`{name}` needs a non-empty last axis, but its shape is {error.shape}.")


@partial(BoundedJit, n_static=1, light=True)
def _kernel(density: bool, error: Array, sigma: Array) -> Array:
    u = half_square(error, sigma)
    return jnp.exp(log_peak(sigma) - u if density else -u)


@partial(BoundedJit, n_static=1, light=True)
def _correntropy(density: bool, error: Array, sigma: Array) -> Array:
    return jnp.mean(_kernel(density, error, sigma), axis=-1)


@partial(BoundedJit, light=True)
def _difference(x: Array, y: Array) -> Array:
    shape = jnp.broadcast_shapes(x.shape, y.shape)
    pair = (jnp.broadcast_to(x, shape), jnp.broadcast_to(y, shape))
    return shard_by_shard(lambda _, pair: pair[0] - pair[1], (), pair, len(shape))


@partial(BoundedJit, light=True)
def _loss(error: Array, sigma: Array, p: Array) -> Array:
    return jnp.mean(nok_rho(half_square(error, sigma), p), axis=-1)


@partial(BoundedJit, light=True)
def _weights(error: Array, sigma: Array, p: Array, weight_floor: Array) -> Array:
    return p / 2 * nok_gamma(half_square(error, sigma), p, weight_floor, -2 * jnp.log(sigma))


@partial(BoundedJit, light=True)
def _width(error: Array) -> Array:
    return width_rule(safe_norm(error), error.shape[-1])
