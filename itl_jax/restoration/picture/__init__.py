"""Restoring a tile of one channel of a picture: predict, judge, repeat, and then fill in."""

import numpy as np
from scipy import ndimage

from itl_jax.restoration.cover import Cover
from itl_jax.restoration.lookalikes import can_judge, joined, long_tail, stars
from itl_jax.restoration.picture.damage import DOUBT, first_guess, judge
from itl_jax.restoration.picture.holes import fill_holes
from itl_jax.restoration.picture.stuck import find_stuck, neighbour_mean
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
_CELLS = [np.s_[..., y::2, x::2] for y in (0, 1) for x in (0, 1)]
_FEWEST_CELLS = 100


def repair_picture(request: Request, coder: Coder, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
    """The repaired pixels, and the trust in the given ones."""
    if not _is_mosaic(tile):
        return _repair(request, coder, tile)
    estimate, trust = np.zeros((2, *tile.samples.shape))
    for cell in _CELLS:
        one = tile._replace(
            samples=tile.samples[cell], known=tile.known[cell], bounds=tile.bounds[cell]
        )
        estimate[cell], trust[cell] = _repair(request, coder, one)
    return estimate, trust


def _is_mosaic(tile: Tile) -> bool:
    """A raw frame is four pictures in one: each place in its 2 × 2 cells has its own level."""
    if min(np.sum(tile.known[cell]) for cell in _CELLS) < _FEWEST_CELLS:
        return False
    signs = np.sign(tile.samples - neighbour_mean(tile.samples, 3))
    leanings = [np.mean(signs[cell][tile.known[cell]]) for cell in _CELLS]
    return bool(np.ptp(leanings) > 0.5)


def _repair(request: Request, coder: Coder, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
    estimate, trust = _nearest(tile.samples, tile.known), 1.0 * tile.known
    if can_judge(request, tile) and np.sum(tile.known) >= _FEWEST and np.ptp(estimate) > 0:
        coder, unseen, trust = _detect(request, coder, tile, estimate)
        estimate = unseen + trust * (estimate - unseen)
    holes = ndimage.binary_opening(~tile.known, np.ones((_WIDE, _WIDE)))
    if np.any((trust < 1) & ~holes):
        fill = fill_from_patches(coder, estimate, trust**DOUBT, (trust < 1) & ~holes)
        estimate = fill + trust * (tile.samples - fill)
    if holes.any():
        estimate = fill_holes(estimate, trust, holes)
    return np.clip(estimate, *tile.bounds), trust


def _detect(
    request: Request, coder: Coder, tile: Tile, filled: np.ndarray
) -> tuple[Coder, np.ndarray, np.ndarray]:
    """The settled coder, the predictions, and the trust."""
    stuck = find_stuck(filled, tile.known, request.width)
    usable = tile.known & ~stuck.suspect if np.any(tile.known & ~stuck.suspect) else tile.known
    smooth, near = first_guess(_nearest(filled, usable), usable, request.width or 1)
    estimate, trust, rng = np.where(near, filled, smooth), 1.0 * near, np.random.default_rng(0)
    for number in range(_ROUNDS):
        cover = Cover(filled.shape, coder.patch, OVERLAP, number)
        unseen = predict(provisional(coder), cover, estimate, trust**DOUBT, hide=rng)
        trust = judge(request, tile, filled - unseen, stuck, trust, early=2 * number < _ROUNDS)
        trust = _rounded(trust)
        estimate = unseen + trust * (filled - unseen)
        # No earlier: the first guess trusts only smooth places, where one atom would win.
        coder = settle(coder, estimate, trust**DOUBT)
        if np.all(trust[usable] == 1):
            break
    if request.width is None:
        trust = np.where(_signal(tile, filled, unseen, trust), 1, trust)
    return coder, unseen, trust


def _rounded(trust: np.ndarray) -> np.ndarray:
    return np.clip((trust - _SURE) / (1 - 2 * _SURE), 0, 1)


def _signal(tile: Tile, filled: np.ndarray, unseen: np.ndarray, trust: np.ndarray) -> np.ndarray:
    """The strokes, stars and speckle among the pixels that were distrusted."""
    doubted, bad = tile.known & (trust < 1), tile.known & (trust < 0.5)
    repaired = unseen + trust * (filled - unseen)
    kept = joined(np.sign(filled - unseen) * bad) | stars(filled, repaired, doubted, tile.grain)
    if kept.any():
        # These have misled the predictions round them, where a median now knows better.
        misled = np.abs(filled - ndimage.median_filter(repaired, 5)) < np.abs(filled - unseen) / 2
        kept |= ndimage.maximum_filter(kept, 7) & (misled | ~bad)
    return tile.known & (kept | long_tail(filled, bad, tile.known))


def _nearest(picture: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Each unknown pixel takes the value of the nearest known one, and is then smoothed."""
    if known.all():
        return picture
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return np.where(known, picture, ndimage.median_filter(picture[tuple(nearest)], 3))
