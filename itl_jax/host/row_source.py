"""Signals, and arrays of their shape, read a few rows at a time from wherever they are."""

from functools import partial
from typing import Any

import jax
import numpy as np

from itl_jax.host.checks import check_mask_shape
from itl_jax.host.conversion import (
    as_array,
    as_mask,
    as_rows,
    float_dtype,
    read_rows,
    saturated,
    unmask,
)
from itl_jax.host.padding import padded


class RowSource:
    """The arguments `signals`, `mask` and any per-entry `keywords`, checked without reading them.

    An entry is observed if it is in all `masks`, such as a call's and its solver's.
    """

    def __init__(self, signals: Any, *masks: Any, **keywords: Any) -> None:
        self._signals = as_rows("signals", signals)
        self.shape: tuple[int, ...] = tuple(self._signals.shape)
        if len(self.shape) < 2:
            raise ValueError(
                f"`signals` must be (n, m), but its shape is {self.shape}. Reshape it."
            )
        self._masks = [self._by_row("mask", mask) for mask in masks if mask is not None]
        self._keywords = {name: self._by_row(name, value) for name, value in keywords.items()}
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
        return jax.tree.map(partial(padded, size=size or len(signals)), (signals, mask))

    def read_keywords(self, rows: slice, size: int) -> dict[str, np.ndarray]:
        """These rows of the keywords, with zeros for masked entries and up to `size` rows."""
        parts = {name: as_array(name, read_rows(x, rows)) for name, x in self._keywords.items()}
        return {name: padded(np.ma.filled(x, 0), size) for name, x in parts.items()}
