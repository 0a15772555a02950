"""Dividing faces into a dictionary and a test set."""

import jax
import numpy as np
from jaxtyping import ArrayLike, Int, PRNGKeyArray, Real

from itl_jax.host.arguments import check_count, check_key
from itl_jax.host.conversion import on_host

_TRAIN_DEGREES = 25
_TEST_DEGREES = 52


def split_halves(
    key: PRNGKeyArray, labels: Int[ArrayLike, " n"], *, per_class: int | None = None
) -> tuple[Int[np.ndarray, " train"], Int[np.ndarray, " test"]]:
    """Draws a random half of each class for training, as in the paper's section 4.3.

    It runs on the host, since the sizes of its results depend on the labels.

    Args:
      key: A JAX random key.
      labels: The class of each item.
      per_class: How many of each class to train on. `None` takes half, rounded up.

    Returns:
      The training indices and all the other indices, each in ascending order.

    Examples:
      >>> train, test = split_halves(jax.random.key(0), [0, 0, 0, 1, 1])
      >>> len(train), len(test)
      (3, 2)
    """
    check_key(key)
    labels = on_host("labels", labels)
    if labels.ndim != 1 or labels.size == 0:
        raise ValueError(f"`labels` must be a non-empty vector, but its shape is {labels.shape}.")
    classes, counts = np.unique(labels, return_counts=True)
    quotas = (counts + 1) // 2
    if per_class is not None:
        per_class = check_count("per_class", per_class)
        if per_class > counts.min():
            raise ValueError(
                f"`per_class` is {per_class}, but class {classes[counts.argmin()]} has only "
                f"{counts.min()} items. Ask for at most that many."
            )
        quotas[:] = per_class
    shuffled = np.asarray(jax.random.permutation(key, labels.size))
    is_train = np.zeros(labels.size, bool)
    for label, quota in zip(classes, quotas, strict=True):
        is_train[shuffled[labels[shuffled] == label][:quota]] = True
    return np.flatnonzero(is_train), np.flatnonzero(~is_train)


def split_wright(
    azimuth: Real[ArrayLike, " n"] | None, elevation: Real[ArrayLike, " n"] | None
) -> tuple[Int[np.ndarray, " train"], Int[np.ndarray, " test"]]:
    """Splits faces by the angle between their light and the camera's axis.

    The angle is arccos(cos(azimuth) cos(elevation)). Faces up to 25 degrees are for training,
    those above that and up to 52 degrees are for testing, and the rest are left out.

    Args:
      azimuth: The light's azimuth for each face, in degrees.
      elevation: Its elevation, in degrees.

    Returns:
      The training indices and the test indices, each in ascending order.

    Examples:
      >>> split_wright([0, 25, 35, 70], [0, 0, 15, 0])
      (array([0, 1]), array([2]))
    """
    if azimuth is None or elevation is None:
        raise ValueError(
            "`azimuth` and `elevation` are unknown for these images. Use `split_halves`, or load "
            "Yale B from its image files, whose names give the light's direction."
        )
    azimuth, elevation = (
        on_host("azimuth", azimuth).astype(float),
        on_host("elevation", elevation).astype(float),
    )
    if azimuth.ndim != 1 or azimuth.shape != elevation.shape:
        raise ValueError(
            "`azimuth` and `elevation` must be vectors of one length, but their shapes are "
            f"{azimuth.shape} and {elevation.shape}."
        )
    cosine = np.cos(np.radians(azimuth)) * np.cos(np.radians(elevation))
    # Unrounded, the 76 faces lit from exactly 25 degrees come out at 25.000000000000004.
    angle = np.degrees(np.arccos(cosine)).round(6)
    is_train = angle <= _TRAIN_DEGREES
    return np.flatnonzero(is_train), np.flatnonzero(~is_train & (angle <= _TEST_DEGREES))
