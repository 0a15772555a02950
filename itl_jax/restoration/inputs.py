"""The checks of `restore`'s arguments. None of them copies the signal."""

import math
import operator
import os
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from itl_jax._conversion import as_mask, as_real, on_host
from itl_jax.restoration.patches import check_sides, cosines
from itl_jax.restoration.prediction import Coder, make_coder
from itl_jax.restoration.settings import Settings

# A matrix with so few rows or columns, and so many of the other, is hardly an image.
_FEW, _MANY = 4, 256
_USUAL_PATCH_SAMPLES, _MOST_PATCH_SAMPLES, _MOST_ATOMS = 64, 4096, 64


def check_signal(signal: Any, channel_axis: Any) -> tuple[np.ndarray, int | None]:
    """The samples, which may be a masked array, and the channel axis counted from the front."""
    if isinstance(signal, jax.core.Tracer):
        raise TypeError(
            "`signal` is traced, but `restore` runs on the host. Call it outside `jit`."
        )
    if isinstance(signal, str | os.PathLike):
        raise TypeError("`signal` must be an array, not a path. Read the file first.")
    samples = on_host("signal", signal)
    if samples.dtype.kind not in "biu" and not jnp.issubdtype(samples.dtype, jnp.floating):
        raise TypeError(f"`signal` must hold real numbers, but its dtype is {samples.dtype}.")
    shape = samples.shape
    if channel_axis is not None:
        if channel_axis not in range(-len(shape), len(shape)):
            raise ValueError(
                f"`channel_axis` must be an axis of a `signal` of shape {shape}, such as -1, but "
                f"it is {channel_axis!r}."
            )
        channel_axis = operator.index(channel_axis) % len(shape)
    elif len(shape) == 3 or (len(shape) == 2 and min(shape) <= _FEW and max(shape) > _MANY):
        raise ValueError(
            f"`signal` has shape {shape}, which looks like a colour image or a recording with "
            f"channels. Pass `channel_axis={np.argmin(shape)}`."
        )
    if len(shape) - (channel_axis is not None) not in (1, 2) or samples.size == 0:
        raise ValueError(
            "`signal` must be one series or one image, plus any channels along `channel_axis`, "
            f"but its shape is {shape}, with `channel_axis={channel_axis}`."
        )
    return samples, channel_axis


def check_masks(
    signal: Any, mask: Any, shape: tuple[int, ...], axis: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Views of the signal's shape: true where `mask` observes, and where `signal` itself hides."""
    hidden = np.broadcast_to(np.ma.getmask(signal), shape)
    if mask is None:
        return np.broadcast_to(True, shape), hidden
    mask = jax.device_get(as_mask(mask))
    if axis is not None and mask.shape == shape[:axis] + shape[axis + 1 :]:
        return np.broadcast_to(np.expand_dims(mask, axis), shape), hidden
    if mask.shape != shape:
        raise ValueError(
            f"`mask` must have the shape of `signal`, {shape}, or of one of its channels, but its "
            f"shape is {mask.shape}."
        )
    return mask, hidden


def check_coder(settings: Settings, n_axes: int, patch: Any, dictionary: Any) -> Coder:
    """Without `patch`, a dictionary is for square patches."""
    if dictionary is not None:
        dictionary = jax.device_get(as_real("dictionary", dictionary)).astype(float)
        if dictionary.ndim != 2 or not np.isfinite(dictionary).all() or not dictionary.any():
            raise ValueError(
                "`dictionary` must be a finite matrix, not all 0, with one flattened patch in each "
                f"column. Its shape is {dictionary.shape}."
            )
    if patch is None and dictionary is not None:
        patch = len(dictionary) if n_axes == 1 else _square_side(dictionary)
    elif patch is None:
        patch = settings.patch
    sides = check_sides("patch", patch, n_axes)
    m = math.prod(sides)
    if dictionary is not None and len(dictionary) != m:
        cure = "Transpose it." if dictionary.shape[1] == m else "Pass the `patch` that it is for."
        raise ValueError(
            f"`dictionary` has {len(dictionary)} rows, but a `patch` of {sides} in one channel has "
            f"{m} samples. {cure}"
        )
    if not 4 <= m <= _MOST_PATCH_SAMPLES:
        raise ValueError(
            f"`patch` must hold 4 to {_MOST_PATCH_SAMPLES} samples, but it is {sides}."
        )
    sparsity = min(math.ceil(settings.atom_share * m), _MOST_ATOMS)
    if dictionary is None:
        return make_coder(cosines(sides, 2), sides, sparsity, settled=True)
    return make_coder(dictionary, sides, sparsity, settled=_are_the_cosines(dictionary, sides))


def _are_the_cosines(dictionary: np.ndarray, sides: tuple[int, ...]) -> bool:
    """Whether these are the default atoms, whose best sparsity is known."""
    count = math.prod(2 * side for side in sides if side > 1)
    return dictionary.shape[1] == count and np.allclose(dictionary, cosines(sides, 2), atol=1e-6)


def _square_side(dictionary: np.ndarray) -> int:
    rows, columns = dictionary.shape
    side, other = math.isqrt(rows), math.isqrt(columns)
    transposed = f"If its atoms are in rows, for {other} × {other} patches, transpose it."
    if side**2 != rows:
        raise ValueError(
            f"`dictionary` has {rows} rows, which is no square patch of one channel. Pass the "
            "`patch` that it is for. Atoms for a colour picture are grey too. "
            + transposed
            * (other**2 == columns)
        )
    if _USUAL_PATCH_SAMPLES <= other**2 == columns < rows:
        message = f"`dictionary` is read as {columns} atoms of {side} × {side}. {transposed}"
        warnings.warn(f"{message} If not, pass `patch={side}`.", stacklevel=4)
    return side
