"""The level of white noise in a series or an image."""

import numpy as np
from scipy import fft

_SIDES = {1: (64,), 2: (8, 8)}
_FEWEST_PATCHES = 50
# The edges between the low, middle and top frequencies, and the share of patches that is calm.
_BANDS, _CALM = (0.4, 0.7), 0.2


def white_noise(samples: np.ndarray, trust: np.ndarray) -> tuple[float, float]:
    """Its deviation, from the top frequencies of the calmest patches, and how white it is there.

    The second is the energy at the top over that in the middle: 1 for noise, and less for texture.
    """
    sides = _SIDES[samples.ndim]
    if np.any(np.less(samples.shape, sides)):
        return 0.0, 0.0
    places = tuple(slice(None, None, side // 4) for side in sides)
    patches, shares = (
        np.lib.stride_tricks.sliding_window_view(x, sides)[places].reshape(-1, *sides)
        for x in (samples, trust)
    )
    axes = tuple(range(1, patches.ndim))
    squares, shares = fft.dctn(patches, axes=axes, norm="ortho") ** 2, shares.mean(axis=axes)
    frequency = np.indices(sides).sum(axis=0)
    band = np.where(frequency > 0, np.digitize(frequency / frequency.max(), _BANDS), -1)
    low, middle, top = (squares[:, band == i].mean(axis=1) for i in range(3))
    # Saturated and filled-in patches have no noise to show.
    usable = (np.ptp(patches, axis=axes) > 0) & (shares > 0.5)
    if np.sum(usable) < _FEWEST_PATCHES:
        return 0.0, 0.0
    calm = usable & (low <= np.quantile(low[usable], _CALM))
    whiteness = np.sum(top[calm]) / (np.sum(middle[calm]) + 1e-300)
    return float(np.sqrt(np.sum(top[calm]) / np.sum(shares[calm]))), float(whiteness)
