"""Dictionaries that are too large for a matrix. Codes and signals are flattened row by row."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Inexact

from itl_jax.host.arguments import Sides, check_count, check_sides
from itl_jax.host.conversion import as_numbers, as_plain, as_real, is_known, is_traced
from itl_jax.host.extras import require
from itl_jax.operators import transforms
from itl_jax.operators.linear_map import Stack
from itl_jax.operators.operator import Operator, as_operator, from_map, map_of

__all__ = ["Operator", "convolution", "cosines", "fourier", "hstack", "wavelets"]


def convolution(kernels: Inexact[ArrayLike, "k *size"], shape: Sides) -> Operator:
    """Every kernel at every place of a series or a picture.

    The code is `(k, *shape)`, and the signal is the sum of
    `scipy.signal.convolve(code, kernel, "same")` over the kernels.

    Args:
        kernels: `(k, *size)`, real or complex. For a single one, pass `kernel[None]`.
        shape: of the signal.

    Examples:
        >>> print(convolution([[1, 2, 3]], 4).to_dense()[:, 1])
        [1. 2. 3. 0.]
    """
    kernels, sides = as_numbers("kernels", kernels), _grid(shape)
    if kernels.ndim != len(sides) + 1 or not kernels.size:
        raise ValueError(
            f"`kernels` must have {len(sides) + 1} axes for a signal of `shape` {sides}, and "
            f"kernels along the first, but its shape is {kernels.shape}. For one, pass "
            "`kernel[None]`."
        )
    size = _size(sides, len(kernels))
    return from_map(transforms.Convolution(size, kernels.dtype, sides, kernels))


def cosines(shape: Sides, *, redundancy: int = 1) -> Operator:
    """The atoms of `dct_dictionary(shape, redundancy=redundancy)`. At 1 they are orthonormal.

    Args:
        shape: of the signal, with up to three axes.
        redundancy: as in `dct_dictionary`.

    Examples:
        >>> print((cosines(4) @ np.array([2.0, 0, 0, 0])).round(3))
        [1. 1. 1. 1.]
    """
    sides, redundancy = _grid(shape), check_count("redundancy", redundancy)
    counts = tuple(side * redundancy if side > 1 else 1 for side in sides)
    size = _size(sides, math.prod(counts) // math.prod(sides))
    return from_map(transforms.Cosines(size, _default(float), sides, counts))


def wavelets(
    shape: Sides, wavelet: str | Float[ArrayLike, " taps"] = "db4", *, levels: int | None = None
) -> Operator:
    """Orthonormal, periodic wavelets. The code is laid out as by `pywt.coeffs_to_array`.

    Args:
        shape: of the signal. Each side must be a multiple of 2 to the power of `levels`.
        wavelet: the taps of the scaling filter, which PyWavelets calls `rec_lo`. With PyWavelets
            installed it may be a name.
        levels: by default as many as the sides and the length of the filter allow.

    Examples:
        >>> print(wavelets(4, [0.5**0.5] * 2).to_dense()[:, 1].round(1))
        [ 0.5  0.5 -0.5 -0.5]
    """
    sides, taps = _grid(shape), _scaling_filter(wavelet)
    most = min((side & -side).bit_length() - 1 for side in sides)
    if levels is None:
        levels = max(min(most, (min(sides) // (len(taps) - 1)).bit_length() - 1), 1)
    if (levels := check_count("levels", levels, maximum=30)) > most:
        raise ValueError(
            f"For {levels} `levels`, each side of `shape` must be a multiple of {2**levels}, but "
            f"it is {sides}. Lower `levels`, or pad the signal and hide the padding with a mask."
        )
    return from_map(transforms.Wavelets(_size(sides), taps.dtype, sides, levels, taps))


def fourier(shape: Sides, *, keep: Bool[ArrayLike, "*shape"] | None = None) -> Operator:
    """`np.fft.fftn(code, norm="ortho")[keep]`, as a scanner measures it.

    Args:
        shape: of the code, with up to three axes.
        keep: true at the measured frequencies, in that shape and in the order of `fftn`, with
            frequency 0 first. By default all.

    Examples:
        >>> fourier(4, keep=[True, False, True, False]).shape
        (2, 4)
    """
    sides, kept = _grid(shape), None
    m, n_atoms = _size(sides)
    if keep is not None:
        if is_traced(keep):
            raise TypeError(
                "`keep` fixes the length of a signal, so it cannot be traced. Build the operator "
                "outside `jit`, or keep all frequencies and give the solver a `mask`."
            )
        keep = np.asarray(as_plain("keep", keep))
        if keep.dtype != bool or keep.shape != sides or not keep.any():
            raise ValueError(
                f"`keep` must be a boolean array of shape {sides} that is true somewhere, but it "
                f"is one of {keep.dtype} and of shape {keep.shape}."
            )
        m, kept = int(keep.sum()), jnp.asarray(np.flatnonzero(keep), jnp.int32)
    return from_map(transforms.Fourier((m, n_atoms), _default(complex), sides, kept))


def hstack(operators: Sequence[Any]) -> Operator:
    """The atoms of several operators or matrices side by side. Their codes follow each other.

    Args:
        operators: operators or matrices, all for signals of one length.

    Examples:
        >>> hstack([cosines(4), np.eye(4)]).shape
        (4, 8)
    """
    if not isinstance(operators, list | tuple) or not operators:
        raise TypeError(f"`operators` must be a list of one or more, not {operators!r}.")
    parts = tuple(map_of(as_operator("operators", one)) for one in operators)
    if len({part.shape[0] for part in parts}) > 1:
        raise ValueError(
            "`operators` must all give signals of one length, but their shapes are "
            f"{[part.shape for part in parts]}."
        )
    shape = (parts[0].shape[0], sum(part.shape[1] for part in parts))
    return from_map(Stack(shape, np.result_type(*(part.dtype for part in parts)), parts))


def _grid(shape: Sides) -> tuple[int, ...]:
    if not 1 <= np.size(shape) <= 3:
        raise ValueError(f"`shape` must have one, two or three sides, but it is {shape!r}.")
    return check_sides("shape", shape, np.size(shape))


def _size(sides: tuple[int, ...], atoms_per_entry: int = 1) -> tuple[int, int]:
    m = math.prod(sides)
    return m, check_count("the number of atoms for this `shape`", m * atoms_per_entry)


def _default(kind: type) -> np.dtype:
    return jax.dtypes.canonicalize_dtype(kind)


def _scaling_filter(wavelet: Any) -> jax.Array:
    if isinstance(wavelet, str):
        wavelet = require("pywt", "wavelets").Wavelet(wavelet)
    # One filter of a biorthogonal pair may be orthogonal by itself, and is then another wavelet.
    paired = list(getattr(wavelet, "dec_lo", ())[::-1]) != list(getattr(wavelet, "rec_lo", ()))
    wavelet = getattr(wavelet, "rec_lo", wavelet)
    taps = as_real("wavelet", wavelet)
    usable = not paired and taps.ndim == 1 and taps.size > 0 and taps.size % 2 == 0
    if usable and is_known(wavelet):
        given = np.asarray(wavelet, float)
        overlaps = np.correlate(given, given, "full")[len(given) - 1 :: 2]
        usable = np.allclose(overlaps, np.eye(1, len(overlaps))[0], atol=5e-3)
    if not usable:
        raise ValueError(
            "`wavelet` must be orthogonal, such as 'haar' or 'db4': an even number of taps, "
            "with a norm of 1 and no overlap with their even shifts."
        )
    return taps
