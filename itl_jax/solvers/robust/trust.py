"""The weights of `robust_omp`: how far an entry is trusted, given the errors and the widths."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from itl_jax._arithmetic import matmul, real_size, safe_divide
from itl_jax.pursuit.row import Row

Shape = tuple[int, ...] | None

# The blur in samples, and as a share of the side of a square of as many, whichever is more.
_BLUR_SAMPLES, _BLUR_SHARE = 2.0, 0.027
# Up to this length, a product with a matrix blurs faster than a convolution.
_LONGEST_MATRIX = 512
# So many widths away a weight is exactly 0, so that no error is large enough to pull on the fit.
_FAR = 1e8


class Kernel(NamedTuple):
    """The weights' widths in the signal's units, and their form.

    Attributes:
        entry: the width for an entry's own error.
        cap: the size at which one error stops counting against its neighbours.
        region: the width for the errors around an entry.
        flat: whether the weights stay near 1 up to the width, and then fall twice as steeply.
    """

    entry: Float[Array, ""]
    cap: Float[Array, ""]
    region: Float[Array, ""]
    flat: Bool[Array, ""]

    def map_widths(self, change: Callable[[Array], Array]) -> "Kernel":
        """This kernel with `change` applied to its three widths."""
        return Kernel(change(self.entry), change(self.cap), change(self.region), self.flat)


def root_trust(shape: Shape, row: Row, error: Array, kernel: Kernel) -> Float[Array, " m"]:
    """√w. An entry is trusted if its own error is small, and with a `shape` those around it too."""

    def fall(square: Array) -> Array:
        return 1 / (1 + square * jnp.where(kernel.flat, jnp.minimum(square, _FAR), 1))

    square = square_ratio(error, kernel.entry)
    root = jnp.where(square < _FAR**2 / 2, fall(square), 0)
    if shape is not None:
        root *= fall(
            unrest(shape, row, error, kernel.cap) * square_ratio(kernel.cap, kernel.region)
        )
    return row.observed(root)


def unrest(shape: tuple[int, ...], row: Row, error: Array, cap: Array) -> Float[Array, " m"]:
    """The mean square of the nearby errors in units of `cap`, each levelling off at 1."""
    squares = square_ratio(error, cap)
    nearby = _blur(shape, squares / (1 + squares))
    if row.mask is None:
        return nearby
    return nearby / jnp.where(row.mask, _blur(shape, row.mask.astype(nearby.dtype)), 1)


def square_ratio(error: Array, width: Array) -> Array:
    """(`error` / `width`)², for errors of any size."""
    limit = lax.stop_gradient(_FAR * width)
    return jnp.square(safe_divide(jnp.clip(real_size(error), -limit, limit), width))


def region_size(shape: tuple[int, ...]) -> float:
    """How many entries count as nearby."""
    return math.prod(min(side, math.sqrt(2 * math.pi) * _spread(shape)) for side in shape)


def _spread(shape: tuple[int, ...]) -> float:
    return max(_BLUR_SAMPLES, _BLUR_SHARE * math.sqrt(math.prod(sorted(shape)[-2:])))


def _blur(shape: tuple[int, ...], values: Array) -> Array:
    spread = _spread(shape)
    image = values.reshape(shape)
    for _ in shape:
        image = jnp.moveaxis(_blur_last_axis(image, spread), -1, 0)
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
