"""Turning image files into grey arrays of bounded size."""

import contextlib
import io
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np
from jaxtyping import Float32

from itl_jax._extras import require
from itl_jax.datasets._files import File
from itl_jax.datasets._resize import resize

# Lossless formats come first, because the first of several copies of an image is read.
_LOSSLESS = (".pgm", ".ppm", ".pnm", ".png", ".bmp", ".tif", ".tiff", ".gif")
SUFFIXES = (*_LOSSLESS, ".webp", ".jpg", ".jpeg", ".jpe", ".jfif")
_FORMATS = ("PPM", "PNG", "BMP", "TIFF", "GIF", "WEBP", "JPEG")

_ORIENTATION = 0x0112

MAX_FILE_BYTES = 128 * 2**20
MAX_SIDE = 8192
MAX_TOTAL_PIXELS = 2**30

# What Pillow and zipfile raise for damaged or encrypted data.
_DAMAGE = (OSError, ValueError, SyntaxError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)


def read_images(
    files: Sequence[File], shape: tuple[int, int] | None
) -> Float32[np.ndarray, "n h w"]:
    """Reads one or more files as grey images on [0, 1], resized to `shape` if it is given."""
    # Headers come first, so that what must be refused is refused before any decoding.
    sizes = [_read_size(file) for file in files]
    check_total(sum(h * w for h, w in sizes), f"The images from {files[0].path} on", "fewer")
    if shape is None:
        shape = _common_size(files, sizes)
    check_total(len(files) * shape[0] * shape[1], f"Images of `shape` {shape}", "smaller")
    images = np.empty((len(files), *shape), np.float32)
    for index, file in enumerate(files):
        images[index] = resize(_read_grey(file), shape)
    return images


def check_total(pixels: int, subject: str, cure: str) -> None:
    """Refuses more pixels than any real data set has."""
    if pixels > MAX_TOTAL_PIXELS:
        raise ValueError(
            f"{subject} hold {pixels:,} pixels in all, above the limit of "
            f"{MAX_TOTAL_PIXELS:,}. Load {cure} images."
        )


def _common_size(files: Sequence[File], sizes: Sequence[tuple[int, int]]) -> tuple[int, int]:
    for file, size in zip(files, sizes, strict=True):
        if size != sizes[0]:
            raise ValueError(
                f"The images differ in size: {file.path} is {size}, but {files[0].path} is "
                f"{sizes[0]}. Pass `shape` to resize them all."
            )
    return sizes[0]


@contextlib.contextmanager
def _naming(file: File) -> Iterator[None]:
    """Puts the file's name into any failure to read it."""
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(f"Cannot read {file.path}: {error}. Replace or remove it.") from error


def _open_image(stream: IO[bytes]) -> Any:
    pillow = require("PIL.Image", "files")
    too_large = f"it is larger than the limit of {MAX_SIDE:,} pixels a side"
    try:
        with warnings.catch_warnings():
            # Our own limit, below, is the stricter one.
            warnings.simplefilter("ignore", pillow.DecompressionBombWarning)
            image = pillow.open(stream, formats=_FORMATS)
    except pillow.DecompressionBombError as error:
        raise ValueError(too_large) from error
    except pillow.UnidentifiedImageError as error:
        raise ValueError("it is not a PGM, PPM, PNG, BMP, TIFF, GIF, WebP or JPEG image") from error
    if max(image.size) > MAX_SIDE:
        raise ValueError(too_large)
    return image


def _read_size(file: File) -> tuple[int, int]:
    with _naming(file), file.open() as stream:
        image = _open_image(stream)
        # A PNG's `getexif` would decode it, and a TIFF's size is upright already.
        header = require("PIL.Image", "files").Exif()
        header.load(image.info.get("exif", b""))
        sideways = header.get(_ORIENTATION) in (5, 6, 7, 8)
        return (image.width, image.height) if sideways else (image.height, image.width)


def _read_grey(file: File) -> Float32[np.ndarray, "h w"]:
    with _naming(file), file.open() as stream:
        # Reading to the end is what makes zipfile verify the checksum.
        content = stream.read(MAX_FILE_BYTES + 1)
        if len(content) > MAX_FILE_BYTES:
            raise ValueError(f"it is larger than the limit of {MAX_FILE_BYTES:,} bytes")
        image = _open_image(io.BytesIO(content))
        image = require("PIL.ImageOps", "files").exif_transpose(image)
        if image.mode == "F" or (image.mode == "I" and image.getextrema()[1] > 65535):
            raise ValueError("its floating-point or 32-bit pixels have no known white level")
        if image.mode.startswith("I"):
            # Pillow stretches deep PGMs to 16 bits, and converting them to "L" would clip.
            return np.asarray(image, np.float32) / 65535
        if image.mode == "P":
            # Pillow warns when a transparent palette goes straight to grey.
            image = image.convert("RGBA")
        grey = np.asarray(image.convert("L"), np.float32) / 255
        if "A" in image.getbands() and np.ptp(grey) == 0:
            # A drawing in one colour exists only in its transparency.
            opacity, paper = np.asarray(image.getchannel("A"), np.float32) / 255, grey < 0.5
            return opacity * grey + (1 - opacity) * paper if np.ptp(opacity) else grey
        return grey
