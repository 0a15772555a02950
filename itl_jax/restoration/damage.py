"""Which samples are bad: the odds, given a prediction of each.

A good sample misses its prediction by Student-t noise of a local width. A bad one lies anywhere in
the signal's range, or is stuck at one of its ends, as salt and pepper are. How often each happens
is estimated from the signal, so a clean one is left alone.
"""

import numpy as np
from scipy import ndimage

from itl_jax.restoration.settings import Settings
from itl_jax.restoration.stuck import Stuck, neighbour_mean

# Bad samples spread over so many times the signal's range.
_SPREAD = 2.5
_LEAST_RATE, _MOST_RATE = 1e-5, 0.995
# Damage may come in runs, so it has a rate for each of so many levels of bad neighbours.
_LEVELS = 6


def comes_in_runs(known: np.ndarray, trust: np.ndarray) -> bool:
    """Whether most of the bad samples are among others."""
    bad = known * (1 - trust)
    return bool(np.sum(bad * (_bad_nearby(known, trust) > 0.4)) > np.sum(bad) / 2)


def judge(
    settings: Settings,
    errors: np.ndarray,
    known: np.ndarray,
    stuck: Stuck,
    trust: np.ndarray,
    *,
    lenient: bool,
) -> np.ndarray:
    """Each sample's chance of being good, from the `errors` of predictions that did not see it.

    The errors are in units of the signal's range, and `trust` is the last verdict.
    """
    free, excess = known & (stuck.end == 0), np.zeros_like(errors)
    if lenient:
        errors, excess = _forgive_bumps(settings, errors * known)
    weights = trust**settings.doubt
    usual = _around(weights * np.abs(errors), settings.reach) / (
        _around(weights, settings.reach) + 1e-6
    )
    width = np.hypot(settings.tolerance * usual, settings.floor) + excess
    z = errors / width
    good = _posterior(
        _SPREAD * 3 / 8 / width * (1 + z**2 / 4) ** -2.5,
        free,
        trust,
        np.sum(known & ~stuck.suspect),
        settings.runs,
    )

    # A good sample is at an end if the truth is there or beyond.
    beyond = 0.5 / (1 + z**2 / 2) ** 2
    clipped = np.where(z * stuck.end > 0, beyond, 1 - beyond) * (1 - stuck.rate)
    clipped *= np.where(stuck.suspect, 0.1, 1)
    return np.where(free, good, known * clipped / (clipped + stuck.rate + 1e-300))


def _posterior(
    density: np.ndarray, free: np.ndarray, trust: np.ndarray, count: int, runs: bool
) -> np.ndarray:
    """Expectation maximisation of the rate of damage: one rate among `count`, then one a level."""
    if not free.any():
        return trust

    def given(rate: np.ndarray) -> np.ndarray:
        rate = np.clip(rate, _LEAST_RATE, _MOST_RATE)
        return (1 - rate) * density / ((1 - rate) * density + rate)

    for _ in range(8):
        overall = np.sum(1 - trust[free]) / count
        trust = given(overall)
    for _ in range(3 * runs):
        levels = np.minimum(_LEVELS * _bad_nearby(free, trust), _LEVELS - 1).astype(int)
        bad = np.bincount(levels[free], 1 - trust[free], _LEVELS) + 30 * overall
        trust = given((bad / (np.bincount(levels[free], minlength=_LEVELS) + 30))[levels])
    return trust


def _forgive_bumps(settings: Settings, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Damage is rough. A smooth run of errors is a peak that was lost, and would stay lost.

    Returns the errors less such runs, and how uncertain they are there.
    """
    rough = ndimage.median_filter(np.abs(errors - neighbour_mean(errors, 3)), settings.bump)
    smooth = rough < settings.smooth * ndimage.median_filter(np.abs(errors), settings.bump)
    smooth = ndimage.binary_dilation(smooth)
    return errors - smooth * ndimage.median_filter(errors, 3), smooth * rough


def _bad_nearby(free: np.ndarray, trust: np.ndarray) -> np.ndarray:
    return _around(free * (1 - trust), 2) / (_around(1.0 * free, 2) + 1e-6)


def _around(values: np.ndarray, reach: float) -> np.ndarray:
    """A Gaussian blur that leaves the sample itself out."""
    own = ndimage.gaussian_filter1d(np.ones(1), reach, mode="constant")[0] ** values.ndim
    return np.maximum(ndimage.gaussian_filter(values, reach, mode="constant") - own * values, 0)
