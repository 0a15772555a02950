"""Which pixels are bad: the odds, given a prediction of each.

A good pixel misses its prediction by Student-t noise of a local width. A bad one misses it by
Cauchy noise as wide as the picture's greys, or is stuck at one of their ends, as salt and pepper
are. How often each happens is estimated from the picture, so a clean one is left alone.
"""

import numpy as np
from scipy import ndimage, special

from itl_jax.restoration.picture.stuck import Stuck, neighbour_mean
from itl_jax.restoration.request import Request, Tile

# A pixel's weight in a fit is its chance of being good, to this power.
DOUBT = 7
# A good error is measured against the mean size of those in a Gaussian window of this deviation.
_REACH = 1.75
# Its degrees of freedom and its width over that mean: among edges, and where noise is all there is.
_TEXTURE, _NOISE = (4, 0.8), (20, 1.25)
# The least such mean, in the tile's units.
_FLOOR = 5e-3
# The width of the bad errors is this many units, or this many typical means if that is more.
_UNITS, _SPREAD = 0.8, 4.0
_LEAST_RATE, _MOST_RATE = 1e-5, 0.995
# The first guess distrusts errors of this many times the local median error.
_SUSPECT, _SLIGHT = 4.5, 0.01


def first_guess(picture: np.ndarray, usable: np.ndarray, width: int) -> tuple[np.ndarray, ...]:
    """A median filter's output, and the pixels that are near it."""
    smooth = ndimage.median_filter(picture, 2 * width + 1)
    errors = np.abs(picture - smooth)
    usual = ndimage.median_filter(errors, 2 * width + 3)
    return smooth, usable & (errors <= _SUSPECT * (usual + _SLIGHT))


def judge(
    request: Request, tile: Tile, errors: np.ndarray, stuck: Stuck, trust: np.ndarray, early: bool
) -> np.ndarray:
    """Each pixel's chance of being good, from the `errors` of predictions that did not see it.

    `trust` is the last verdict.
    """
    free, weights = tile.known & (stuck.end == 0), trust**DOUBT
    usual = _around(weights * np.abs(errors)) / (_around(weights) + 1e-6)
    usual = np.hypot(usual, max(_FLOOR, tile.grain))
    if request.threshold is not None:
        freedom, width = _NOISE
        density = _student(errors / usual / width, freedom, 1)
        return tile.known * density / (density + _student(request.threshold, freedom, 1))
    spread = max(_UNITS, _SPREAD * np.median(usual[tile.known]))
    counted = tile.known & ~stuck.suspect
    bad = _student(errors, 1, spread)
    # Early on, the damage that is left would pass for noise.
    kinds = [_TEXTURE] if early else [_TEXTURE, _NOISE]
    odds = [_student(errors, freedom, width * usual) / bad for freedom, width in kinds]
    tracks = not early and request.width is not None
    good = max((_posterior(one, free, trust, counted, tracks) for one in odds), key=lambda x: x[0])[
        1
    ]

    # A good pixel is at an end if the truth is there or beyond.
    z = errors / usual / _TEXTURE[1]
    beyond = 0.5 / (1 + z**2 / 2) ** 2
    clipped = np.where(z * stuck.end > 0, beyond, 1 - beyond) * (1 - stuck.rate)
    clipped *= np.where(stuck.suspect, 0.1, 1)
    return np.where(free, good, tile.known * clipped / (clipped + stuck.rate + 1e-300))


def _student(errors: np.ndarray | float, freedom: float, width: np.ndarray | float) -> np.ndarray:
    peak = special.poch(freedom / 2, 0.5) / np.sqrt(np.pi * freedom) / width
    return peak * (1 + np.square(errors / width) / freedom) ** (-(freedom + 1) / 2)


def _posterior(
    odds: np.ndarray, free: np.ndarray, trust: np.ndarray, counted: np.ndarray, tracks: bool
) -> tuple[float, np.ndarray]:
    """Expectation maximisation of the rate of damage among `counted` pixels, with its likelihood.

    If there may be `tracks`, the neighbours of bad pixels have a rate of their own.
    """
    beside = free & (neighbour_mean(free & (trust == 0), 3) > 1e-3)
    own = np.sum(trust[beside] == 0) / max(np.sum(beside), 1)
    for _ in range(8):
        rate = np.sum(1 - trust[free & counted]) / max(np.sum(counted), 1)
        rate = np.clip(np.where(beside & tracks, max(own, rate), rate), _LEAST_RATE, _MOST_RATE)
        either = (1 - rate) * odds + rate
        trust = 1 - rate / either
    return np.sum(np.log(either[free])), trust


def _around(values: np.ndarray) -> np.ndarray:
    """A Gaussian blur that leaves the pixel itself out."""
    own = ndimage.gaussian_filter1d(np.ones(1), _REACH, mode="constant")[0] ** 2
    return np.maximum(ndimage.gaussian_filter(values, _REACH, mode="constant") - own * values, 0)
