"""Finding the bad samples of a series: fit a frame's model, judge its suspects, and repeat.

The price of a run is the surprise of finding one of its width, and is learned as they are found.
So a clean series is held to a stricter test than one that is full of clicks.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, special

from itl_jax.restoration.runs import runs_of
from itl_jax.restoration.series.autoregression import (
    Model,
    centred,
    convolve,
    interpolate,
    yule_walker,
)
from itl_jax.restoration.series.suspects import (
    LEAD,
    LOG_SIZES,
    WIDTH,
    Costs,
    bad_samples,
    lone_price,
)

_FRAME, _WIDTHS_PER_FRAME = 1024, 32
# A frame starts with a short filter, since a long one would learn to predict regular clicks.
_FIRST_ORDER, _ORDER, _SWEEPS = 16, 256, 10
# A burst can spoil its model until it passes for signal. In this sweep, little may swell.
_STRICT_SWEEP = 2
# A filter that boosts an empty band without limit takes every corner for damage.
_NOISE_FLOOR = 0.01
# The last fields of `Costs`. By default a smooth bump or a ringing, such as a heartbeat, is signal.
# With a `width`, it is damage if it fits into that.
_ABRUPT, _ANY_SHAPE = (np.inf, np.inf, 2.0), (2.0, 8.0, np.inf)
# The usual deviation comes from this quantile of the innovations, over this many widths.
_QUANTILE, _SIDE, _PER_WIDTH = 0.7, 4, 2
# Where the signal is this much livelier on one side, it starts or stops, and no model holds.
_ONSET = 5.0
# A suspect stands out by this many deviations, and more than its neighbours within this distance.
_SUSPECT, _APART = 3.5, 4
# The first rate of lone bad samples, and the blur of the logarithms of widths and sizes.
_FIRST_RATE, _BLUR = 0.01, 0.4
# Suspects are judged in groups, since each takes memory for the square of the width.
_MOST_NUMBERS = 1 << 20


@dataclasses.dataclass
class _Frame:
    """The samples that a model is for, and how its last sweep went."""

    start: int
    stop: int
    prices: np.ndarray
    long: bool
    done: bool = False
    deviation: float = 0.0


def find_damage(
    samples: np.ndarray, known: np.ndarray, grain: float, width: int | None, threshold: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Which samples are bad, and a first repair. The unknown ones hold a guess."""
    n, widths = len(samples), np.arange(1, min(width or WIDTH, len(samples)) + 1)
    frame = max(_FRAME, _WIDTHS_PER_FRAME * len(widths))
    # What lies beyond the ends is one more gap.
    given, missing = np.pad(samples, frame, "edge"), np.pad(~known, frame, constant_values=True)
    estimate, bad = given.copy(), np.zeros(len(given), bool)
    edges = np.linspace(0, n, -(-2 * n // frame) + 1).astype(int)
    first_price = -np.log(_FIRST_RATE) if threshold is None else lone_price(threshold)
    prices, surcharges = first_price + 2 * np.log(widths), np.zeros(len(LOG_SIZES))
    frames = [_Frame(*ends, prices, long=bool(width)) for ends in itertools.pairwise(edges)]
    for sweep in range(_SWEEPS):
        # Clicks go first, or they would spoil the model that wide runs are judged by.
        all_widths = bool(sweep or width)
        allowed = np.where(all_widths | (widths <= 2), prices, np.inf)
        costs = Costs(allowed, surcharges, *(_ANY_SHAPE if width else _ABRUPT))
        if sweep == _STRICT_SWEEP:
            costs = costs._replace(swelling=_ANY_SHAPE[0])
        due = [one for one in frames if not one.done or np.any(np.abs(prices - one.prices) >= 1)]
        for one, model in _with_models(due, estimate[frame:-frame], frame):
            margin = 2 * len(model.taps) + (_SIDE + 2) * max(len(widths), WIDTH) + LEAD
            near = slice(frame + one.start - margin, frame + one.stop + margin)
            arrays = (x[near] for x in (given, missing, estimate, bad))
            changed = _revise(model, costs, grain, threshold or _SUSPECT, margin, *arrays)
            # A wild sample spoils the model, and so its own repair, for several sweeps.
            settled = all_widths and not changed and 2 * model.deviation >= one.deviation
            one.done, one.prices, one.deviation = settled and one.long, prices, model.deviation
            one.long |= settled or sweep >= _SWEEPS - 4
        if threshold is None:
            prices = _learned_prices(bad, widths, n)
            surcharges = _learned_surcharges((given - estimate)[bad])
    return bad[frame:-frame], estimate[frame:-frame]


def _with_models(
    frames: list[_Frame], estimate: np.ndarray, length: int
) -> Iterator[tuple[_Frame, Model]]:
    """The frames with their models. Every other one waits for its neighbours' repairs."""
    for half in (frames[::2], frames[1::2]):
        groups = [[one for one in half if one.long == long] for long in (False, True)]
        for group, order in zip(groups, (_FIRST_ORDER, _ORDER), strict=True):
            fitted = [
                estimate[centred(one.start, one.stop, length, len(estimate))] for one in group
            ]
            most = min(order, min(length, len(estimate)) // 4)
            yield from zip(group, yule_walker(fitted, most, 1.0, _NOISE_FLOOR), strict=True)


def _revise(
    model: Model,
    costs: Costs,
    grain: float,
    least: float,
    margin: int,
    given: np.ndarray,
    missing: np.ndarray,
    estimate: np.ndarray,
    bad: np.ndarray,
) -> bool:
    """Judges the samples inside the `margin` anew, and writes to `estimate` and `bad`."""
    order, width, before = len(model.taps), len(costs.prices), bad.copy()

    def fill() -> None:
        lost = bad | missing
        kept = np.where(lost, estimate, given)
        lost[:order] = lost[-order:] = False
        estimate[:] = interpolate(model, kept, lost)

    good = ~(bad | missing)
    good[:order] = False
    if good.sum() < 2:
        return False
    fill()
    innovations = model.innovations(estimate)
    deviations = _deviations(model, estimate, innovations, good, grain, max(width, WIDTH))
    # The errors of predicting a sample from one side and from both, in like units.
    slopes = convolve(innovations, model.taps[::-1])[order - 1 :]
    heights = np.maximum(np.abs(innovations), np.abs(slopes) / np.linalg.norm(model.taps))
    heights *= good / deviations
    peaks = (heights > least) & (heights >= ndimage.maximum_filter1d(heights, 2 * _APART + 1))
    found = [(i, min(i + width, b)) for a, b in runs_of(bad) for i in range(a, b, width)]
    found += [(i, i + 1) for i in np.flatnonzero(peaks).tolist()]
    suspects = np.array([pair for pair in found if margin <= pair[0] < len(bad) - margin])
    if not len(suspects):
        return False
    accounts = functools.partial(
        bad_samples, model, costs, estimate, innovations, slopes, given - estimate, ~good
    )
    groups = np.array_split(suspects, -(-len(suspects) * width**2 // _MOST_NUMBERS))
    places = np.concatenate([accounts(deviations, group) for group in groups])
    for start, stop in suspects:
        bad[start:stop] = False
    bad[places] = ~missing[places]
    if changed := bool(np.any(bad != before)):
        fill()
    return changed


def _deviations(
    model: Model,
    estimate: np.ndarray,
    innovations: np.ndarray,
    good: np.ndarray,
    grain: float,
    width: int,
) -> np.ndarray:
    """The usual size of an innovation at each sample, on its louder side.

    A run must not set the deviation that it is judged by, so the sides begin a `width` away.
    """
    places, floor = np.flatnonzero(good), grain + 1e-3 * model.deviation
    side = min(_SIDE * width + 1, len(places))
    # It varies slowly, so a few places in each width are enough.
    at = np.arange(0, len(places), width // _PER_WIDTH)
    sides = np.clip([at - width - side + 1, at + width], 0, len(places) - side)

    def on_both_sides(values: np.ndarray, share: float) -> np.ndarray:
        windows = sliding_window_view(np.abs(values[places], dtype="f"), side)[sides]
        sizes = np.sort(windows)[..., int(share * side)].astype(float)
        return np.hypot(sizes / special.ndtri((1 + share) / 2), floor)

    steps = on_both_sides(np.diff(estimate, prepend=estimate[0]), 1 - _QUANTILE)
    onset = np.maximum(steps.max(axis=0) / steps.min(axis=0) / _ONSET, 1)
    usual = onset * on_both_sides(innovations, _QUANTILE).max(axis=0)
    return np.interp(np.arange(len(good)), places[at], usual)


def _learned_prices(bad: np.ndarray, widths: np.ndarray, n: int) -> np.ndarray:
    """Minus the logarithm of the rate of runs of about each width, with half a run more."""
    lengths = np.minimum(np.diff(runs_of(bad))[:, 0], len(widths))
    blur = np.exp(-((np.log(widths / widths[:, None]) / _BLUR) ** 2) / 2)
    counts = np.bincount(lengths - 1, minlength=len(widths)) @ (blur / blur.sum(axis=1)[:, None])
    return -np.log((counts + 0.5 / widths) / n)


def _learned_surcharges(sizes: np.ndarray) -> np.ndarray:
    """For each size, half the logarithm of how much rarer it is than the commonest so far."""
    counts = np.histogram(np.log(np.abs(sizes[sizes != 0])), [*LOG_SIZES, np.inf])[0]
    near = np.exp(-(((LOG_SIZES - LOG_SIZES[:, None]) / _BLUR) ** 2) / 2) @ counts + 1
    return np.log(near.max() / near) / 2
