"""The weights of `robust_omp`, and how their widths follow the data."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from itl_jax._arithmetic import matmul
from itl_jax.pursuit.row import Row

Shape = tuple[int, ...] | None

# In units of the errors' scale: the widths that the data may choose among, and the size at which
# one error stops counting against its neighbours.
_CANDIDATES = (1.5, 3.0, 6.0, 12.0, 24.0)
_CAP = 10.0
# A fit makes its own errors look more peaked than the noise is, which flatters narrow widths.
_CAUTION = 1.0
# The blur in pixels, and as a share of the image's side, whichever is more.
_BLUR_PIXELS, _BLUR_SHARE = 2.0, 0.027


class Widths(NamedTuple):
    """In the signal's units: the width for one entry, and the cap and width for its region."""

    entry: Float[Array, ""]
    cap: Float[Array, ""]
    region: Float[Array, ""]


class Factors(NamedTuple):
    """The widths in units of their scales. If `adaptive`, the errors choose the entry's factor."""

    entry: Float[Array, ""]
    region: Float[Array, ""]
    adaptive: Bool[Array, ""]


def root_trust(shape: Shape, row: Row, error: Array, widths: Widths) -> Float[Array, " m"]:
    """√w. An entry is trusted if its own error is small, and in an image those around it too."""
    root = 1 / (1 + _square_ratio(error, widths.entry))
    if shape is not None:
        root /= 1 + _unrest(shape, row, error, widths.cap) * (widths.cap / widths.region) ** 2
    return row.observed(root)


def choose_widths(
    shape: Shape, row: Row, error: Array, relevance: Array, floor: Array, factors: Factors
) -> Widths:
    """The widths for these errors. Entries count by `relevance`, and no scale is below `floor`."""
    shares = relevance / jnp.maximum(jnp.sum(relevance), jnp.finfo(error.dtype).tiny)
    scale = smooth_median(jnp.abs(error) + floor, shares)
    cap = region = _CAP * scale
    if shape is not None:
        unrest = _unrest(shape, row, error, cap) + (floor / cap) ** 2
        typical = jnp.exp(matmul(shares, jnp.log(unrest + 1e-12)))
        region = factors.region * cap * jnp.sqrt(typical)
        shares /= (1 + unrest / (typical * factors.region**2)) ** 2
    best = _most_efficient(_square_ratio(error, scale), shares)
    return Widths(scale * jnp.where(factors.adaptive, best, factors.entry), cap, region)


def smooth_median(sizes: Float[Array, " m"], shares: Float[Array, " m"]) -> Float[Array, ""]:
    """The s at which the `shares`-weighted mean of 1/(1 + (size/s)²) is a half, or 1 if all are 0.

    Like the median it withstands outliers of any size in just under half of the entries.
    """

    def newton_step(count: Array, log_scale: Array) -> Array:
        below = 1 / (1 + _square_ratio(sizes, jnp.exp(log_scale)))
        slope = 2 * matmul(shares, below * (1 - below)) + 1e-6
        # Shrinking reach brings the root closer from far away, and ends any overshooting.
        reach = 16 * 0.6 ** count.astype(sizes.dtype)
        miss = jnp.sum(shares) / 2 - matmul(shares, below)
        return log_scale + jnp.clip(miss / slope, -reach, reach)

    start = matmul(shares, jnp.log(sizes + jnp.finfo(sizes.dtype).tiny))
    return jnp.exp(lax.fori_loop(0, 10, newton_step, start))


def _most_efficient(squares: Array, shares: Array) -> Array:
    """The candidate width with the least estimated variance of the fit, E[ψ²] / E[ψ']²."""
    candidates = jnp.asarray(_CANDIDATES, squares.dtype)
    z = squares / candidates[:, None] ** 2
    root = 1 / (1 + z)
    spread = matmul(root**2 * squares * root**2, shares)
    slope = jnp.maximum(matmul(root**3 * (1 - 3 * z), shares), 1e-9)
    return candidates[jnp.argmin(spread / slope**2 * (1 + _CAUTION / candidates))]


def _unrest(shape: tuple[int, ...], row: Row, error: Array, cap: Array) -> Array:
    """The mean square of the nearby errors in units of `cap`, each levelling off at 1."""
    squares = _square_ratio(error, cap)
    nearby = _blur(shape, squares / (1 + squares))
    if row.mask is None:
        return nearby
    return nearby / jnp.where(row.mask, _blur(shape, row.mask.astype(error.dtype)), 1)


def _blur(shape: tuple[int, ...], values: Array) -> Array:
    spread = max(_BLUR_PIXELS, _BLUR_SHARE * math.sqrt(math.prod(sorted(shape)[-2:])))
    image = values.reshape(shape)
    for length in reversed(shape):
        distances = np.subtract.outer(np.arange(length), np.arange(length)) / spread
        kernel = np.exp(-(distances**2) / 2) * (np.abs(distances) < 6)
        image = jnp.moveaxis(matmul(image, (kernel / kernel.sum(0)).astype(image.dtype)), -1, 0)
    return image.ravel()


def _square_ratio(error: Array, width: Array) -> Array:
    # The limit keeps a weight, which falls as the fourth power, above float32's smallest number.
    return jnp.square(jnp.clip(error * (1 / width), -1e8, 1e8))
