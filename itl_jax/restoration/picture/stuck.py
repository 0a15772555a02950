"""Pixels at the ends of the range: salt, pepper and scratches, or else just saturation."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

# Fewer lone samples than this at an end are just the signal's extremes.
_FEWEST = 5
# Among so many deviations more of its kind than chance would bring, a sample is no suspect.
_CROWDED, _NEIGHBOURS = 4.0, 24
# Below this rate, damage is too rare to look for in a crowd.
_COMMON = 0.05
# An end that holds this share of the samples is a background, such as paper.
_BACKGROUND = 0.2


class Stuck(NamedTuple):
    """For each sample: ±1 if it is at the top or the bottom, and how often that is damage."""

    end: np.ndarray
    rate: np.ndarray
    suspect: np.ndarray


def find_stuck(samples: np.ndarray, known: np.ndarray, width: int | None) -> Stuck:
    """The rate is taken where no neighbour is at the same end, so a saturated sky adds nothing."""
    stuck = Stuck(np.zeros(samples.shape), np.zeros(samples.shape), np.zeros(samples.shape, bool))
    ends = {-1: samples[known].min(), 1: samples[known].max()}
    between = known & (ends[-1] < samples) & (samples < ends[1])
    for sign, value in ends.items():
        at_end = known & (samples == value)
        alone = known & (neighbour_mean(at_end, 3) < 1e-3)
        rate = np.mean(at_end[alone]) if np.sum(at_end & alone) >= _FEWEST else 0.0
        share = np.mean(at_end[known])
        runs = share < _BACKGROUND and np.sum(at_end & ~alone) > _NEIGHBOURS
        if rate > 0 or share >= _BACKGROUND or (runs and not between.any()):
            crowd = _NEIGHBOURS * neighbour_mean(at_end, 5)[at_end]
            by_chance = _NEIGHBOURS * rate + _CROWDED * np.sqrt(_NEIGHBOURS * rate * (1 - rate))
            suspect = crowd < min(by_chance, _NEIGHBOURS - 0.5)
            stuck.end[at_end], stuck.suspect[at_end] = sign, suspect
            stuck.rate[at_end] = rate * np.where(suspect, 1, min(rate / _COMMON, 1) ** 3)
        if width and runs:
            # A scratch is often pure white or black, and unlike a saturated area it is thin.
            thin = at_end & ~ndimage.grey_opening(ndimage.grey_closing(at_end, 3), 2 * width + 3)
            stuck.end[thin], stuck.suspect[thin] = sign, True
            stuck.rate[thin] = max(rate, share, _COMMON)
    return stuck


def neighbour_mean(values: np.ndarray, side: int) -> np.ndarray:
    """Over the window of this side, without its centre."""
    count = side**values.ndim
    return (count * ndimage.uniform_filter(values.astype(float), side) - values) / (count - 1)
