"""Restoring a tile of one channel of a picture: predict, judge, repeat, and then fill in."""

import numpy as np
from scipy import ndimage

from itl_jax.restoration.patches import Cover
from itl_jax.restoration.picture.damage import DOUBT, first_guess, judge
from itl_jax.restoration.picture.holes import fill_holes
from itl_jax.restoration.picture.stuck import find_stuck
from itl_jax.restoration.prediction import (
    OVERLAP,
    Coder,
    fill_from_patches,
    predict,
    provisional,
    settle,
)
from itl_jax.restoration.request import Request, Tile

# The rounds of predicting and judging.
_ROUNDS = 4
# Fewer pixels than this cannot outvote each other.
_FEWEST = 12
# A chance this near to 0 or 1 is rounded, so that good pixels come back exactly.
_SURE = 5e-3
# Patches fill a hole unless a square of this side fits into it.
_WIDE = 5


def repair_picture(request: Request, coder: Coder, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
    """The repaired pixels, and the trust in the given ones."""
    estimate, trust = _nearest(tile.samples, tile.known), 1.0 * tile.known
    unseen = estimate
    if request.detect and np.sum(tile.known) >= _FEWEST and np.ptp(estimate) > 0:
        coder, unseen, trust = _detect(request, coder, tile, estimate)
        estimate = unseen + trust * (estimate - unseen)
    holes = ndimage.binary_opening(~tile.known, np.ones((_WIDE, _WIDE)))
    if np.any((trust < 1) & ~holes):
        fill = fill_from_patches(coder, estimate, trust**DOUBT, (trust < 1) & ~holes)
        # This fit has seen the doubtful pixels, so it would confirm them.
        fill += np.minimum(2 * trust**DOUBT, 1) * (unseen - fill)
        estimate = fill + trust * (tile.samples - fill)
    if holes.any():
        estimate = fill_holes(estimate, trust, holes)
    return np.clip(estimate, *tile.bounds), trust


def _detect(
    request: Request, coder: Coder, tile: Tile, filled: np.ndarray
) -> tuple[Coder, np.ndarray, np.ndarray]:
    """The settled coder, the predictions, and the trust."""
    stuck = find_stuck(filled, tile.known)
    usable = tile.known & ~stuck.suspect if np.any(tile.known & ~stuck.suspect) else tile.known
    smooth, near = first_guess(_nearest(filled, usable), usable, request.width or 1)
    estimate, trust, rng = np.where(near, filled, smooth), 1.0 * near, np.random.default_rng(0)
    for number in range(_ROUNDS):
        cover = Cover(filled.shape, coder.patch, OVERLAP, number)
        unseen = predict(provisional(coder), cover, estimate, trust**DOUBT, hide=rng)
        trust = judge(request, tile, filled - unseen, stuck, trust, early=2 * number < _ROUNDS)
        trust = np.clip((trust - _SURE) / (1 - 2 * _SURE), 0, 1)
        estimate = unseen + trust * (filled - unseen)
        # No earlier: the first guess trusts only smooth places, where one atom would win.
        coder = settle(coder, estimate, trust**DOUBT)
        if np.all(trust[usable] == 1):
            break
    return coder, unseen, trust


def _nearest(picture: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Each unknown pixel takes the value of the nearest known one, and is then smoothed."""
    if known.all():
        return picture
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return np.where(known, picture, ndimage.median_filter(picture[tuple(nearest)], 3))
