"""Restoring one tile of one channel: predict, judge, repeat, and then fill in and denoise."""

import numpy as np

from itl_jax.restoration.damage import comes_in_runs, judge
from itl_jax.restoration.first_guess import (
    by_median,
    by_prediction,
    by_robust_omp,
    fill_gaps,
)
from itl_jax.restoration.noise import white_noise
from itl_jax.restoration.patches import Cover
from itl_jax.restoration.prediction import Coder, predict, provisional, settle
from itl_jax.restoration.settings import BURSTS, Settings, extent
from itl_jax.restoration.stuck import find_stuck

# Fewer samples than this cannot outvote each other.
_FEWEST = 12
# Samples are clipped to so many ranges, which keeps their squares finite.
_LARGEST = 1e6
# A chance this near to 0 or 1 is rounded, so that good samples come back exactly.
_SURE = 5e-3
# Denoising fades in between these noise levels, as shares of the range. Below, it is fine grain.
_AUDIBLE = (0.015, 0.025)
# It does the same between these degrees of whiteness. Below, it is texture.
_WHITE = (0.6, 0.7)
# An atom is signal above so many deviations of the noise.
_ABOVE_NOISE = 3.0


def restore_tile(
    settings: Settings, coder: Coder, given: np.ndarray, known: np.ndarray, whole_range: float
) -> tuple[np.ndarray, np.ndarray]:
    """The restored samples and the trust in the given ones, of which some must be `known`."""
    given = np.where(known, given, given[known][0])
    if given.min() == given.max():
        return given, 1.0 * known
    if np.sum(known) < _FEWEST:
        return fill_gaps(given, known), 1.0 * known
    stuck = find_stuck(given, known)
    usable = known & ~stuck.suspect if np.any(known & ~stuck.suspect) else known
    smooth, near = by_median(given, usable)
    level = np.median(smooth)
    unit = extent(np.where(near, given, smooth)) or np.min(np.abs(given - level)[given != level])
    samples, smooth = (
        np.clip(x - level, -_LARGEST * unit, _LARGEST * unit) / unit for x in (given, smooth)
    )

    if samples.ndim == 1:
        near = by_robust_omp(samples, usable, smooth)
        cover = Cover(samples.shape, coder.patch, settings.overlap, 0)
        near |= by_prediction(coder, cover, samples, usable, smooth)
        settings = BURSTS if comes_in_runs(usable, 1.0 * near) else settings
    trust, rng = 1.0 * near, np.random.default_rng(0)
    estimate = np.where(near, samples, smooth)
    for number in range(settings.rounds):
        cover = Cover(samples.shape, coder.patch, settings.overlap, number)
        unseen = predict(provisional(coder), cover, estimate, trust**settings.doubt, hide=rng)
        lenient = number < max(settings.rounds - 2, 2)
        trust = judge(settings, samples - unseen, known, stuck, trust, lenient=lenient)
        trust = np.clip((trust - _SURE) / (1 - 2 * _SURE), 0, 1)
        estimate = unseen + trust * (samples - unseen)
        # No earlier: the first guess trusts only smooth places, where one atom would win.
        coder = settle(coder, cover, estimate, trust**settings.doubt)
        if np.all(trust[usable] == 1):
            break

    cover = Cover(samples.shape, coder.patch, 2 * settings.overlap, 0)
    if np.any(trust < 1):
        fill = predict(coder, cover, estimate, trust**settings.doubt)
        # This fit has seen the doubtful samples, so it would confirm them.
        fill += np.minimum(2 * trust**settings.doubt, 1) * (unseen - fill)
        estimate = fill + trust * (samples - fill)
    noise, whiteness = white_noise(estimate, trust)
    share = np.interp(noise / min(whole_range / unit + 1e-30, 10), _AUDIBLE, (0, 1))
    share *= np.interp(whiteness, _WHITE, (0, 1))
    if share > 0:
        calm = predict(coder, cover, estimate, trust**2, noise=_ABOVE_NOISE * noise)
        return level + unit * (estimate + share * (calm - estimate)), trust
    return np.where(trust == 1, given, level + unit * estimate), trust
