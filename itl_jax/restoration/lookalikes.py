"""Signal that looks like damage at first, and which `restore` keeps unless it is given a `width`.

Damage is abrupt, falls independently of the signal and of other damage, and is a small part of what
is there. Each function here finds what breaks one of these three.
"""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, special

from itl_jax.restoration.request import Request, Tile
from itl_jax.restoration.runs import runs_of

# A ground holds this share of a series, or of a picture, where salt or pepper alone may be a third.
_GROUND = {1: 0.2, 2: 0.5}
# The range of a flank, over its peak's height. In a series the flanks are the first samples below
# the upper end. In a picture they are the four neighbours.
_FLANKS = {1: (0.02, 0.35), 2: (0.02, 1.0)}
# The log-likelihood ratio of a run that is no single peak, though it may be two, and the most for
# one flank and for a whole peak in a series. Among hundreds of bursts, one has flanks by chance.
_MISSHAPEN, _SHOULDER, _CLEAREST = -2.0, {1: 2.0, 2: np.inf}, 6.0
# A lower peak, in deviations of the noise, could be noise itself.
_LOWEST = 5
# Student's degrees of freedom for the noise, and the logarithm of the area under that curve.
_FREEDOM = 8
_LOG_AREA = np.log(_FREEDOM**0.5 * special.beta(0.5, _FREEDOM / 2))
# The share of peaks among the spikes before any is seen, and the rounds that learn it.
_FIRST_SHARE, _ROUNDS = 0.2, 20
# The noise is measured this far to each side of a spike, in a series and in a picture.
_REACH = {1: 64, 2: 5}
# A chance p counts as a likelihood ratio of κ·p^(κ − 1), which has a mean of 1 where p is uniform.
_CALIBRATION = 0.2
# Near a share of 0.41, chance alone joins pixels into groups of any size.
_CROWD, _EXCESS = 0.3, 10
# Noise is what a median over this side leaves, if it is white: none of three shares is above this.
_GROUND_SIDE, _WHITE = {1: 31, 2: 7}, 0.2
# It is skewed if so many samples reach this many times as far to one side. Its tail then ends where
# a Gaussian's does, at this many deviations.
_FEWEST, _SKEWED, _FURTHEST = 50, 1.35, 6.0
_AROUND = np.ones((3, 3), bool)


def can_judge(request: Request, tile: Tile) -> bool:
    """Whether to look for damage in this tile."""
    return request.detect and (request.width is not None or not _is_all_spikes(tile))


def _is_all_spikes(tile: Tile) -> bool:
    """An exactly flat ground with spikes, such as rainfall, has no noise to judge them by."""
    levels, counts = np.unique(tile.samples[tile.known], return_counts=True)
    if len(levels) <= 2:
        return True
    if counts.max() < _GROUND[tile.samples.ndim] * counts.sum():
        return False
    heights = np.where(tile.known, tile.samples - levels[np.argmax(counts)], 0)
    spikes = heights[heights != 0]
    # A coarse sensor flickers by a step to either side, and that is its noise.
    flickers = min(np.mean(sign * spikes > 0) for sign in (-1, 1)) > 0.1
    if flickers and np.median(np.abs(spikes)) < 5 * tile.grain:
        return False
    count = 3**heights.ndim
    nearby = (count * ndimage.uniform_filter(heights, 3) - heights) / (count - 1)
    return bool(np.median(np.abs(1 - nearby[heights != 0] / spikes)) > 0.4)


