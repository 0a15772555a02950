"""Finding the places of a series that stand out from the errors round them."""

import numpy as np
from scipy import special

from itl_jax.restoration.runs import runs_of
from itl_jax.restoration.series.autoregression import windows
from itl_jax.restoration.series.suspects import Survey

# The usual deviation comes from this quantile of the innovations, over this many widths.
_QUANTILE, SIDE, _PER_WIDTH = 0.7, 4, 2
# Where the signal is this much livelier on one side, it starts or stops, and no model holds.
_ONSET = 5.0
# A suspect stands out more than its neighbours within this distance.
_APART = 4


def find_suspects(survey: Survey, bad: np.ndarray, width: int, least: float) -> np.ndarray:
    """The frame, start and stop of each piece of a bad run, and of each peak of the errors."""
    # The errors of predicting a sample from one side and from both, in like units.
    two_sided = np.abs(survey.slopes) / np.sqrt(survey.precision[:, :1])
    heights = np.maximum(np.abs(survey.innovations), two_sided) * ~survey.lost / survey.deviations
    high = np.flatnonzero(heights > least)
    nearby = heights.take(high[:, None] + np.arange(-_APART, _APART + 1), mode="clip")
    found = [(i, i + 1) for i in high[heights.take(high) >= nearby.max(axis=1)].tolist()]
    runs = runs_of((bad & (np.arange(bad.shape[1]) > 0)).ravel()).tolist()
    found += [(i, min(i + width, stop)) for start, stop in runs for i in range(start, stop, width)]
    starts, stops = np.array(sorted(found), int).reshape(-1, 2).T
    frames, places = np.divmod(starts, bad.shape[1])
    return np.column_stack([frames, places, places + stops - starts])


def usual_deviations(
    estimate: np.ndarray, innovations: np.ndarray, good: np.ndarray, floors: np.ndarray, width: int
) -> np.ndarray:
    """The usual size of an innovation at each sample of each frame, on its louder side.

    A run must not set the deviation that it is judged by, so the sides begin a `width` away.
    """
    deviations, sides = np.empty(good.shape), np.minimum(SIDE * width + 1, good.sum(axis=1))
    for side in np.unique(sides):
        some = sides == side
        deviations[some] = _deviations(
            estimate[some], innovations[some], good[some], floors[some], width, side
        )
    return deviations


def _deviations(
    estimate: np.ndarray,
    innovations: np.ndarray,
    good: np.ndarray,
    floors: np.ndarray,
    width: int,
    side: int,
) -> np.ndarray:
    """For frames whose sides each hold `side` good samples."""
    places, counts, step = np.flatnonzero(good), good.sum(axis=1)[:, None], width // _PER_WIDTH
    # It varies slowly, so a few places in each width are enough. Both ends are there twice.
    at = np.arange(-step, good.shape[1] + step, step).clip(0, (counts - 1) // step * step)
    earlier = np.cumsum(counts, axis=0) - counts
    sides = earlier + np.clip([at - width - side + 1, at + width], 0, counts - side)
    starts, sides = np.unique(sides, return_inverse=True)

    def on_both_sides(values: np.ndarray, share: float) -> np.ndarray:
        sizes = windows(np.abs(values, dtype="f"), side)[starts]
        sizes.sort()
        usual = sizes[:, int(share * side)].astype(float) / special.ndtri((1 + share) / 2)
        return np.sqrt(usual[sides.reshape(2, *at.shape)] ** 2 + floors[:, None] ** 2)

    steps = on_both_sides(np.diff(estimate)[good[:, 1:]], 1 - _QUANTILE)
    onset = np.maximum(steps.max(axis=0) / steps.min(axis=0) / _ONSET, 1)
    usual = onset * on_both_sides(innovations[good], _QUANTILE).max(axis=0)
    knots, everywhere = places[earlier + at], np.arange(good.size).reshape(good.shape)
    knots[:, [0, -1]] = everywhere[:, [0, -1]]
    return np.interp(everywhere, knots.ravel(), usual.ravel())
