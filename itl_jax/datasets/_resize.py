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
    # The axis that shrinks most goes first, so that nothing in between is larger than both ends.
    for axis in sorted((-2, -1), key=lambda axis: shape[axis] / images.shape[axis]):
        if images.shape[axis] != shape[axis]:
            images = _resize_last_axis(images.swapaxes(axis, -1), shape[axis]).swapaxes(axis, -1)
    return images


def _resize_last_axis(lines: np.ndarray, new: int) -> np.ndarray:
    """Adds up the pieces between old and new edges, so that no matrix of weights is needed."""
    old = lines.shape[-1]
    new_edges = np.arange(new + 1) * old
    edges = np.union1d(np.arange(old + 1) * new, new_edges)
    pieces = lines[..., edges[:-1] // new] * (np.diff(edges) / old)
    return np.add.reduceat(pieces, np.searchsorted(edges, new_edges[:-1]), axis=-1)
