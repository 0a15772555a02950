"""Finding the bad samples of a series: fit a frame's model, judge its suspects, and repeat.

The price of a run is the surprise of finding one of its width, and is learned as they are found.
So a clean series is held to a stricter test than one that is full of clicks.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from itl_jax.restoration.runs import runs_of
from itl_jax.restoration.series.autoregression import (
    Model,
    centred,
    convolve,
    interpolate,
    windows,
    yule_walker,
)
from itl_jax.restoration.series.screening import SIDE, find_suspects, usual_deviations
from itl_jax.restoration.series.suspects import (
    LEAD,
    LOG_SIZES,
    WIDTH,
    Costs,
    Survey,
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
# A suspect stands out by this many deviations.
_SUSPECT = 3.5
# The first rate of lone bad samples, and the blur of the logarithms of widths and sizes.
_FIRST_RATE, _BLUR = 0.01, 0.4
# Frames and suspects go in groups of about this many numbers. One by one, NumPy's calls would
# take the time, and all at once they would not stay in the cache.
_MOST_NUMBERS = 1 << 17


@dataclasses.dataclass
class _Frame:
    """The samples that a model is for, and how its last sweep went."""

    start: int
    stop: int
    prices: np.ndarray
    long: bool
    done: bool = False
    deviation: float = 0.0


class _Series(NamedTuple):
    """The samples, of which `estimate` and `bad` are revised in place."""

    given: np.ndarray
    missing: np.ndarray
    estimate: np.ndarray
    bad: np.ndarray
    grain: float

    def fill(self, model: Model, near: slice) -> None:
        """Repairs the lost samples `near` a frame, but for those at the ends."""
        lost, order = self.bad[near] | self.missing[near], len(model.taps)
        kept = np.where(lost, self.estimate[near], self.given[near])
        lost[:order] = lost[-order:] = False
        self.estimate[near] = interpolate(model, kept, lost)


def find_damage(
    samples: np.ndarray, known: np.ndarray, grain: float, width: int | None, threshold: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Which samples are bad, and a first repair. The unknown ones hold a guess."""
    n, widths = len(samples), np.arange(1, min(width or WIDTH, len(samples)) + 1)
    frame = max(_FRAME, _WIDTHS_PER_FRAME * len(widths))
    # What lies beyond the ends is one more gap.
    given, missing = np.pad(samples, frame, "edge"), np.pad(~known, frame, constant_values=True)
    estimate, bad = given.copy(), np.zeros(len(given), bool)
    series = _Series(given, missing, estimate, bad, grain)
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
        repriced = np.any(np.abs(prices - [one.prices for one in frames]) >= 1, axis=1)
        due = [one for one, again in zip(frames, repriced, strict=True) if again or not one.done]
        for group in _with_models(due, estimate[frame:-frame], frame):
            ones, models = zip(*group, strict=True)
            cores = frame + np.array([(one.start, one.stop) for one in ones])
            changes = _revise(series, models, cores, costs, threshold or _SUSPECT)
            for one, model, changed in zip(ones, models, changes, strict=True):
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
) -> Iterator[list[tuple[_Frame, Model]]]:
    """Groups of frames with models of one order. Every other frame waits for its neighbours."""
    for half in (frames[::2], frames[1::2]):
        groups = [[one for one in half if one.long == long] for long in (False, True)]
        for group, order in zip(groups, (_FIRST_ORDER, _ORDER), strict=True):
            fitted = [
                estimate[centred(one.start, one.stop, length, len(estimate))] for one in group
            ]
            most = min(order, min(length, len(estimate)) // 4)
            pairs = list(zip(group, yule_walker(fitted, most, 1.0, _NOISE_FLOOR), strict=True))
            for count in sorted({len(model.taps) for _, model in pairs}):
                alike = [pair for pair in pairs if len(pair[1].taps) == count]
                yield from _in_groups(alike, length)


def _in_groups(items: Any, numbers: int) -> list[Any]:
    size = max(_MOST_NUMBERS // numbers, 1)
    return [items[first : first + size] for first in range(0, len(items), size)]


def _revise(
    series: _Series, models: Sequence[Model], cores: np.ndarray, costs: Costs, least: float
) -> np.ndarray:
    """Judges the samples between each start and stop anew. It tells which frames changed."""
    order, width = len(models[0].taps), len(costs.prices)
    margin = 2 * order + (SIDE + 2) * max(width, WIDTH) + LEAD
    firsts, length = cores[:, 0] - margin, np.diff(cores).max() + 2 * margin
    before = windows(series.bad, length)[firsts]
    good = ~(before | windows(series.missing, length)[firsts]) & (np.arange(length) >= order)
    changed, (usable,) = np.zeros(len(models), bool), np.nonzero(good.sum(axis=1) > 1)
    if not len(usable):
        return changed
    models, firsts, before = [models[i] for i in usable.tolist()], firsts[usable], before[usable]
    survey = _survey(series, models, firsts, good[usable], max(width, WIDTH))
    suspects = find_suspects(survey, before, width, least)
    frames, starts = suspects.T[:2]
    suspects = suspects[(margin <= starts) & (firsts[frames] + starts < cores[usable[frames], 1])]
    for frame, start, stop in suspects.tolist():
        series.bad[firsts[frame] + start : firsts[frame] + stop] = False
    for group in _in_groups(suspects, width * (2 * width + order)):
        frames, places = bad_samples(survey, costs, group)
        series.bad[firsts[frames] + places] = ~series.missing[firsts[frames] + places]
    changed[usable] = np.any(windows(series.bad, length)[firsts] != before, axis=1)
    for i in np.flatnonzero(changed[usable]):
        series.fill(models[i], slice(firsts[i], firsts[i] + length))
    return changed


def _survey(
    series: _Series, models: Sequence[Model], firsts: np.ndarray, good: np.ndarray, width: int
) -> Survey:
    """Each model repairs its frame, and then tells how well it predicts that."""
    estimate, innovations, slopes = np.empty((3, *good.shape))
    for i, (model, first) in enumerate(zip(models, firsts.tolist(), strict=True)):
        near = slice(first, first + good.shape[1])
        series.fill(model, near)
        estimate[i] = series.estimate[near]
        innovations[i] = model.innovations(estimate[i])
        slopes[i] = convolve(innovations[i], model.taps[::-1])[len(model.taps) - 1 :]
    # Beside errors of more deviations than float32 holds, all accounts would cost the same.
    grain = max(series.grain, float(np.finfo(float).eps))
    floors = grain + 1e-3 * np.array([model.deviation for model in models])
    deviations = usual_deviations(estimate, innovations, good, floors, width)
    removed = windows(series.given, good.shape[1])[firsts] - estimate
    taps, precision = np.array([(model.taps, model.precision) for model in models]).swapaxes(0, 1)
    return Survey(taps, precision, estimate, innovations, slopes, removed, ~good, deviations)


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
