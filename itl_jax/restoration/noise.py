"""Finding white noise in a series or a picture, and removing it by shrinking sliding cosines."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from itl_jax.patches import cosines
from itl_jax.restoration.cover import Cover

_SIDES, _OVERLAP = {1: (64,), 2: (8, 8)}, 8
_FEWEST_PATCHES = 20
# The edges between the low, middle and top frequencies, and the share of patches that is calm.
_BANDS, _CALM = (0.4, 0.7), 0.2
# Left to itself, it takes only noise that is this white. It must be more than fine grain, as a
# share of the range, and less than these shares of the variance of a series and of a picture.
_WHITE, _GRAIN, _MOST = 0.65, 0.02, {1: 0.1, 2: 0.5}
# The level may exceed a rougher estimate by this factor.
_LEEWAY = 1.5
# A cosine is signal above this many deviations of the noise.
_ABOVE_NOISE = 2.7


def denoise(samples: np.ndarray, trust: np.ndarray, span: float, always: bool) -> np.ndarray:
    """`samples` itself, unless there is noise to take. `span` is the whole signal's range."""
    noise, whiteness = white_noise(samples, trust)
    most = _MOST[samples.ndim] * np.var(samples)
    if noise == 0 or not (
        always or (whiteness > _WHITE and (_GRAIN * span) ** 2 < noise**2 < most)
    ):
        return samples
    calm = _shrink(samples / noise) * noise
    return calm if always or np.mean((calm - samples) ** 2) < most else samples


def white_noise(samples: np.ndarray, trust: np.ndarray) -> tuple[float, float]:
    """Its deviation, from the top frequencies of the calmest patches, and how white it is there.

    The second is the energy at the top over that in the middle: 1 for noise, and less for texture.
    """
    sides = _sides(samples)
    places = tuple(slice(None, None, max(side // 4, 1)) for side in sides)
    patches, shares = (
        sliding_window_view(x, sides)[places].reshape(-1, *sides) for x in (samples, trust)
    )
    axes = tuple(range(1, patches.ndim))
    squares, shares = fft.dctn(patches, axes=axes, norm="ortho") ** 2, shares.mean(axis=axes)
    frequency = np.indices(sides).sum(axis=0)
    band = np.where(frequency > 0, np.digitize(frequency / max(frequency.max(), 1), _BANDS), -1)
    # Saturated and filled-in patches have no noise to show.
    usable = (np.ptp(patches, axis=axes) > 0) & (shares > 0.5)
    if not usable.any() or len(np.unique(band)) < 4:
        return 0.0, 0.0
    low = squares[:, band == 0].mean(axis=1)
    calm = usable & (low <= np.quantile(low[usable], _CALM))
    # A median over the frequencies ignores a tone or a mosaic.
    middle, top = (np.median(squares[calm][:, band == i].sum(axis=0)) for i in (1, 2))
    whiteness = top / (middle + 1e-300) if np.sum(usable) >= _FEWEST_PATCHES else 0.0
    # Steps are white too, but unlike noise they leave most second differences small.
    bends = np.diff(patches[calm], 2)
    most = _LEEWAY * 1.48 * np.median(np.abs(bends)) / 6**0.5 if bends.size else 0.0
    return float(min(np.sqrt(top / np.sum(shares[calm])), most)), float(whiteness)


def _shrink(samples: np.ndarray) -> np.ndarray:
    """For noise of deviation 1: a hard threshold, and then a Wiener filter guided by its result."""
    sides = _sides(samples)
    padded, atoms = np.pad(samples, [(n, n) for n in sides], "symmetric"), cosines(sides, 1)
    cover, atoms = Cover(padded.shape, sides, _OVERLAP, 0), atoms.astype(np.float32)
    codes = cover.cut(padded) @ atoms

    def keep(gains: np.ndarray) -> np.ndarray:
        gains[:, 0] = 1
        votes = np.broadcast_to(1 / np.sum(gains**2, axis=1, keepdims=True), gains.shape)
        return cover.add_up(votes * ((gains * codes) @ atoms.T)) / cover.add_up(votes)

    powers = (cover.cut(keep((np.abs(codes) > _ABOVE_NOISE).astype(np.float32))) @ atoms) ** 2
    return keep(powers / (powers + 1))[tuple(slice(n, -n) for n in sides)]


def _sides(samples: np.ndarray) -> tuple[int, ...]:
    return tuple(map(min, _SIDES[samples.ndim], samples.shape))
