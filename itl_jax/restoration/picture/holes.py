"""Filling wide holes by frequency-selective reconstruction (Seiler, Jonscher, Schöberl, Kaup 2015).

From the rim inwards, each block is read off a weighted matching pursuit of the Fourier atoms in a
window round it.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

_BLOCK, _WINDOW, _STEPS = 4, 32, 100
# A pixel's weight falls by the first factor with each step from the block, and by the second if it
# was filled in. A step of the pursuit takes the third share of its atom.
_DECAY, _FILLED, _DAMPING = 0.75, 0.2, 0.5
_BLOCKS_AT_ONCE = 128


def fill_holes(picture: np.ndarray, trust: np.ndarray, holes: np.ndarray) -> np.ndarray:
    """`picture` with its `holes` filled from the pixels that have some `trust`."""
    border = (_WINDOW - _BLOCK) // 2
    padding = [(border, border + -n % _BLOCK) for n in picture.shape]
    values, weights, empty = (np.pad(x, padding) for x in (picture, trust * ~holes, holes))
    depths = np.pad(ndimage.distance_transform_cdt(holes), padding)
    window = (_WINDOW, _WINDOW)
    views = [
        sliding_window_view(x, window, writeable=True)[::_BLOCK, ::_BLOCK]
        for x in (values, weights, empty, depths)
    ]
    block = (..., slice(border, -border), slice(border, -border))
    inner_values, inner_weights, inner_empty, inner_depths = (x[block] for x in views)
    rings = -(-inner_depths.max(axis=(2, 3)) // (_BLOCK // 2))
    for ring in np.unique(rings[rings > 0]):
        places = np.argwhere(rings == ring)
        for some in np.array_split(places, -(-len(places) // _BLOCKS_AT_ONCE)):
            at = tuple(some.T)
            fits = _extrapolate(views[0][at], views[1][at])[block]
            inner_values[at] = np.where(inner_empty[at], fits, inner_values[at])
            inner_weights[at] = np.where(inner_empty[at], _FILLED, inner_weights[at])
    return values[border:, border:][: picture.shape[0], : picture.shape[1]]


def _extrapolate(windows: np.ndarray, trust: np.ndarray) -> np.ndarray:
    rows, centre = np.arange(len(windows)), (_WINDOW - 1) / 2
    weights = trust * _DECAY ** np.hypot(*(np.indices(windows.shape[1:]) - centre))
    weights /= weights.sum(axis=(1, 2), keepdims=True) + 1e-300
    level = np.sum(weights * windows, axis=(1, 2), keepdims=True)
    # Weighting an atom shifts the weights' spectrum, so the whole pursuit stays among frequencies.
    left, leak = (fft.fft2(np.float32(x)) for x in (weights * (windows - level), weights))
    shifted = sliding_window_view(np.tile(leak, (1, 2, 2)), windows.shape[1:], axis=(1, 2))
    frequencies = np.hypot(*np.meshgrid(*[fft.fftfreq(_WINDOW)] * 2))
    favour, code = np.float32(1 - frequencies / frequencies.max()) ** 2, np.zeros_like(left)
    for _ in range(_STEPS):
        best = np.argmax((np.abs(left) * favour).reshape(len(rows), -1), axis=1)
        y, x = np.divmod(best, _WINDOW)
        value = _DAMPING * left[rows, y, x]
        code[rows, y, x] += value
        left -= value[:, None, None] * shifted[rows, -y % _WINDOW, -x % _WINDOW]
    return level + fft.ifft2(code, norm="forward").real
