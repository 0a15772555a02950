"""Reading batches of signals, from the host or from the device that they are on."""

import itertools
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from itl_jax._conversion import as_mask, as_numbers, as_rows, put_beside, read_rows
from itl_jax._programs import BoundedJit
from itl_jax._sharding import on_whole_arrays
from itl_jax.engine.inputs import check_mask_shape
from itl_jax.engine.row_source import RowSource

# A batch is read as this many slices from all over the source, so that sorted data gets mixed.
_RUNS = 32


class _OnDevice(NamedTuple):
    signals: Array
    masks: list[Array]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.signals.shape


Source = RowSource | _OnDevice


def source_of(signals: Any, *masks: Any) -> Source:
    """An entry is observed if it is in all `masks` that are not `None`."""
    if not isinstance(signals, jax.Array):
        return RowSource(signals, *masks)
    checked = []
    for mask in (mask for mask in masks if mask is not None):
        on_host = not isinstance(mask, jax.Array)
        mask = as_mask(read_rows(as_rows("mask", mask), slice(None)) if on_host else mask)
        check_mask_shape(mask.shape, signals.shape)
        checked.append(put_beside(mask, signals))
    return _OnDevice(as_numbers("signals", signals), checked)


def read_batch(source: Source, rng: np.random.Generator, size: int) -> tuple[Any, Any]:
    """`size` rows, and their mask or `None`. NaN and infinity count as missing."""
    rows, mask = _read(source, rng, size)
    if isinstance(rows, np.ndarray):
        observed, complete = _observed(rows, mask)
    else:
        observed, complete = BoundedJit(_observed_on_device, light=True)(rows, mask)
    return rows, None if mask is None and jax.device_get(complete) else observed


def _observed(rows: Any, mask: Any) -> tuple[Any, Any]:
    finite = rows.__array_namespace__().isfinite(rows)
    return finite if mask is None else finite & mask, finite.all()


def _observed_on_device(rows: Array, mask: Any) -> tuple[Array, Array]:
    return on_whole_arrays(_observed, rows, mask)


def _read(source: Source, rng: np.random.Generator, size: int) -> tuple[Any, Any]:
    n = source.shape[0]
    runs = [slice(0, n)] if size == n else _random_runs(rng, n, size)
    if isinstance(source, _OnDevice):
        if size == n and not source.masks:
            return source.signals, None
        places = np.concatenate([np.arange(run.start, run.stop, dtype=np.int32) for run in runs])
        return _rows_at(source, put_beside(places, source))
    if size == n:
        return source.read(runs[0])
    rows, masks = zip(*map(source.read, runs), strict=True)
    return np.concatenate(rows), np.concatenate(masks) if source.has_mask else None


def _random_runs(rng: np.random.Generator, n: int, size: int) -> list[slice]:
    """One run from each of several stretches of the source."""
    count, runs = min(_RUNS, size), []
    for first, last in itertools.pairwise(size * run // count for run in range(count + 1)):
        place = int(rng.integers(first * n // size, last * n // size))
        end = place + last - first
        # A run that passes the end goes on at the start, so every row has the same chance.
        runs += [slice(place, min(end, n))] + [slice(0, end - n)] * (end > n)
    return runs


@partial(BoundedJit, light=True)
def _rows_at(source: _OnDevice, places: Array) -> tuple[Array, Array | None]:
    def gather(source: _OnDevice, places: Array) -> tuple[Array, Array | None]:
        masks = [jnp.broadcast_to(mask, source.shape)[places] for mask in source.masks]
        return source.signals[places], jnp.stack(masks).all(axis=0) if masks else None

    return on_whole_arrays(gather, source, places)
