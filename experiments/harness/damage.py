"""Damage to whole photographs, and the median filter that a user would try on it first."""

from collections.abc import Callable

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage

MEDIANS = {1: (3, 5, 9, 15, 25), 2: (3, 5, 7)}
_WORDS = "Pack my box with five dozen liquor jugs. "


def damage_photograph(
    rng: np.random.Generator, clean: np.ndarray, damage: str
) -> tuple[np.ndarray, np.ndarray]:
    """The damaged picture, and which pixels were replaced.

    `damage` is "none", "mixed", "scratches", "text", or a percentage and then "salt and pepper" or
    "random-valued". Mixed is Gaussian noise of 0.04, and then 10% random-valued.
    """
    if damage == "mixed":
        return damage_photograph(rng, clean + rng.normal(0, 0.04, clean.shape), "10% random-valued")
    if damage in ("scratches", "text"):
        hit = _drawing(rng, clean.shape, damage)
        return np.where(hit, 1, clean), hit
    percent, _, kind = damage.partition("% ")
    hit = rng.random(clean.shape) < (0 if damage == "none" else int(percent) / 100)
    values = rng.random(clean.shape)
    return np.where(hit, values.round() if kind == "salt and pepper" else values, clean), hit


def psnr(estimate: np.ndarray, clean: np.ndarray) -> float:
    """In dB, for pictures on [0, 1]. An exact copy counts as 100."""
    return float(-10 * np.log10(max(np.mean((estimate - clean) ** 2), 1e-10)))


def best_median(
    damaged: np.ndarray, score: Callable[[np.ndarray], float], hit: np.ndarray | None = None
) -> np.ndarray:
    """The output of the filter size that scores best. Given `hit`, it replaces only those."""
    filtered = [ndimage.median_filter(damaged, side) for side in MEDIANS[damaged.ndim]]
    return max((x if hit is None else np.where(hit, x, damaged) for x in filtered), key=score)


def _drawing(rng: np.random.Generator, shape: tuple[int, ...], kind: str) -> np.ndarray:
    """Thirty straight lines one or two pixels wide, or lines of 18-pixel type."""
    canvas = Image.new("L", (shape[1], shape[0]))
    pen = ImageDraw.Draw(canvas)
    if kind == "scratches":
        for ends in rng.random((30, 2, 2)) * shape[::-1]:
            pen.line(ends.ravel().tolist(), 255, int(rng.integers(1, 3)))
    else:
        for top in range(0, shape[0], 32):
            pen.text((-int(rng.integers(200)), top), 4 * _WORDS, 255, font_size=18)
    return np.asarray(canvas) > 127