def lines(samples: np.ndarray, repaired: np.ndarray, bad: np.ndarray, grain: float) -> np.ndarray:
    """The `bad` samples of a series that belong to a peak with flanks."""
    reach, runs = _REACH[1], runs_of(bad)
    given, ground = (np.pad(x, reach, "reflect") for x in (samples, repaired))
    bends = np.abs(ground - (np.roll(ground, 3) + np.roll(ground, -3)) / 2)
    noises = np.median(sliding_window_view(bends, 2 * reach)[runs[:, 0]], axis=1) * 1.48
    heights, flanks = np.ones(len(runs)), np.zeros((len(runs), 2))
    bounds = np.full((2, len(runs)), _MISSHAPEN)
    for i, (start, stop) in enumerate(runs + reach):
        # The run with two more samples on each side, over a line through the three beyond those.
        before, after = ground[start - 5 : start - 2].mean(), ground[stop + 2 : stop + 5].mean()
        rise = ground[start - 2 : stop + 2] - np.linspace(before, after, stop - start + 8)[2:-2]
        # A spike on a heartbeat has flanks too, but those are still there after the repair.
        noise = max(noises[i], grain, np.abs(rise[2:-2]).max())
        rise[2:-2] += given[start:stop] - ground[start:stop]
        top = np.argmax(np.abs(rise))
        rise *= np.sign(rise[top]) / (noise + 1e-6 * abs(rise[top]) + 1e-30)
        high = np.flatnonzero(rise >= _FLANKS[1][1] * rise[top])
        heights[i] = max(rise[top], 1)
        one_sided = rise[top] > 0 and rise.min() > -3 - rise[top] / 10
        single = np.ptp(high) == len(high) - 1
        if one_sided and single and high[0] > 0 and high[-1] + 1 < len(rise):
            flanks[i] = rise[[high[0] - 1, high[-1] + 1]]
            bounds[:, i] = 0 if _is_bell(rise[high[0] - 1 : high[-1] + 2]) else -np.inf, _CLEAREST
    kept = np.zeros(len(bad), bool)
    kept[bad] = np.repeat(_are_peaks(heights, flanks, 1, bounds), np.diff(runs)[:, 0])
    return kept


def _is_bell(peak: np.ndarray) -> bool:
    """Whether a Gaussian through the samples next to each flank leads to one no higher than it."""
    if len(peak) < 5 or peak[1:-1].min() <= 0:
        return False
    return all(a**3 * c / b**3 - 3 < flank and a < b for flank, a, b, c in (peak[:4], peak[:-5:-1]))


def stars(picture: np.ndarray, repaired: np.ndarray, bad: np.ndarray, grain: float) -> np.ndarray:
    """The pixels round each peak among the `bad` ones whose four neighbours rise with it."""
    reach, ground = _REACH[2], ndimage.median_filter(repaired, 5)
    sizes = np.abs(picture - ground)
    tops = (sizes == ndimage.maximum_filter(sizes, 3)) & (sizes > 0)
    y, x = np.nonzero(tops & bad)
    if not len(y):
        return np.zeros_like(bad)
    spreads = np.pad(np.abs(repaired - ground).astype("f"), reach, "reflect")
    around = sliding_window_view(spreads, (2 * reach + 1,) * 2)[y, x]
    noises = np.hypot(1.48 * np.median(around, axis=(1, 2)), grain) + 1e-6 * sizes[y, x]
    windows = sliding_window_view(np.pad(picture - ground, 1, "reflect"), (3, 3))
    neighbours = windows[..., [0, 1, 1, 2], [1, 0, 2, 1]]
    flanks = neighbours[y, x] * np.sign(picture - ground)[y, x, None]
    # Damage falls on highlights too, as often as any pixel has neighbours that rise so far.
    lowest = np.sort(np.append(neighbours.min(axis=-1), -neighbours.max(axis=-1)))
    by_chance = 1 - np.searchsorted(lowest, flanks.min(axis=1)) / len(lowest)
    most = np.log(_CALIBRATION) + (_CALIBRATION - 1) * np.log(by_chance)
    tops[:] = False
    tops[y, x] = _are_peaks(sizes[y, x] / noises, flanks / noises[:, None], 2, (-np.inf, most))
    return ndimage.binary_dilation(tops, _AROUND)


