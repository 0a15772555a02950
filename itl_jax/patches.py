"""Patches of a series or an image, and cosine atoms for them."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from itl_jax.host.arguments import Sides, check_bytes, check_count, check_sides
from itl_jax.host.conversion import as_real
from itl_jax.host.programs import compiled_whole


def dct_dictionary(shape: Sides, *, redundancy: int = 2) -> Float[Array, "m atoms"]:
    """Unit cosine atoms in columns, for patches that are flattened row by row.

    Args:
        shape: of a patch, such as `256` or `(8, 8)`.
        redundancy: so many times as many frequencies as samples, along each axis that has more
            than one. At 1 the atoms are the orthonormal DCT-II. The first atom is constant.

    Examples:
        >>> dct_dictionary((8, 8)).shape
        (64, 256)
    """
    sides = check_sides("shape", shape, max(np.size(shape), 1))
    return as_real("shape", cosines(sides, check_count("redundancy", redundancy)))


def extract_patches(
    signal: Float[ArrayLike, "..."], patch: Sides, *, stride: Sides = 1
) -> Float[Array, "n m"]:
    """The patches that lie wholly inside `signal`, flattened row by row, one in each row.

    Args:
        signal: a series, an image or any other array.
        patch: its side along each axis, or one side for all. For colour, pass `(8, 8, 3)`.
        stride: the step between patches, in the same form.

    Examples:
        >>> print(extract_patches([0, 1, 2, 3, 4], 3, stride=2))
        [[0. 1. 2.]
         [2. 3. 4.]]
    """
    samples = as_real("signal", signal)
    if samples.ndim == 0:
        raise ValueError("`signal` must have at least one axis, but it is a single number.")
    sides = check_sides("patch", patch, samples.ndim)
    steps = check_sides("stride", stride, samples.ndim)
    if any(side > length for side, length in zip(sides, samples.shape, strict=True)):
        raise ValueError(
            f"`patch` {sides} does not fit into a `signal` of shape {samples.shape}. "
            "Pass smaller sides, one for each axis."
        )
    places = zip(samples.shape, sides, steps, strict=True)
    numbers = math.prod(((length - side) // step + 1) * side for length, side, step in places)
    check_bytes(
        "With this `patch` and `stride`, the result",
        numbers * samples.dtype.itemsize,
        "Raise `stride`, or pass a part of the signal.",
    )
    return _extract(sides, steps, samples)


@compiled_whole(2, light=True)
def _extract(sides: tuple[int, ...], steps: tuple[int, ...], samples: Array) -> Array:
    for axis in reversed(range(len(sides))):
        starts = jnp.arange(0, samples.shape[axis] - sides[axis] + 1, steps[axis])
        samples = jnp.take(samples, starts[:, None] + jnp.arange(sides[axis])[None], axis=axis)
    places_first = (*range(0, samples.ndim, 2), *range(1, samples.ndim, 2))
    return samples.transpose(places_first).reshape(-1, math.prod(sides))


def cosines(sides: tuple[int, ...], redundancy: int) -> np.ndarray:
    """`dct_dictionary` in NumPy."""
    counts = [side * redundancy if side > 1 else 1 for side in sides]
    planned = 8 * math.prod(sides) * math.prod(counts)
    check_bytes("Cosines of this `shape` and `redundancy`", planned, "Code patches instead.")
    waves = [
        np.cos(np.pi / count * np.outer(np.arange(side) + 0.5, np.arange(count)))
        for side, count in zip(sides, counts, strict=True)
    ]
    atoms = functools.reduce(np.kron, waves)
    return atoms / np.linalg.norm(atoms, axis=0)
