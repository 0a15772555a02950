"""From an opened Pillow image to upright grey levels on [0, 1]."""

import contextlib
import itertools
from typing import Any

import numpy as np
from jaxtyping import Float32

from itl_jax.host.extras import require

_SUBFILE_TYPE, _BITS, _PHOTOMETRIC, _SAMPLE_FORMAT = 254, 258, 262, 339
_THUMBNAIL_OR_MASK, _WHITE_IS_ZERO, _UNSIGNED = 0b101, 0, 1
_MOST_PAGES = 32
_WHITE_INK = 220


def upright_grey(image: Any) -> Float32[np.ndarray, "h w"]:
    """Decodes `image`.

    Raises:
        ValueError: if it holds several pictures, or has no known white level.
    """
    if _has_several_pictures(image):
        raise ValueError("it has several pages or frames, which must be saved one to a file")
    image.load()
    with contextlib.suppress(Exception):  # Damaged metadata does not spoil the pixels.
        require("PIL.ImageOps", "files").exif_transpose(image, in_place=True)
    return _grey(image)


def _has_several_pictures(image: Any) -> bool:
    # The further frames of a phone's JPEG are previews and depth maps.
    if image.format != "TIFF":
        return image.format != "MPO" and getattr(image, "is_animated", False)
    pages = itertools.islice(require("PIL.ImageSequence", "files").Iterator(image), _MOST_PAGES)
    kinds = [page.tag_v2.get(_SUBFILE_TYPE, 0) for page in pages]
    image.seek(0)
    return not all(kind & _THUMBNAIL_OR_MASK for kind in kinds[1:])


def _grey(image: Any) -> Float32[np.ndarray, "h w"]:
    tags = image.tag_v2 if image.format == "TIFF" else {}
    # Pillow stretches a deep PGM to 16 bits, but leaves a TIFF's numbers as they are.
    bits = max(tags.get(_BITS, (16,)))
    if image.mode == "F" or bits > 16 or set(tags.get(_SAMPLE_FORMAT, ())) - {_UNSIGNED}:
        raise ValueError(
            "its signed, floating-point or 32-bit pixels have no known white level, so it must be "
            "saved with 8 or 16 unsigned bits"
        )
    if image.mode.startswith("I"):
        # Converting these to "L" would clip.
        grey = np.asarray(image, np.float32) / (2**bits - 1)
        return 1 - grey if tags.get(_PHOTOMETRIC) == _WHITE_IS_ZERO else grey
    if not image.has_transparency_data:
        return np.asarray(image.convert("L"), np.float32) / 255
    grey, opacity = np.moveaxis(np.asarray(image.convert("RGBA").convert("LA"), np.float32), -1, 0)
    if np.ptp(opacity) == 0:
        return grey / 255
    # As a viewer shows it: on white paper, or on black if the ink itself is white.
    opacity /= 255
    paper = np.average(grey, weights=opacity) < _WHITE_INK
    return opacity * grey / 255 + (1 - opacity) * paper