def _are_peaks(
    heights: np.ndarray,
    flanks: np.ndarray,
    ndim: int,
    bounds: Any,
) -> np.ndarray:
    """Which of these spikes are peaks, whose `flanks` (a row for each) rise with them.

    Both are in deviations of the noise. The share of peaks is learned from all of them, so that a
    doubtful one counts as what the clear ones are. The log-likelihood ratios have `bounds`.
    """
    shares = _FLANKS[ndim]
    # A peak's flanks have any of these `shares` of its height, with a uniform logarithm.
    low, high = (share * heights[:, None] for share in shares)
    inside = special.stdtr(_FREEDOM, flanks - low) - special.stdtr(_FREEDOM, flanks - high)
    spread = np.maximum(np.clip(flanks, low, high), 1) * np.log(shares[1] / shares[0])
    as_peak = np.log(np.maximum(inside, 1e-300) / np.minimum(spread, high - low))
    as_noise = -(_FREEDOM + 1) / 2 * np.log1p(flanks**2 / _FREEDOM) - _LOG_AREA
    # A spike may have one shoulder, so the clearest flank counts only so much.
    ratios = np.sort(as_peak - as_noise)
    evidence = np.clip(
        ratios[:, :-1].sum(axis=1) + np.minimum(ratios[:, -1], _SHOULDER[ndim]), *bounds
    )
    clear, share = heights > _LOWEST, _FIRST_SHARE
    for _ in range(_ROUNDS):
        chances = special.expit(evidence[clear] + special.logit(share))
        share = (chances.sum() + _FIRST_SHARE) / (len(chances) + 1)
    return np.where(clear, evidence, 0) + special.logit(share) > 0


def long_tail(samples: np.ndarray, bad: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The samples within the tail of skewed noise, such as waiting times or speckle.

    The good samples show the skew, and a log-normal curve through their deciles gives the tail.
    """
    noise = samples - ndimage.median_filter(samples, _GROUND_SIDE[samples.ndim])
    good, nothing = noise[known & ~bad], np.zeros_like(bad)
    if len(good) < _FEWEST or not 0 < np.mean(bad) < _WHITE:
        return nothing
    # Rounded values are spread over their steps, or the rounding would pass for skew.
    levels, counts = np.unique(good.astype("f"), return_counts=True)
    low, middle, high = np.interp(
        [0.1, 0.5, 0.9], (counts.cumsum() - counts / 2) / len(good), levels
    )
    short, long = sorted([low - middle, high - middle], key=abs)
    if not short or (skew := -long / short) < _SKEWED:
        return nothing
    # A waveform may be lopsided too, but its large values come together, or it is its own median.
    large = known & ~bad & ((noise - middle) / long > 1)
    together = np.sum(large[..., 1:] & large[..., :-1]) / max(np.sum(large), 1)
    if max(together, np.mean(good == 0)) > _WHITE:
        return nothing
    reach = (skew ** (_FURTHEST / special.ndtri(0.9)) - 1) / (skew - 1)
    return ((noise - middle) / long > 0) & ((noise - middle) / long < reach)


def joined(signs: np.ndarray) -> np.ndarray:
    """The pixels that err to one side in larger groups than chance makes. `signs` is 0 elsewhere.

    Chance is a shuffle of the pixels that are not yet known to be joined. It ignores their signs,
    since in a dark or a bright region all damage has the same one.
    """
    rng, found = np.random.default_rng(0), np.zeros(signs.shape, bool)
    if np.mean(signs != 0) > _CROWD:
        return found
    sizes = _group_sizes(signs > 0) + _group_sizes(signs < 0)
    while True:
        loose = ((signs != 0) & ~found).ravel()
        shuffles = (rng.permutation(loose).reshape(signs.shape) for _ in range(2))
        by_chance = np.array([_group_sizes(shuffled) for shuffled in shuffles])
        most = by_chance.max(initial=1)
        # Groups that chance makes now and then count too, if there are far more of them.
        seen, expected = (_at_least(x, 2 * most) for x in (sizes[~found], by_chance))
        common = np.append(seen > _EXCESS * (expected / 2 + 1), True)
        more = common[np.minimum(sizes, 2 * most + 1)] & (sizes > 1) & ~found
        if not more.any():
            return found
        found |= more


def _at_least(sizes: np.ndarray, most: int) -> np.ndarray:
    """How many of the `sizes` reach each number from 0 to `most`."""
    return np.cumsum(np.bincount(np.minimum(sizes, most).ravel(), minlength=most + 1)[::-1])[::-1]


def _group_sizes(flags: np.ndarray) -> np.ndarray:
    labels, _ = ndimage.label(flags, _AROUND)
    return np.bincount(labels.ravel())[labels] * flags
