"""Filling the gaps of a series from models of several frame lengths.

No length suits every signal, so the fills are averaged by the precision that each expects.
"""

import numpy as np

from itl_jax.restoration.runs import runs_of
from itl_jax.restoration.series.autoregression import Model, burg, centred, interpolate, yule_walker

_FRAMES, _LONG_FRAMES = (256, 1024, 4096), tuple(2**k for k in range(9, 15))
# A frame holds at least this many times its gap and its filter, and at most this many gaps.
_FEWEST, _MOST = 4, 64
# Filling needs a longer filter than BIC would choose.
_PENALTY = 0.3
# A long gap's filter spans this share of its frame, up to a limit.
_LONG_SHARE, _LONGEST_FILTER = 0.1, 1500
# The unknown samples beyond an end, in lengths of the filter.
_BEYOND = 8
LONGEST_GAP = _LONG_FRAMES[-1] // _FEWEST
_TINY = 1e-100


def fill_short_gaps(
    estimate: np.ndarray, lost: np.ndarray, wanted: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    """A round of Janssen's method: models of the `estimate`, and then its `wanted` samples anew.

    They stay between the two rows of `bounds`.
    """
    n, lengths, runs = len(lost), np.zeros(len(lost), int), runs_of(lost)
    lengths[lost] = np.repeat(np.diff(runs)[:, 0], np.diff(runs)[:, 0])
    total, weights = _TINY * estimate, np.full(n, _TINY)
    for frame in _FRAMES:
        suited = wanted & ((_FEWEST * lengths <= frame) | (frame == _FRAMES[-1]))
        padded, limits = np.pad(estimate, frame, "edge"), np.pad(bounds, [(0, 0), (frame, frame)])
        unknown = np.pad(lost, frame, constant_values=True)
        limits[:, :frame] = limits[:, -frame:] = [[-np.inf], [np.inf]]
        hop = frame // 4
        starts, size = np.unique(np.flatnonzero(suited) // hop) * hop, min(frame, n)
        cores = [slice(start, min(start + hop, n)) for start in starts]
        fitted = [estimate[centred(core.start, core.stop, frame, n)] for core in cores]
        for core, model in zip(cores, yule_walker(fitted, size // _FEWEST, _PENALTY), strict=True):
            order = len(model.taps)
            near = slice(frame + core.start - hop - order, frame + core.stop + hop + order)
            free = unknown[near].copy()
            free[:order] = free[-order:] = False
            filled = _bounded(model, padded[near], free, limits[:, near])[hop + order :]
            steps = suited[core] * lengths[core] // 2
            variances = model.forecast_variances(steps.max() + 1)[steps]
            variances[steps < 2] = 1 / (model.taps @ model.taps)
            weight = suited[core] / (variances * model.deviation**2 + _TINY)
            total[core] += weight * filled[: len(weight)]
            weights[core] += weight
    return np.where(wanted, total / weights, estimate)


def bridge(
    estimate: np.ndarray, lost: np.ndarray, start: int, stop: int, channels: np.ndarray
) -> np.ndarray:
    """The samples of one long gap: what other channels explain, plus the models' fill of the rest.

    `channels` are in rows, with NaN where they are lost. Only those that cover the gap help.
    """
    length = stop - start
    wide = centred(start, stop, _MOST * length, len(lost))
    start, stop, known = start - wide.start, stop - wide.start, ~lost[wide]
    helpers = channels[np.isfinite(channels[:, wide][:, start:stop]).all(axis=1), wide]
    explained, known = _regress(estimate[wide], known, helpers)
    rest = estimate[wide] - explained
    fills, weights = [estimate[wide][start:stop] - explained[start:stop]], [_TINY]
    for frame in _LONG_FRAMES:
        near = centred(start, stop, frame, len(rest))
        if _FEWEST * length <= frame <= _MOST * length and known[near].any():
            gap = slice(start - near.start, stop - near.start)
            fill, error = _bridge_in_frame(rest[near], known[near], gap)
            fills.append(fill)
            weights.append(1 / (frame * error**2 + _TINY))
    return explained[start:stop] + np.average(fills, axis=0, weights=weights)


def _regress(
    samples: np.ndarray, known: np.ndarray, helpers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What the `helpers` explain, and where the rest is known.

    Less than half of the variance is ignored, since slow series agree that well by chance.
    """
    design = np.vstack([np.ones(len(samples)), helpers]).T
    rows = known & np.isfinite(design).all(axis=1)
    if len(helpers) and rows.sum() > _MOST * design.shape[1] / _FEWEST:
        explained = np.nan_to_num(design) @ np.linalg.lstsq(design[rows], samples[rows])[0]
        if np.var((samples - explained)[rows]) < np.var(samples[rows]) / 2:
            return explained, rows
    return np.zeros(len(samples)), known


def _bridge_in_frame(
    samples: np.ndarray, known: np.ndarray, gap: slice
) -> tuple[np.ndarray, float]:
    """One model's fill, and its likely error."""
    most = min(int(_LONG_SHARE * len(samples)), _LONGEST_FILTER)
    model, length = burg(samples, known, most), gap.stop - gap.start
    # What lies beyond the frame is one more gap, and a long one where it goes on from this one.
    order = len(model.taps)
    pads = np.where(known[[0, -1]], 1, _BEYOND) * order
    unknown = np.pad(np.pad(~known, pads, constant_values=True), order)
    filled = interpolate(model, np.pad(samples, pads + order, "edge"), unknown)
    places, error = np.arange(len(filled)) - pads[0] - order, 0.0
    # The stretches on either side are hidden in turn, to see how well the model fills them.
    for first in (gap.start - length, gap.stop):
        hidden = (first <= places) & (places < first + length)
        error += np.sum((interpolate(model, filled, hidden) - filled) ** 2)
    return filled[places >= 0][gap], error


def _bounded(model: Model, samples: np.ndarray, lost: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Samples that pass their bounds are held there, and the others are filled again."""
    filled = interpolate(model, samples, lost)
    held = np.clip(filled, *bounds)
    if np.array_equal(held, filled):
        return filled
    return np.clip(interpolate(model, held, lost & (held == filled)), *bounds)
