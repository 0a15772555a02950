"""The checks of `restore`'s arguments. None of them copies the signal."""

import math
import numbers
import operator
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from itl_jax.host.arguments import check_count, check_sides
from itl_jax.host.conversion import as_mask, as_real, on_host
from itl_jax.patches import cosines
from itl_jax.restoration.prediction import Coder, make_coder

# A matrix may be a table if it has up to so many rows or columns, and this many times as many of
# the other, or if it jumps about along one axis, by this many times its steps along the other.
_FEW, _OBLONG, _UNLIKE = 16, 4, 8
# No recording has this many channels for each of its samples.
_MOST_CHANNELS = 64
# The default side of a patch, and the atoms in its fit as a share of its samples.
_PATCHES = {1: (128, 1 / 4), 2: (8, 3 / 16)}
_WIDEST = {1: 256, 2: 16}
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
    if channel_axis is None and hasattr(signal, "columns"):
        channel_axis = 1
    if channel_axis is not None:
        if channel_axis not in range(-len(shape), len(shape)):
            raise ValueError(
                f"`channel_axis` must be an axis of a `signal` of shape {shape}, such as -1, but "
                f"it is {channel_axis!r}."
            )
        channel_axis = operator.index(channel_axis) % len(shape)
    elif len(shape) == 3:
        raise ValueError(
            f"`signal` has shape {shape}, which looks like a colour image. Pass "
            f"`channel_axis={np.argmin(shape)}`."
        )
    if len(shape) - (channel_axis is not None) not in (1, 2) or samples.size == 0:
        raise ValueError(
            "`signal` must be one series or one image, plus any channels along `channel_axis`, "
            f"but its shape is {shape}. For a single channel, leave `channel_axis` out."
        )
    if len(shape) == 2 and channel_axis is None:
        _refuse_table(samples)
    elif len(shape) == 2:
        _refuse_wrong_axis(shape, channel_axis)
    return samples, channel_axis


def _refuse_table(samples: np.ndarray) -> None:
    """A picture's neighbours are alike in both directions, and a table's only in one."""
    shape, corner = samples.shape, np.ma.masked_invalid(samples[:512, :512].astype(float))
    if min(shape) <= _FEW and max(shape) > _OBLONG * min(shape):
        axis = np.argmin(shape)
    elif min(shape) > _FEW or max(shape) > 2 * _FEW:
        steps = [_typical(np.ma.diff(corner, axis=i)) for i in (0, 1)]
        axis = np.argmax(steps)
        spread = _typical(corner - np.ma.median(corner, axis=axis, keepdims=True))
        if not (steps[axis] > _UNLIKE * min(steps) > 0 and steps[axis] > spread / 2):
            return
    else:
        return
    raise ValueError(
        f"`signal` of shape {shape} may be a table or a picture. For a table of channels, pass "
        f"`channel_axis={axis}`. For a picture, pass `signal[..., None]` and `channel_axis=-1`."
    )


def _typical(values: np.ndarray) -> float:
    return float(np.ma.filled(np.ma.median(np.abs(values)), 0))


def _refuse_wrong_axis(shape: tuple[int, ...], axis: int) -> None:
    count, length = shape[axis], shape[1 - axis]
    if count > (_OBLONG if length <= _FEW else _MOST_CHANNELS) * length:
        raise ValueError(
            f"With `channel_axis={axis}`, `signal` is {count:,} series of {length} samples. Pass "
            f"`channel_axis={1 - axis}`. If they are that short, restore a few at a time."
        )


def check_switches(detect: Any, denoise: Any) -> None:
    """A word or a number would count as true."""
    if not isinstance(detect, bool | np.bool_):
        raise TypeError(f"`detect` must be True or False, but it is {detect!r}.")
    if not isinstance(denoise, bool | np.bool_) and not (
        isinstance(denoise, str) and denoise == "auto"
    ):
        raise TypeError(f'`denoise` must be True, False or "auto", but it is {denoise!r}.')


def check_width(width: Any, n_axes: int) -> int | None:
    """The work grows with its square."""
    if isinstance(width, float):
        raise TypeError(
            f"`width` counts samples, but it is {width}. For a duration, pass "
            "`round(seconds * rate)`."
        )
    if width is not None and check_count("width", width) > _WIDEST[n_axes]:
        raise ValueError(
            f"`width` must be at most {_WIDEST[n_axes]} samples, but it is {width}. Mark wider "
            "damage with `mask`."
        )
    return width and operator.index(width)


def check_threshold(threshold: Any) -> float | None:
    """A number of deviations."""
    if threshold is None:
        return None
    if not isinstance(threshold, numbers.Real) or not 1 < float(threshold) < 1e6:
        raise ValueError(
            f"`threshold` counts deviations and must be above 1, but it is {threshold!r}."
        )
    return float(threshold)


def check_clipped(clipped: Any, dtype: np.dtype) -> tuple[float, float] | None:
    """The levels of clipping, or `None` if they are each channel's extremes."""
    if isinstance(clipped, bool | np.bool_):
        return None if clipped else (-math.inf, math.inf)
    levels = np.asarray(clipped)
    if levels.shape != (2,) or levels.dtype.kind not in "iuf" or not levels[0] < levels[1]:
        raise ValueError(
            "`clipped` must be True, False or the levels (low, high), of which one may be "
            f"infinite, but it is {clipped!r}."
        )
    # Samples that were stored in few digits may lie just short of their level.
    slack = jnp.finfo(dtype if dtype.kind == "f" and dtype.itemsize < 4 else np.float32).eps
    low, high = levels + np.nan_to_num(np.abs(levels), posinf=0) * float(slack) * np.array([1, -1])
    return float(low), float(high)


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


def check_coder(n_axes: int, patch: Any, dictionary: Any) -> Coder:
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
        patch = _PATCHES[n_axes][0]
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
    sparsity = min(math.ceil(_PATCHES[n_axes][1] * m), _MOST_ATOMS)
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
        raise ValueError(
            f"`dictionary` may be {columns} atoms of {side} × {side}. {transposed} If not, pass "
            f"`patch={side}`."
        )
    return side
