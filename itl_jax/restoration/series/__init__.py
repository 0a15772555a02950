"""Restoring a stretch of a series with all its channels: find the damage, and then fill it in."""

import numpy as np
from scipy import ndimage

from itl_jax.restoration.lookalikes import can_judge, lines, long_tail
from itl_jax.restoration.prediction import fill_from_patches
from itl_jax.restoration.request import Request, Tile
from itl_jax.restoration.runs import runs_of
from itl_jax.restoration.series.detection import find_damage
from itl_jax.restoration.series.gaps import LONGEST_GAP, bridge, fill_short_gaps

# A missing stretch beyond this length is bridged by itself, with help from the other channels.
_SHORT_GAP = 32
# The rounds of filling where samples were missing or clipped, and so start from a poor guess.
# Each model confirms the guess that it was fitted to, so the guesses run ahead.
_ROUNDS, _MOMENTUM = 8, 0.6


def repair_series(request: Request, tiles: list[Tile]) -> list[tuple[np.ndarray, np.ndarray]]:
    """The repaired samples of each channel, and the trust in the given ones."""
    found = [_detect(request, tile) for tile in tiles]
    clean = np.array([np.where(lost, np.nan, estimate) for estimate, lost in found])
    return [
        (_fill(request, tile, estimate, lost, clean), 1.0 - lost)
        for tile, (estimate, lost) in zip(tiles, found, strict=True)
    ]


def _detect(request: Request, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
    """A first repair, and which samples it replaces."""
    places = np.arange(len(tile.samples))
    guess = np.clip(np.interp(places, places[tile.known], tile.samples[tile.known]), *tile.bounds)
    if not can_judge(request, tile):
        return guess, ~tile.known
    bad, estimate = find_damage(guess, tile.known, tile.grain, request.width, request.threshold)
    if request.width is None:
        bad &= ~lines(guess, estimate, bad, tile.grain) & ~long_tail(guess, bad, tile.known)
    return np.where(bad, estimate, guess), bad | ~tile.known


def _fill(
    request: Request, tile: Tile, estimate: np.ndarray, lost: np.ndarray, channels: np.ndarray
) -> np.ndarray:
    # Far from every sample, a model has nothing to add to a straight line.
    lost = lost & (ndimage.distance_transform_cdt(lost) < LONGEST_GAP // 2)
    estimate, short = estimate.copy(), lost.copy()
    for start, stop in runs_of(lost & ~tile.known & np.isinf(tile.bounds).all(axis=0)):
        if stop - start > _SHORT_GAP:
            estimate[start:stop] = bridge(estimate, lost, start, stop, channels)
            short[start:stop] = False
    ahead = estimate
    for _ in range(_ROUNDS if np.any(short & ~tile.known) else int(short.any())):
        before, estimate = estimate, fill_short_gaps(ahead, lost, short, tile.bounds)
        ahead = estimate + _MOMENTUM * (estimate - before)
    if request.coder is not None and lost.any():
        fill = fill_from_patches(request.coder, estimate, 1.0 * ~lost, lost)
        return np.where(lost, np.clip(fill, *tile.bounds), estimate)
    return estimate
