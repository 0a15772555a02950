"""The Gaussian kernel and what the paper builds on it: correntropy, the NOK loss, its weights.

Results have the dtype of the data, whatever the dtype of the parameters. A concrete parameter
that is not finite and positive raises `ValueError`. A traced one cannot be checked.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from itl_jax.batching.sharding import row_by_row
from itl_jax.core.arithmetic import safe_norm
from itl_jax.core.kernel import half_square, log_peak, nok_gamma, nok_rho, width_rule
from itl_jax.host.arguments import check_positive
from itl_jax.host.conversion import as_real, common_floats
from itl_jax.host.programs import compiled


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


@compiled(1, light=True)
def _kernel(density: bool, error: Array, sigma: Array) -> Array:
    u = half_square(error, sigma)
    return jnp.exp(log_peak(sigma) - u if density else -u)


@compiled(1, light=True)
def _correntropy(density: bool, error: Array, sigma: Array) -> Array:
    return jnp.mean(_kernel(density, error, sigma), axis=-1)


@compiled(light=True)
def _difference(x: Array, y: Array) -> Array:
    shape = jnp.broadcast_shapes(x.shape, y.shape)
    pair = (jnp.broadcast_to(x, shape), jnp.broadcast_to(y, shape))
    return row_by_row(lambda _, pair: pair[0] - pair[1], (), pair, max(len(shape) - 1, 0))


@compiled(light=True)
def _loss(error: Array, sigma: Array, p: Array) -> Array:
    return jnp.mean(nok_rho(half_square(error, sigma), p), axis=-1)


@compiled(light=True)
def _weights(error: Array, sigma: Array, p: Array, weight_floor: Array) -> Array:
    return p / 2 * nok_gamma(half_square(error, sigma), p, weight_floor, -2 * jnp.log(sigma))


@compiled(light=True)
def _width(error: Array) -> Array:
    return width_rule(safe_norm(error), error.shape[-1])
