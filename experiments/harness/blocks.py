"""The inputs of Figures 3 to 6: images under the paper's two kinds of block."""

import functools
from typing import Any

import jax
import numpy as np
from skimage.transform import resize

import itl_jax as itl
from experiments.harness import inputs

# On a 192x168 image. They shrink with it.
SIZES = {"random": (40, 60), "picture": (50, 50)}


@functools.cache
def faces(height: int, seed: int) -> inputs.Job:
    """Yale B halves, clean."""
    return inputs.face_job("halves", seed, fraction=0, shape=inputs.face_shape(height))


def relit_photographs(height: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A stand-in for faces that may be shown: unit atoms, and the first picture in a new light."""
    shape, rng = inputs.face_shape(height), np.random.default_rng(seed)
    rows, columns = np.meshgrid(*(np.linspace(-1, 1, side) for side in shape), indexing="ij")
    images = []
    for name in ("coffee", "rocket", "coins", "moon", "brick"):
        picture = resize(inputs.photograph(name), shape)
        for y, x in rng.uniform(-1.5, 1.5, (33, 2)):
            images.append(picture * np.exp(-((rows - y) ** 2 + (columns - x) ** 2) / 4))
    signal, *atoms = np.float32(images).reshape(len(images), -1)
    noisy = signal / signal.max() + rng.normal(0, 0.02, signal.shape)
    return (atoms / np.linalg.norm(atoms, axis=1, keepdims=True)).T, np.float32(noisy)


def cover(signals: Any, shape: tuple[int, int], kind: str, picture: Any, seed: int) -> np.ndarray:
    """Flat images under a block of random values, or of `picture`."""
    size = tuple(round(side * shape[0] / 192) for side in SIZES[kind])
    occluder = picture if kind == "picture" else None
    key = jax.random.fold_in(jax.random.key(seed), list(SIZES).index(kind))
    covered, _ = itl.datasets.occlude(
        key, signals.reshape(-1, *shape), size=size, occluder=occluder
    )
    return np.asarray(covered).reshape(signals.shape)
