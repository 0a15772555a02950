"""Signals, their mask and their weights, read a few rows at a time from wherever they are."""

from typing import Any

import jax
import numpy as np

from itl_jax._conversion import (
    as_array,
    as_mask,
    as_rows,
    float_dtype,
    read_rows,
    saturated,
    unmask,
)
from itl_jax.engine.inputs import check_mask_shape, check_weights


class RowSource:
    """The arguments `signals`, `mask` and `weights`, checked without reading them.

    An entry is observed if it is in all `masks`, such as a call's and its solver's.
    """

    def __init__(self, signals: Any, *masks: Any, weights: Any = None) -> None:
        self._signals = as_rows("signals", signals)
        self.shape: tuple[int, ...] = tuple(self._signals.shape)
        if len(self.shape) < 2:
            raise ValueError(
                f"`signals` must be (n, m), but its shape is {self.shape}. Reshape it."
            )
        self._masks = [self._by_row("mask", mask) for mask in masks if mask is not None]
        self._weights = None if weights is None else self._by_row("weights", weights)
        self.has_mask = bool(self._masks) or np.ma.is_masked(self._signals)

    def _by_row(self, name: str, value: Any) -> Any:
        source = as_rows(name, value)
        sides = tuple(source.shape)
        check_mask_shape(sides, self.shape, name)
        if (len(sides), sides[0]) == (len(self.shape), self.shape[0]):
            return source
        shared = read_rows(source, slice(None))
        shared = as_mask(shared) if name == "mask" else np.ma.filled(as_array(name, shared), 0)
        return np.broadcast_to(shared, self.shape)

    def read(self, rows: slice, size: int = 0) -> tuple[np.ndarray, np.ndarray | None]:
        """These rows as floats, and their mask or `None`. Zeros fill both up to `size` rows."""
        signals = as_array("signals", read_rows(self._signals, rows))
        mask = np.ones(signals.shape, bool) if self.has_mask else None
        for source in self._masks:
            mask = mask & np.asarray(as_mask(read_rows(source, rows)))
        signals, mask = unmask(signals, mask)
        signals = np.asarray(saturated(signals), float_dtype("signals", signals, complex_too=True))
        return _with_zero_rows(signals, size), None if mask is None else _with_zero_rows(mask, size)

    def read_weights(self, rows: slice, signals: np.ndarray, mask: Any) -> np.ndarray | None:
        """The weights that go with what `read` gave for these rows."""
        if self._weights is None:
            return None
        weights = np.ma.filled(as_array("weights", read_rows(self._weights, rows)), 0)
        weights = np.broadcast_to(_with_zero_rows(weights, len(signals)), signals.shape)
        return jax.device_get(check_weights(weights, mask, signals))


def _with_zero_rows(array: np.ndarray, size: int) -> np.ndarray:
    """`array` with at least `size` rows."""
    if len(array) >= size:
        return array
    return np.pad(array, [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1))
