"""Signals and their mask, read a few rows at a time from wherever they are."""

from typing import Any

import numpy as np

from itl_jax._conversion import as_array, as_mask, as_rows, float_dtype, read_rows, unmask
from itl_jax.engine.inputs import check_mask_shape


class RowSource:
    """The arguments `signals` and `mask`, checked without reading them."""

    def __init__(self, signals: Any, mask: Any) -> None:
        self._signals = as_rows("signals", signals)
        self.shape: tuple[int, ...] = tuple(self._signals.shape)
        if len(self.shape) < 2:
            raise ValueError(
                f"`signals` must be (n, m), but its shape is {self.shape}. Reshape it."
            )
        self._mask = None if mask is None else as_rows("mask", mask)
        if self._mask is not None:
            sides = tuple(self._mask.shape)
            check_mask_shape(sides, self.shape)
            if (len(sides), sides[0]) != (len(self.shape), self.shape[0]):
                self._mask = np.broadcast_to(
                    as_mask(read_rows(self._mask, slice(None))), self.shape
                )
        self.has_mask = mask is not None or np.ma.is_masked(self._signals)

    def read(self, rows: slice, size: int = 0) -> tuple[np.ndarray, np.ndarray | None]:
        """These rows as floats, and their mask or `None`. Zeros fill both up to `size` rows."""
        signals = as_array("signals", read_rows(self._signals, rows))
        mask = np.ones(signals.shape, bool) if self.has_mask else None
        if self._mask is not None:
            mask = np.broadcast_to(as_mask(read_rows(self._mask, rows)), signals.shape)
        signals, mask = unmask(signals, mask)
        signals = np.asarray(signals, float_dtype("signals", signals, complex_too=True))
        if len(signals) >= size:
            return signals, mask
        padding = [(0, size - len(signals))] + [(0, 0)] * (signals.ndim - 1)
        return np.pad(signals, padding), None if mask is None else np.pad(mask, padding)
