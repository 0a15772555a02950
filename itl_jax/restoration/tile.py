"""Restoring one tile of all channels, in the caller's units."""

import operator
from typing import NamedTuple

import numpy as np

from itl_jax.restoration.noise import denoise
from itl_jax.restoration.picture import repair_picture
from itl_jax.restoration.request import Request, Tile, make_tile
from itl_jax.restoration.series import repair_series

# A run of fill values can make the unit this many times the range of the good samples.
_GIANT = 100


class Channel(NamedTuple):
    """Its samples in the tile. The `median`, the `span` and the clipped `ends` are of all of it."""

    given: np.ndarray
    observed: np.ndarray
    median: float
    span: float
    ends: tuple[float, float]


def restore_tile(request: Request, channels: list[Channel]) -> list[tuple[np.ndarray, np.ndarray]]:
    """The restored samples of each channel, and the trust in the given ones."""
    tiles = {
        i: make_tile(given, observed, (low, high))
        for i, (given, observed, _, _, (low, high)) in enumerate(channels)
        if np.any(observed & (low < given) & (given < high))
    }
    if channels[0].given.ndim == 2 and request.coder is not None:
        repairs = [repair_picture(request, request.coder, tile) for tile in tiles.values()]
    else:
        repairs = repair_series(request, list(tiles.values()))
    # With nothing to go on, a gap takes the channel's median.
    results = [(np.where(c.observed, c.given, c.median), 0.0 * c.observed) for c in channels]
    others = list(channels)
    for (i, tile), (estimate, trust) in zip(tiles.items(), repairs, strict=True):
        results[i] = _finish(request, channels[i], tile, estimate, trust), trust
        others[i] = _without_giants(channels[i], tile, trust)
    return results if all(map(operator.is_, others, channels)) else restore_tile(request, others)


def _without_giants(channel: Channel, tile: Tile, trust: np.ndarray) -> Channel:
    """Damage that set the tile's unit hides all else in rounding. It has to be a gap instead."""
    good = channel.given[tile.known & (trust >= 0.5)]
    if not (good.size and 0 < np.ptp(good) < tile.unit / _GIANT):
        return channel
    giants = tile.known & (np.abs(channel.given - good[0]) > tile.unit / _GIANT)
    return channel._replace(observed=channel.observed & ~giants) if giants.any() else channel


def _finish(
    request: Request, channel: Channel, tile: Tile, estimate: np.ndarray, trust: np.ndarray
) -> np.ndarray:
    calm = estimate
    if request.denoise:
        calm = denoise(estimate, trust, channel.span / tile.unit, request.denoise != "auto")
    if calm.ndim == 2:
        # A picture stays within its own greys, unless those were clipped.
        greys = tile.samples[tile.known]
        calm = np.where(
            np.isinf(tile.bounds).all(axis=0), calm.clip(greys.min(), greys.max()), calm
        )
    untouched = (trust == 1) & (calm == estimate)
    return np.where(untouched, channel.given, tile.level + tile.unit * np.clip(calm, *tile.bounds))
