"""The fast transforms behind the built-in operators. Each works on a grid with these `sides`."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int32

from itl_jax.core.arithmetic import constant_scale, matmul, pick, rounding
from itl_jax.core.linear_map import STATIC, LinearMap, pytree
from itl_jax.operators.linear_map import by_parts

# A block of a convolution is about this many kernels long.
_BLOCK = 10
# The most samples that one small matrix gives at a level of the wavelets.
_BAND = 32
# Weights are summed in this many bands, each of so many decades.
_BANDS, _DECADES = 3, 4


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Convolution(LinearMap):
    """An atom for each kernel at each place."""

    sides: tuple[int, ...] = dataclasses.field(metadata=STATIC)
    kernels: Inexact[Array, "k *size"]

    def apply(self, code: Array) -> Array:
        """By overlap and add, in blocks along the last axis."""
        # SciPy's FFT is slow to load, which `import itl_jax` should not wait for.
        from scipy.fft import next_fast_len

        *sizes, size = self.kernels.shape[1:]
        *sides, side = self.sides
        hop = next_fast_len(min(side, _BLOCK * size) + 2 * size, real=True) - size + 1
        lengths = [next_fast_len(n + k - 1, real=True) for n, k in zip(sides, sizes, strict=True)]
        lengths, axes = [*lengths, hop + size - 1], range(-len(self.sides), 0)
        is_real = jnp.isrealobj(code)
        fft, ifft = (jnp.fft.rfftn, jnp.fft.irfftn) if is_real else (jnp.fft.fftn, jnp.fft.ifftn)

        blocks = _pad_last(code.reshape(-1, *self.sides), 0, -side % hop)
        blocks = jnp.moveaxis(blocks.reshape(*blocks.shape[:-1], -1, hop), -2, 0)
        spectra = (
            fft(blocks, lengths, axes) * fft(self.kernels.astype(code.dtype), lengths, axes)[None]
        )
        full = jnp.moveaxis(ifft(spectra.sum(axis=1), lengths, axes), 0, -2)
        heads, tails = full[..., :hop], _pad_last(full[..., hop:], 0, hop - size + 1)
        heads, tails = (x.reshape(*x.shape[:-2], -1) for x in (heads, tails))
        return self._same(_pad_last(heads, 0, hop) + _pad_last(tails, hop, 0))

    def column(self, index: Array, dtype: Any) -> Array:
        # The transforms would leave rounding errors where the atom is 0.
        which, *place = jnp.unravel_index(index, (len(self.kernels), *self.sides))
        kernel = pick(self.kernels, which).astype(dtype)
        empty = jnp.zeros(np.add(self.sides, kernel.shape), dtype)
        return self._same(lax.dynamic_update_slice(empty, kernel, place))

    def norms(self, scales: Array, order: int) -> Array:
        sizes = jnp.abs(self.kernels).astype(scales.dtype)
        peaks = constant_scale(jnp.max(sizes, tuple(range(1, sizes.ndim)), keepdims=True))
        powers = dataclasses.replace(self, kernels=(sizes / peaks) ** order)
        weights = scales**order
        decades = jnp.log10(constant_scale(jnp.max(weights)) / lax.stop_gradient(weights))
        bands = jnp.floor(jnp.clip(decades / _DECADES, 0, _BANDS - 1))

        # The transforms' rounding errors go with the largest weight, so each band has its own turn.
        def in_band(band: Array) -> Array:
            sums = powers.adjoint(jnp.where(bands == band, weights, 0)).reshape(len(sizes), -1)
            # What is left of an atom that is all but hidden is that error.
            return jnp.where(sums > 4 * rounding(sums) * jnp.max(sums, 1, keepdims=True), sums, 0)

        sums = lax.map(in_band, jnp.arange(_BANDS, dtype=bands.dtype)).sum(axis=0)
        return (sums ** (1 / order) * peaks.reshape(-1, 1)).ravel()

    def _same(self, full: Array) -> Array:
        starts = np.subtract(self.kernels.shape[1:], 1) // 2
        return lax.slice(full, list(starts), list(starts + self.sides)).ravel()


def _pad_last(array: Array, before: int, after: int) -> Array:
    return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(before, after)])


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Cosines(LinearMap):
    """The atoms cos(πk(t + ½)/K) at norm 1, with the `counts` K along the axes."""

    sides: tuple[int, ...] = dataclasses.field(metadata=STATIC)
    counts: tuple[int, ...] = dataclasses.field(metadata=STATIC)

    def apply(self, code: Array) -> Array:
        def real(code: Array) -> Array:
            grid = code.reshape(self.counts)
            for side in self.sides:
                grid = jnp.moveaxis(grid, 0, -1)
                grid = _waves(grid / _along_last(_cosine_norms(side, grid.shape[-1]), grid), side)
            return grid.ravel()

        return by_parts(real, code)

    def lengths(self, dtype: Any) -> Array:
        return jnp.ones(self.shape[1], dtype)

    def norms(self, scales: Array, order: int) -> Array:
        if order == 1:
            return super().norms(scales, order)
        grid = scales.reshape(self.sides) ** 2
        for side, count in zip(self.sides, self.counts, strict=True):
            # cos² is half of 1 and of the cosine of twice the frequency, which folds back at K.
            grid, twice = jnp.moveaxis(grid, 0, -1), 2 * np.arange(count)
            like = jnp.zeros_like(grid, shape=(*grid.shape[:-1], count))
            (sums,) = jax.vjp(functools.partial(_waves, side=side), like)[1](grid)
            folded = sums[..., np.minimum(twice, 2 * count - twice) % count]
            grid = sums[..., :1] + folded * _along_last(np.sign(count - twice), sums)
            grid /= _along_last(2 * _cosine_norms(side, count) ** 2, grid)
        return jnp.sqrt(jnp.where(grid > 4 * rounding(grid) * jnp.max(grid), grid, 0)).ravel()


def _waves(amplitudes: Array, side: int) -> Array:
    """Σₖ amplitudeₖ·cos(πk(t + ½)/K) for t below `side`, along the last axis."""
    count = amplitudes.shape[-1]
    factors = np.sqrt(np.where(np.arange(count), count / 2, count))
    scaled = amplitudes * _along_last(factors, amplitudes)
    return jax.scipy.fft.idct(scaled, norm="ortho")[..., :side]


def _cosine_norms(side: int, count: int) -> np.ndarray:
    angles = np.pi * np.arange(1, count) / count
    return np.sqrt(np.append(side, side / 2 + np.sin(2 * side * angles) / (4 * np.sin(angles))))


def _along_last(values: np.ndarray, like: Array) -> np.ndarray:
    return values.astype(like.dtype).reshape(*[1] * (like.ndim - 1), -1)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Wavelets(LinearMap):
    """Mallat's periodic pyramid. The coarsest coefficients lie in the grid's first corner."""

    sides: tuple[int, ...] = dataclasses.field(metadata=STATIC)
    levels: int = dataclasses.field(metadata=STATIC)
    taps: Float[Array, " taps"]

    def apply(self, code: Array) -> Array:
        return by_parts(functools.partial(self._pyramid, True), code)

    def adjoint(self, signal: Array) -> Array:
        return by_parts(functools.partial(self._pyramid, False), signal)

    def lengths(self, dtype: Any) -> Array:
        return jnp.ones(self.shape[1], dtype)

    def _pyramid(self, upwards: bool, values: Array) -> Array:
        grid = values.reshape(self.sides)
        for level in range(self.levels)[:: -1 if upwards else 1]:
            corner = grid[tuple(slice(side >> level) for side in self.sides)]
            for _ in self.sides:
                corner = self._filter_first_axis(upwards, corner)
            grid = lax.dynamic_update_slice(grid, corner, [0] * grid.ndim)
        return grid.ravel()

    def _filter_first_axis(self, upwards: bool, grid: Array) -> Array:
        """One level along the first axis, which becomes the last.

        With the halves interleaved, coefficient i is Σⱼ tapⱼ·sample[i − i mod 2 + j − F/2 + 1].
        That is a banded matrix, of which one block serves all.
        """
        n, count = len(grid), len(self.taps)
        block, low = math.gcd(n, _BAND), self.taps.astype(grid.dtype)
        filters = jnp.stack([low, low[::-1] * np.resize([1, -1], count).astype(low.dtype)])
        near, own = np.arange(-(count // 2), block + count // 2)[:, None], np.arange(block)[None]
        sample, coefficient = (own, near) if upwards else (near, own)
        tap = sample - coefficient // 2 * 2 + count // 2 - 1
        band = jnp.where(
            (tap >= 0) & (tap < count), filters[coefficient % 2 + 0 * tap, tap % count], 0
        )
        places = (np.arange(0, n, block)[:, None] + near.T) % n
        windows = pick(
            grid.reshape(n, -1), places % 2 * (n // 2) + places // 2 if upwards else places
        )
        result = matmul(jnp.moveaxis(windows, -1, 0), band).reshape(-1, n)
        if not upwards:
            result = jnp.concatenate([result[:, ::2], result[:, 1::2]], axis=1)
        return result.reshape(*grid.shape[1:], n)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Fourier(LinearMap):
    """The unitary transform, at the `kept` places of the flattened spectrum."""

    sides: tuple[int, ...] = dataclasses.field(metadata=STATIC)
    kept: Int32[Array, " m"] | None

    def apply(self, code: Array) -> Array:
        spectrum = jnp.fft.fftn(code.reshape(self.sides)).ravel()
        return (spectrum if self.kept is None else pick(spectrum, self.kept)) / self._root()

    def norms(self, scales: Array, order: int) -> Array:
        return jnp.full(self.shape[1], jnp.sum(scales**order) ** (1 / order) / self._root())

    def _root(self) -> float:
        return math.sqrt(self.shape[1])
