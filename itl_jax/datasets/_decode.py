"""Turning image files into grey arrays of bounded size."""

import contextlib
import io
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np
from jaxtyping import Float32

from itl_jax.datasets._files import File, naming
from itl_jax.datasets._pixels import upright_grey
from itl_jax.host.arguments import check_bytes
from itl_jax.host.extras import require

# Lossless formats come first, because the first of several copies of an image is read.
_LOSSLESS = (".pgm", ".ppm", ".pnm", ".png", ".bmp", ".tif", ".tiff", ".gif")
SUFFIXES = (*_LOSSLESS, ".webp", ".jpg", ".jpeg", ".jpe", ".jfif")
_FORMATS = ("PPM", "PNG", "BMP", "TIFF", "GIF", "WEBP", "JPEG")

MAX_FILE_BYTES = 128 * 2**20
MAX_PIXELS = 2**26
MAX_TOTAL_PIXELS = 2**30
# A JPEG is decoded at no less than this multiple of the side that is asked for.
_DRAFT_MARGIN = 8


def read_images(
    files: Sequence[File], shape: tuple[int, int] | None
) -> Float32[np.ndarray, "n h w"]:
    """Reads one or more files as grey images on [0, 1], resized to `shape` if it is given."""
    if shape is not None:
        check_total(len(files) * math.prod(shape), f"Images of `shape` {shape}", "smaller images")
    # Headers come first, so that a file or a total past its limit is refused before any decoding.
    pixels = sum(_count_pixels(file, shape) for file in files)
    if shape is None:
        check_total(pixels, f"The images from {files[0].path} on", "them with a small `shape`")
    first = _read_grey(files[0], shape)
    images = np.empty((min(len(files), MAX_TOTAL_PIXELS // first.size), *first.shape), np.float32)
    for index, file in enumerate(files):
        image = _read_grey(file, shape) if index else first
        if image.shape != first.shape:
            raise ValueError(
                f"The images differ in size: {file.path} is {image.shape}, but {files[0].path} is "
                f"{first.shape}. Pass `shape` to resize them all."
            )
        images[index] = image
    return images


def resize(image: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Gives each new pixel the mean of the area that it covers."""
    planned = 8 * max(old * new for old, new in zip(image.shape, shape, strict=True))
    check_bytes("Resizing to this `shape`", 8 * planned, "Choose a smaller one.")
    return require("skimage.transform", "files").resize_local_mean(image, shape)


def check_total(pixels: int, subject: str, cure: str) -> None:
    """Refuses to hold more pixels than any real data set has."""
    if pixels > MAX_TOTAL_PIXELS:
        raise ValueError(
            f"{subject} hold {pixels:,} pixels in all, above the limit of "
            f"{MAX_TOTAL_PIXELS:,}. Load {cure}."
        )


def _count_pixels(file: File, shape: tuple[int, int] | None) -> int:
    with _reading(file) as stream:
        return math.prod(_open_image(stream, shape).size)


def _read_grey(file: File, shape: tuple[int, int] | None) -> Float32[np.ndarray, "h w"]:
    with _reading(file) as stream:
        # Reading to the end is what makes zipfile verify the checksum.
        grey = upright_grey(_open_image(io.BytesIO(stream.read(MAX_FILE_BYTES)), shape))
    return grey if shape is None else resize(grey, shape)


@contextlib.contextmanager
def _reading(file: File) -> Iterator[IO[bytes]]:
    with naming(file.path), warnings.catch_warnings():
        # Pillow warns of damaged metadata, which does no harm, and of sizes that are limited here.
        warnings.filterwarnings("ignore", module="PIL")
        if file.size() > MAX_FILE_BYTES:
            raise ValueError(f"it is larger than the limit of {MAX_FILE_BYTES:,} bytes")
        with file.open() as stream:
            yield stream


def _open_image(stream: IO[bytes], shape: tuple[int, int] | None) -> Any:
    pillow = require("PIL.Image", "files")
    too_large = f"it is larger than the limit of {MAX_PIXELS:,} pixels"
    try:
        image = pillow.open(stream, formats=_FORMATS)
    except pillow.DecompressionBombError as error:
        raise ValueError(too_large) from error
    except pillow.UnidentifiedImageError as error:
        stream.seek(0)
        if stream.read(2) in (b"II", b"MM"):
            cause = "it is a damaged TIFF, or its pixel format is one that Pillow cannot read"
        else:
            cause = "it is not a PGM, PPM, PNG, BMP, TIFF, GIF, WebP or JPEG image"
        raise ValueError(cause) from error
    if shape is not None:
        image.draft(None, (_DRAFT_MARGIN * max(shape),) * 2)
    if math.prod(image.size) > MAX_PIXELS:
        raise ValueError(too_large)
    return image
