"""Covering a block of each image."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from itl_jax.host.arguments import check_key, check_pair
from itl_jax.host.conversion import as_plain


def occlude(
    key: PRNGKeyArray,
    images: Float[ArrayLike, "*n h w"],
    *,
    fraction: float | None = None,
    size: tuple[int, int] | None = None,
    occluder: Float[ArrayLike, "rows columns"] | None = None,
) -> tuple[Float[Array, "*n h w"], Bool[Array, "*n h w"]]:
    """Pastes a block into each image, at its own uniformly random place.

    Args:
      key: A JAX random key.
      images: One image or a batch, with grey levels on [0, 1].
      fraction: The share to cover, with a square of side `round(sqrt(fraction * h * w))`. Static.
      size: The block's (height, width), instead of `fraction`. Static.
      occluder: A grey picture on [0, 1], all of which is resized to the block by area averaging.
        `None` fills each block with its own uniform random values on [0, 1).

    Returns:
      The occluded images, and an array that is true at the covered pixels. A solver's `mask`
      marks the observed entries, so it is the negation of that array.

    Examples:
      >>> images, covered = occlude(jax.random.key(0), jnp.zeros((3, 48, 42)), fraction=0.2)
      >>> covered.sum(axis=(1, 2)).tolist()
      [400, 400, 400]
    """
    check_key(key)
    images = _as_grey("images", images)
    if images.ndim not in (2, 3):
        raise ValueError(
            f"`images` must have shape (h, w) or (n, h, w), but it has {images.shape}."
        )
    height, width = images.shape[-2:]
    size = _block_size(fraction, size, height, width)
    if 0 in size:
        return images, jnp.zeros(images.shape, bool)

    batch = images[None] if images.ndim == 2 else images
    n = len(batch)
    top_key, left_key, block_key = jax.random.split(key, 3)
    tops = jax.random.randint(top_key, (n,), 0, height - size[0] + 1)
    lefts = jax.random.randint(left_key, (n,), 0, width - size[1] + 1)
    if occluder is None:
        blocks = jax.random.uniform(block_key, (n, *size), images.dtype)
    else:
        blocks = jnp.broadcast_to(_fit(occluder, size).astype(images.dtype), (n, *size))
    paste = jax.vmap(jax.lax.dynamic_update_slice)
    occluded = paste(batch, blocks, (tops, lefts))
    covered = paste(jnp.zeros(batch.shape, bool), jnp.ones(blocks.shape, bool), (tops, lefts))
    return occluded.reshape(images.shape), covered.reshape(images.shape)


def _as_grey(name: str, value: ArrayLike) -> Array:
    array = jnp.asarray(as_plain(name, value))
    # Casting would silently mix levels of 0..255 with levels of 0..1.
    if not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(
            f"`{name}` must hold floats on [0, 1], but its dtype is {array.dtype}. "
            "Divide 8-bit grey levels by 255."
        )
    return array


def _block_size(
    fraction: float | None, size: tuple[int, int] | None, height: int, width: int
) -> tuple[int, int]:
    if fraction is not None and size is None:
        if not 0 <= fraction <= 1:
            raise ValueError(f"`fraction` must lie in [0, 1] (0.2 for 20%), but it is {fraction}.")
        side = round(math.sqrt(fraction * height * width))
        if side > min(height, width):
            raise ValueError(
                f"`fraction` {fraction} needs a square of side {side}, which does not fit images "
                f"of {(height, width)}. Lower it, or give an oblong `size`."
            )
        return side, side
    if size is not None and fraction is None:
        size = check_pair("size", size, least=0)
        if size[0] > height or size[1] > width:
            raise ValueError(
                f"`size` {size} does not fit images of {(height, width)}. "
                "Give a smaller block or larger images."
            )
        return size
    raise ValueError("Give exactly one of `fraction` and `size`.")


def _fit(occluder: ArrayLike, size: tuple[int, int]) -> Float[Array, "h w"]:
    picture = _as_grey("occluder", occluder)
    if picture.ndim != 2 or picture.size == 0:
        raise ValueError(
            f"`occluder` must be a non-empty 2-D picture, but its shape is {picture.shape}. "
            "Convert a colour picture to grey first."
        )
    rows, columns = (w.astype(picture.dtype) for w in map(_overlaps, picture.shape, size))
    return jnp.einsum("ir,rc,jc->ij", rows, picture, columns, precision="highest")


def _overlaps(old: int, new: int) -> Float[np.ndarray, "new old"]:
    """The share of each new pixel that each old one covers. JAX has no resizing by areas."""
    edges = np.clip(np.arange(old + 1) * new / old - np.arange(new)[:, None], 0, 1)
    return np.diff(edges)
