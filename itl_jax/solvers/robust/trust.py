"""How far an entry is trusted, given the errors and a kernel width."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from itl_jax.core.arithmetic import matmul, real_size, safe_divide, safe_sqrt
from itl_jax.core.problem import Row

Shape = tuple[int, ...] | None

# An entry's neighbours lie within two samples, or within this share of a square picture's side.
_BLUR_SAMPLES, _BLUR_SHARE = 2.0, 0.027
# Up to this length, a product with a matrix blurs faster than a convolution.
_LONGEST_MATRIX = 512
# This many widths away a weight is exactly 0, so that no error is large enough to move the fit.
FAR = 1e8


def root_trust(shape: Shape, row: Row, error: Array, width: Array) -> Float[Array, " m"]:
    """√w for the Geman-McClure weight w = 1/(1 + (e/σ)²)².

    With a `shape`, w is multiplied by the mean weight of the entry's neighbours: once in a series,
    where more would widen the gap round a burst, and four times in a picture.
    """
    square = square_ratio(error, width)
    root = row.observed(jnp.where(square < FAR**2 / 2, 1 / (1 + square), 0))
    if shape is None:
        return root
    nearby = _blur(shape, root**2)
    if row.mask is not None:
        nearby /= jnp.where(row.mask, _blur(shape, row.mask.astype(nearby.dtype)), 1)
    return root * (nearby**2 if is_picture(shape) else safe_sqrt(nearby))


def relative_trust(shape: Shape, row: Row, error: Array, width: Array) -> Float[Array, " m"]:
    """w. With a `shape` it is scaled to a maximum of 1, as every entry has some error nearby."""
    weights = root_trust(shape, row, error, width) ** 2
    return weights if shape is None else weights / jnp.maximum(jnp.max(weights), 1e-6)


def is_picture(shape: Shape) -> bool:
    """Whether entries have neighbours in more than one direction."""
    return sum(side > 1 for side in shape or ()) > 1


def patch_side(shape: Shape) -> float:
    """The side of a square of pixels that err together, or 1 if the signal is no picture."""
    return max(1.0, 2 * math.pi**0.5 * _spread(shape)) if shape and is_picture(shape) else 1.0


def relative_slope(square: Array) -> Array:
    """ψ′/w for the influence function ψ(e) = w·e, at these values of (e/σ)²."""
    return (1 - 3 * square) / (1 + square)


def square_ratio(error: Array, width: Array) -> Array:
    """(`error` / `width`)², for errors of any size."""
    limit = lax.stop_gradient(FAR * width)
    return jnp.square(safe_divide(jnp.clip(real_size(error), -limit, limit), width))


def _spread(shape: tuple[int, ...]) -> float:
    return _BLUR_SHARE * math.sqrt(math.prod(sorted(shape)[-2:]))


def _blur(shape: tuple[int, ...], values: Array) -> Array:
    image = values.reshape(shape)
    for _ in shape:
        image = jnp.moveaxis(_blur_last_axis(image, max(_BLUR_SAMPLES, _spread(shape))), -1, 0)
    return image.ravel()


def _blur_last_axis(image: Array, spread: float) -> Array:
    """A Gaussian mean of the neighbours, which are fewer at the ends."""

    def bell(distances: np.ndarray) -> np.ndarray:
        return np.exp(-((distances / spread) ** 2) / 2) * (np.abs(distances) < 6 * spread)

    length = image.shape[-1]
    if length <= _LONGEST_MATRIX:
        matrix = bell(np.subtract.outer(np.arange(length), np.arange(length)))
        return matmul(image, (matrix / matrix.sum(0)).astype(image.dtype))
    reach = min(int(6 * spread), (length - 1) // 2)
    taps = bell(np.arange(-reach, reach + 1))

    def blur(line: Array) -> Array:
        sums = jnp.convolve(line, taps.astype(line.dtype), "same", precision=lax.Precision.HIGHEST)
        return sums / np.convolve(np.ones(length), taps, "same").astype(line.dtype)

    return jax.vmap(blur)(image.reshape(-1, length)).reshape(image.shape)
