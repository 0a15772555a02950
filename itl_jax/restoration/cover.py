"""Cutting a tile into overlapping patches, and adding them up again."""

import itertools
import math

import numpy as np


class Cover:
    """Overlapping patches on the host. They overhang the edges, so every sample is in as many."""

    def __init__(
        self, shape: tuple[int, ...], patch: tuple[int, ...], count: int, shift: int
    ) -> None:
        """About `count` patches hold a sample along each axis. `shift` moves them all."""
        self.patch = patch
        strides = [max(side // count, 1) for side in patch]
        self._starts = [
            range(shift % stride, length + side - 1, stride)
            for length, side, stride in zip(shape, patch, strides, strict=True)
        ]
        self._padded = [n + 2 * (side - 1) for n, side in zip(shape, patch, strict=True)]
        self._inside = tuple(slice(s - 1, s - 1 + n) for n, s in zip(shape, patch, strict=True))

    def cut(self, samples: np.ndarray) -> np.ndarray:
        """The patches in rows, with zeros beyond the edges."""
        padded = np.zeros(self._padded, np.float32)
        padded[self._inside] = samples
        windows = np.lib.stride_tricks.sliding_window_view(padded, self.patch)
        return windows[self._places((0,) * len(self.patch))].reshape(-1, math.prod(self.patch))

    def add_up(self, rows: np.ndarray) -> np.ndarray:
        """The sum, at each sample, of the patches that hold it."""
        total = np.zeros(self._padded)
        entries = rows.T.reshape(-1, *map(len, self._starts))
        for entry, offset in zip(entries, itertools.product(*map(range, self.patch)), strict=True):
            total[self._places(offset)] += entry
        return total[self._inside]

    def _places(self, offset: tuple[int, ...]) -> tuple[slice, ...]:
        return tuple(
            slice(starts.start + by, starts.stop + by, starts.step)
            for starts, by in zip(self._starts, offset, strict=True)
        )
