"""Resizing by area averaging."""

import functools

import numpy as np
from jaxtyping import Float


@functools.lru_cache(maxsize=8)
def area_weights(old: int, new: int) -> Float[np.ndarray, "new old"]:
    """Returns the share of each new pixel that each old pixel covers, along one axis."""
    # In units of 1 / (old * new) of the axis every edge is an integer, so overlaps are exact.
    old_edges = np.arange(old + 1) * new
    new_edges = np.arange(new + 1)[:, None] * old
    overlap = np.minimum(old_edges[1:], new_edges[1:]) - np.maximum(old_edges[:-1], new_edges[:-1])
    weights = np.maximum(overlap, 0) / old
    weights.flags.writeable = False  # Every caller shares the cached array.
    return weights


def resize(
    images: Float[np.ndarray, "*n old_h old_w"], shape: tuple[int, int]
) -> Float[np.ndarray, "*n h w"]:
    """Gives each new pixel the mean of the area that it covers."""
    height, width = images.shape[-2:]
    if (height, width) == shape:
        return images
    return area_weights(height, shape[0]) @ images @ area_weights(width, shape[1]).T
