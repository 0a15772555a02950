"""Repairing a whole picture or recording."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from itl_jax.host.arguments import Sides
from itl_jax.host.progress import progress_bar
from itl_jax.restoration import inputs
from itl_jax.restoration.threads import one_blas_thread

# The side of the pieces that are restored one at a time, and the margin that each is read with.
_TILES = {1: (1 << 17, 1 << 13), 2: (256, 16)}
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
    width: int | None = None,
    threshold: float | None = None,
    detect: bool = True,
    denoise: bool | Literal["auto"] = False,
    clipped: bool | tuple[float, float] = False,
) -> Restoration:
    """Finds and repairs the impulses, clicks, bursts and gaps in a picture or a recording.

    Without `width`, damage is what is abrupt, falls at random, and is a small part of what is
    there. A peak with flanks, a stroke, and spikes on an exactly flat ground are signal.

    A sample of weight 1 comes back as it is, unless you ask to `denoise`. It runs on
    the host, a tile at a time, so it cannot be traced. The same input gives the same result.

    Args:
        signal: a series or an image, of any real dtype. NaN and infinity count as missing.
        mask: true at the observed samples, in the shape of `signal` or of one channel.
        patch: its sides, or one for both. By default 8 × 8 pixels, or the square that `dictionary`
            is for. A series is filled from patches only if this or `dictionary` is given.
        dictionary: one flattened patch of one channel in each column. By default cosines. For
            other atoms, each tile finds out how many of them a patch should take.
        channel_axis: the axis of colours or of stereo channels. A pandas frame has a channel in
            each column. The channels of a series help to fill each other's long gaps.
        progress: whether to show a bar. By default long work does, on a terminal and in a notebook.
        width: the longest run of bad samples, or the thickest track. Whatever stands out and is no
            wider is damage, even if it is smooth. By default abrupt runs of up to 16 samples are
            damage, and so are scattered pixels, but not tracks.
        threshold: how many local deviations make a lone sample bad. By default it falls as more
            damage is found.
        detect: whether to look for damage. If not, only what is missing or `clipped` is repaired.
        denoise: whether to remove white noise from all samples. `"auto"` does if the noise is
            evident, but small beside the signal.
        clipped: the levels `(low, high)` at which the signal was clipped. `True` takes each
            channel's least and greatest value for them.

    Examples:
        >>> tone = np.sin(np.arange(500) / 5)
        >>> result = restore(np.where(np.arange(500) == 100, 9, tone))
        >>> print(np.abs(result.restored - tone).max() < 0.01, result.weights[99:102])
        True [1. 0. 1.]
    """
    # This loads SciPy's filters, which `import itl_jax` should not wait for.
    from itl_jax.restoration.request import Request
    from itl_jax.restoration.tile import Channel, restore_tile

    samples, axis = inputs.check_signal(signal, channel_axis)
    masks = inputs.check_masks(samples, mask, samples.shape, axis)
    inputs.check_switches(detect, denoise)
    samples, levels = np.asarray(samples), inputs.check_clipped(clipped, samples.dtype)
    n_axes = samples.ndim - (axis is not None)
    by_patches = n_axes == 2 or patch is not None or dictionary is not None
    coder = inputs.check_coder(n_axes, patch, dictionary) if by_patches else None
    width, threshold = inputs.check_width(width, n_axes), inputs.check_threshold(threshold)
    request = Request(coder, width, threshold, detect, denoise)
    exact_in_float32 = samples.dtype.itemsize <= (2 if samples.dtype.kind in "iu" else 4)
    dtype = np.float32 if exact_in_float32 else np.float64
    result = Restoration(np.empty(samples.shape, dtype), np.empty(samples.shape, np.float32))

    arrays = (result.restored, result.weights, samples, *masks)
    restored, weights, *sources = (
        x[None] if axis is None else np.moveaxis(x, axis, 0) for x in arrays
    )
    side, margin = _TILES[n_axes]
    margins = [max(margin, n) for n in coder.patch] if coder else [margin]
    tiles = list(_tiles(restored.shape[1:], margins, side))
    surveys = [_survey([x[i] for x in sources], tiles, levels) for i in range(len(restored))]
    with one_blas_thread(), progress_bar(len(tiles), "tiles", progress, delay=2) as bar:
        for core, padded, inner in tiles:
            channels = []
            for *channel, survey in zip(*sources, surveys, strict=True):
                given, observed = _read(channel, padded)
                channels.append(Channel(given, observed, *survey))
            for i, (values, trust) in enumerate(restore_tile(request, channels)):
                # A clipped peak is meant to come back beyond the range of its dtype.
                kind = np.dtype(float) if clipped is not False else samples.dtype
                restored[i][core] = _in_range(values[inner], kind)
                weights[i][core] = trust[inner]
            bar.update()
    return result


def _tiles(shape: tuple[int, ...], margins: list[int], side: int) -> Iterator[tuple[_Box, ...]]:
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


def _survey(
    channel: list[np.ndarray], tiles: list[tuple[_Box, ...]], levels: tuple[float, float] | None
) -> tuple[float, float, tuple[float, float]]:
    """The median and the range of a channel, from a bounded sample, and its levels of clipping."""
    picks, low, high = [], np.inf, -np.inf
    for box, _, _ in tiles:
        given, observed = _read(channel, box)
        picks.append(given[observed][:: 2 * len(tiles) - 1].copy())
        low, high = given.min(initial=low, where=observed), given.max(initial=high, where=observed)
    values = np.concatenate(picks)
    if not len(values):
        raise ValueError(
            "`signal` has a channel with no observed sample. Check that `mask` is true where the "
            "samples are good, and that they are not all NaN."
        )
    least, median, most = np.quantile(values, [1e-3, 0.5, 1 - 1e-3])
    return median, most - least, levels or (low, high)


def _in_range(values: np.ndarray, dtype: Any) -> np.ndarray:
    """A series may peak in a gap, but only within its dtype."""
    if dtype.kind in "iu":
        return np.clip(values, np.iinfo(dtype).min, np.iinfo(dtype).max)
    return np.clip(values, 0, 1) if dtype.kind == "b" else values
