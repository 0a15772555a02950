"""The 8x8 patches of a picture as signals, with the dictionary of the K-SVD literature."""

import numpy as np
from jaxtyping import Bool, Float, Float32

import itl_jax as itl

SIDE = 8
FREQUENCIES = 16


def dct_dictionary() -> Float32[np.ndarray, "64 256"]:
    """Returns the overcomplete 2-D cosine dictionary, with unit-norm atoms in columns."""
    waves = np.cos(np.pi * np.outer(np.arange(SIDE), np.arange(FREQUENCIES)) / FREQUENCIES)
    # Centring the other waves leaves a patch's brightness to the first atom alone.
    waves[:, 1:] -= waves[:, 1:].mean(axis=0)
    waves /= np.linalg.norm(waves, axis=0)
    return np.kron(waves, waves).astype(np.float32)


def extract_patches(picture: Float[np.ndarray, "h w"]) -> Float[np.ndarray, "n 64"]:
    """Returns the patch at every position, one a row."""
    return np.asarray(itl.extract_patches(picture, SIDE))


def salt_and_pepper(
    seed: int, picture: Float[np.ndarray, "h w"], *, fraction: float
) -> tuple[Float[np.ndarray, "h w"], Bool[np.ndarray, "h w"]]:
    """Turns each pixel black or white with chance `fraction`, and says which were hit."""
    if not 0 <= fraction <= 1:
        raise ValueError(f"`fraction` must lie in [0, 1], but it is {fraction}.")
    rng = np.random.default_rng(seed)
    hit = rng.random(picture.shape) < fraction
    impulses = rng.integers(2, size=picture.shape).astype(picture.dtype)
    return np.where(hit, impulses, picture), hit
