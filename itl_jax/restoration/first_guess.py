"""A first guess at the signal, and at which samples are good."""

import numpy as np
from jaxtyping import Array
from scipy import ndimage

from itl_jax.restoration.patches import Cover, cosines, in_blocks
from itl_jax.restoration.prediction import Coder, predict
from itl_jax.restoration.settings import extent
from itl_jax.solvers.robust import robust_omp

# The sides of the median filter, and of the window whose errors its own are compared with.
_SIDES = {1: (9, 33), 2: (3, 5)}
# It distrusts errors of so many times the local median error, plus this share of the range.
_SUSPECT, _SLIGHT = 4.5, 0.01
_FRAME, _ATOMS, _FRAMES_A_CALL = 256, 32, 32
# A clean sample between two clicks can have a weight of a hundredth.
_LEAST_WEIGHT = 3e-3
# Random damage cannot be predicted to within this share of its height.
_PREDICTED = 0.25
# Fill values at regular intervals can, so this holds only up to so many times the range.
_TALLEST = 10.0


def fill_gaps(samples: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Each unknown sample takes the value of the nearest known one, and is then smoothed."""
    if known.all():
        return samples
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return np.where(known, samples, ndimage.median_filter(samples[tuple(nearest)], 3))


def by_median(samples: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The median filter's output, and the samples that are near it."""
    filled, (side, context) = fill_gaps(samples, usable), _SIDES[samples.ndim]
    smooth = ndimage.median_filter(filled, side)
    errors = np.abs(filled - smooth)
    usual = ndimage.median_filter(errors, context)
    return smooth, usable & (errors <= _SUSPECT * (usual + _SLIGHT * extent(smooth)))


def by_robust_omp(samples: np.ndarray, usable: np.ndarray, smooth: np.ndarray) -> np.ndarray:
    """The good samples of a series. A median takes the pulses of a brassy note for clicks."""
    cover, atoms = Cover(samples.shape, (_FRAME,), 2, 0), cosines((_FRAME,), 2).astype(np.float32)
    frames = cover.cut(samples) - np.median(cover.cut(smooth), axis=1, keepdims=True)

    def weigh(frames: np.ndarray, mask: np.ndarray) -> list[Array]:
        return [robust_omp(atoms, frames, _ATOMS, mask=mask, shape=(_FRAME,)).weights]

    (weights,) = in_blocks(weigh, _FRAMES_A_CALL, frames, cover.cut(usable) > 0)
    window = np.broadcast_to(np.hanning(_FRAME + 2)[1:-1], weights.shape)
    return usable & (cover.add_up(window * weights) > _LEAST_WEIGHT * cover.add_up(window))


def by_prediction(
    coder: Coder, cover: Cover, samples: np.ndarray, usable: np.ndarray, smooth: np.ndarray
) -> np.ndarray:
    """The samples that are far from the median, but that the others predict if all are trusted."""
    filled = np.where(usable, samples, smooth)
    unseen = predict(coder, cover, filled, 1.0 * usable, hide=np.random.default_rng(0))
    errors, heights = (ndimage.maximum_filter(np.abs(filled - x), 5) for x in (unseen, smooth))
    return usable & (errors < _PREDICTED * heights) & (heights < _TALLEST)
