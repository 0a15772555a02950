"""What the caller of `restore` asked for, and the piece of one channel that is worked on."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from itl_jax.restoration.prediction import Coder

# Samples are clipped to this many units, so that rounding a wild one loses no ordinary one.
_LARGEST = 1e6


class Request(NamedTuple):
    """The checked keywords. A series has a `coder` only if it was asked for."""

    coder: Coder | None
    width: int | None
    threshold: float | None
    detect: bool
    denoise: bool | str


class Tile(NamedTuple):
    """`samples` less their `level`, in multiples of `unit`, and 0 unless they are `known`.

    Attributes:
        bounds: the least and the greatest value that each sample may take.
        grain: the largest error of rounding to the steps between the given values.
    """

    samples: np.ndarray
    known: np.ndarray
    bounds: np.ndarray
    grain: float
    level: float
    unit: float


def make_tile(given: np.ndarray, observed: np.ndarray, ends: tuple[float, float]) -> Tile:
    """Samples at the `ends` were clipped. Some others must be `observed`."""
    low, high = observed & (given <= ends[0]), observed & (given >= ends[1])
    known = observed & ~low & ~high
    values = given[known]
    level = np.quantile(values, 0.5, method="nearest")
    # The unit is their range, unless a bright star or a fill value puts that far beyond the bulk's.
    smooth = ndimage.median_filter(values, 9)
    bulk = np.ptp(np.quantile(smooth, [0.05, 0.95]))
    unit = np.clip(3 * bulk, np.ptp(smooth) / 1e3, np.ptp(smooth))
    unit = unit or np.min(np.abs(values - level)[values != level], initial=np.inf)
    unit = unit if np.isfinite(unit) else 1.0

    def scaled(x: np.ndarray) -> np.ndarray:
        return np.clip(x - level, -_LARGEST * unit, _LARGEST * unit) / unit

    samples, limits = scaled(np.where(known, given, level)), scaled(np.array(ends))
    bounds = np.array([np.where(high, limits[1], -np.inf), np.where(low, limits[0], np.inf)])
    return Tile(samples, known, bounds, _step(values) / 2 / unit, level, unit)


def _step(values: np.ndarray) -> float:
    """The least difference between them. Two values alone may be a level and its outliers."""
    levels = np.unique(values)
    steps = [np.diff(levels).min()] if len(levels) > 2 else []
    return min(steps + [1.0] * np.array_equal(levels, levels.round()), default=0.0)
