"""Repairing a whole picture or recording."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from itl_jax._progress import progress_bar
from itl_jax.restoration.inputs import check_coder, check_masks, check_signal
from itl_jax.restoration.patches import Sides
from itl_jax.restoration.settings import IMAGE, SERIES, extent

_Box = tuple[slice, ...]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Restoration:
    """What `restore` returns: NumPy arrays of the signal's shape.

    Attributes:
        restored: floats in the signal's units.
        weights: the chance that each given sample was good. It is 0 at the missing ones.
    """

    restored: Float[np.ndarray, "..."]
    weights: Float[np.ndarray, "..."]


def restore(
    signal: Float[ArrayLike, "..."],
    *,
    mask: Bool[ArrayLike, "..."] | None = None,
    patch: Sides | None = None,
    dictionary: Float[ArrayLike, "m atoms"] | None = None,
    channel_axis: int | None = None,
    progress: bool | None = None,
) -> Restoration:
    """Finds and repairs the impulses, clicks, bursts and gaps in a picture or a recording.

    A sample of weight 1 comes back as it is, unless there is plain noise on all of them. It runs on
    the host, a tile at a time, so it cannot be traced. The same input gives the same result.

    Args:
        signal: a series or an image, of any real dtype. NaN and infinity count as missing.
        mask: true at the observed samples, in the shape of `signal` or of one channel.
        patch: its sides, or one for both. By default 128 samples or 8 × 8 pixels, or the square
            that `dictionary` is for.
        dictionary: one flattened patch of one channel in each column. By default cosines. For
            other atoms, each tile finds out how many of them a patch should take.
        channel_axis: the axis of colours or of stereo channels. Each is restored by itself.
        progress: whether to show a bar. By default long work does, on a terminal and in a notebook.

    Examples:
        >>> tone = np.sin(np.arange(500) / 5)
        >>> result = restore(np.where(np.arange(500) == 100, 9, tone))
        >>> print(np.abs(result.restored - tone).max() < 0.01, result.weights[99:102])
        True [1. 0. 1.]
    """
    # This loads SciPy's filters, which `import itl_jax` should not wait for.
    from itl_jax.restoration.rounds import restore_tile

    samples, axis = check_signal(signal, channel_axis)
    masks = check_masks(samples, mask, samples.shape, axis)
    samples = np.asarray(samples)
    n_axes = samples.ndim - (axis is not None)
    settings = SERIES if n_axes == 1 else IMAGE
    coder = check_coder(settings, n_axes, patch, dictionary)
    exact_in_float32 = samples.dtype.itemsize <= (2 if samples.dtype.kind in "iu" else 4)
    dtype = np.float32 if exact_in_float32 else np.float64
    result = Restoration(np.empty(samples.shape, dtype), np.empty(samples.shape, np.float32))

    arrays = (result.restored, result.weights, samples, *masks)
    channels = [x[None] if axis is None else np.moveaxis(x, axis, 0) for x in arrays]
    tiles = list(_tiles(channels[0].shape[1:], coder.patch, settings.tile))
    with progress_bar(len(channels[0]) * len(tiles), "tiles", progress, delay=2) as bar:
        for restored, weights, *channel in zip(*channels, strict=True):
            level, whole_range = _survey(channel, [core for core, _, _ in tiles])
            for core, padded, inner in tiles:
                given, known = _read(channel, padded)
                if known.any():
                    values, trust = restore_tile(settings, coder, given, known, whole_range)
                    restored[core] = _in_range(values, given[known], samples.dtype)[inner]
                    weights[core] = trust[inner]
                else:
                    restored[core], weights[core] = level, 0
                bar.update()
    return result


def _tiles(
    shape: tuple[int, ...], margins: tuple[int, ...], side: int
) -> Iterator[tuple[_Box, ...]]:
    """Each tile's place, its place with a margin, and the first within the second."""
    axes = []
    for length, margin in zip(shape, margins, strict=True):
        count = -(-length // side)
        edges = [length * i // count for i in range(count + 1)]
        axes.append([_with_margin(*ends, margin) for ends in itertools.pairwise(edges)])
    return (tuple(zip(*sides, strict=True)) for sides in itertools.product(*axes))


def _with_margin(start: int, stop: int, margin: int) -> _Box:
    first = max(start - margin, 0)
    return slice(start, stop), slice(first, stop + margin), slice(start - first, stop - first)


def _read(channel: list[np.ndarray], box: _Box) -> tuple[np.ndarray, np.ndarray]:
    samples, observed, hidden = (x[box] for x in channel)
    given = samples.astype(float)
    return given, observed & ~hidden & np.isfinite(given)


def _survey(channel: list[np.ndarray], boxes: list[_Box]) -> tuple[float, float]:
    """The median and the range of a channel, from a bounded sample of it."""
    picks = []
    for box in boxes:
        given, known = _read(channel, box)
        picks.append(given[known][:: 2 * len(boxes) - 1].copy())
    values = np.concatenate(picks)
    if not len(values):
        raise ValueError(
            "`signal` has a channel with no observed sample. Check that `mask` is true where the "
            "samples are good, and that they are not all NaN."
        )
    return float(np.median(values)), extent(values)


def _in_range(values: np.ndarray, known: np.ndarray, dtype: Any) -> np.ndarray:
    """A picture stays within its own greys. A series may peak in a gap, within its dtype."""
    if values.ndim == 2 or dtype.kind == "b":
        return np.clip(values, known.min(), known.max())
    if dtype.kind in "iu":
        return np.clip(values, np.iinfo(dtype).min, np.iinfo(dtype).max)
    return values
