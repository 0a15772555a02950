"""Reading batches of signals, from the host or from the device that they are on."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from itl_jax.host.checks import check_mask_shape
from itl_jax.host.conversion import as_mask, as_numbers, as_rows, read_rows
from itl_jax.host.placement import put_beside
from itl_jax.host.programs import compiled_whole
from itl_jax.host.row_source import RowSource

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
    on_host = isinstance(rows, np.ndarray)
    observed, complete = (_observed if on_host else _observed_on_device)(rows, mask)
    return rows, None if mask is None and jax.device_get(complete) else observed


def _observed(rows: Any, mask: Any) -> tuple[Any, Any]:
    finite = rows.__array_namespace__().isfinite(rows)
    return finite if mask is None else finite & mask, finite.all()


_observed_on_device = compiled_whole(light=True)(_observed)


def _read(source: Source, rng: np.random.Generator, size: int) -> tuple[Any, Any]:
    n = source.shape[0]
    runs = [slice(0, n)] if size == n else _random_runs(rng, n, size)
    if isinstance(source, _OnDevice):
        if size == n and not source.masks:
            return source.signals, None
        places = np.concatenate([np.arange(run.start, run.stop, dtype=np.int32) for run in runs])
        return _rows_at(source, places)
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


@compiled_whole(light=True)
def _rows_at(source: _OnDevice, places: Array) -> tuple[Array, Array | None]:
    masks = [jnp.broadcast_to(mask, source.shape)[places] for mask in source.masks]
    return source.signals[places], jnp.stack(masks).all(axis=0) if masks else None
