"""A folder of images with one subfolder for each class."""

import os
import re
import unicodedata
from pathlib import PurePosixPath

import numpy as np

from itl_jax.datasets._decode import SUFFIXES, read_images
from itl_jax.datasets._files import existing_path, list_files
from itl_jax.datasets.image_set import ImageSet
from itl_jax.host.arguments import check_pair

# Skipping these would silently drop pictures.
_UNREAD_SUFFIXES = (".heic", ".heif", ".avif")
_SPLITS = {"train", "training", "val", "valid", "validation", "test", "testing"}


def load_image_folder(
    path: str | os.PathLike[str], *, shape: tuple[int, int] | None = None
) -> ImageSet:
    """Reads grey images from a folder or a zip that has one subfolder for each class.

    Folders that merely wrap the classes are looked through. Files that are no images, hidden ones,
    images beside the class folders, and Yale B's `Ambient` frames are skipped.

    Args:
      path: The folder, or a zip of it.
      shape: The (height, width) to resize to, by area averaging. `None` keeps the files' size.

    Returns:
      The images, ordered by class and then by name, with `s2` before `s10`. `class_names` holds
      the subfolders' names, and `files` the images' paths.

    Raises:
      FileNotFoundError: If `path` does not exist.
      ValueError: If no subfolder holds an image, the subfolders are splits such as `train` and
        `test`, an image is damaged, sizes differ and `shape` is `None`, or a size limit is passed.
      ImportError: If the `files` extra is not installed.

    Examples:
        >>> data = load_image_folder("photographs", shape=(32, 32))  # doctest: +SKIP
    """
    if shape is not None:
        shape = check_pair("shape", shape)
    path = existing_path(path)
    root = PurePosixPath(path.as_posix())
    with list_files(path) as files:
        found = {
            file.path.relative_to(root).parts: file
            for file in files
            if file.path.suffix.lower() in SUFFIXES + _UNREAD_SUFFIXES
            and not re.fullmatch(r"yaleB\d\d_P00_Ambient.*", file.path.name, re.IGNORECASE)
        }
        depth = _class_depth(list(found))
        names = sorted((name for name in found if len(name) > depth + 1), key=_natural_order)
        if not names:
            raise ValueError(
                f"`path` {path} has no subfolder with images. Put each class in a folder of its "
                "own, and point `path` to the folder above them."
            )
        _refuse_splits(path, names, depth)
        images = read_images([found[name] for name in names], shape)
    # macOS stores an accented letter as two characters.
    owners = [unicodedata.normalize("NFC", name[depth]) for name in names]
    classes = {name: label for label, name in enumerate(dict.fromkeys(owners))}
    labels = np.array([classes[name] for name in owners], np.int32)
    return ImageSet(images, labels, class_names=tuple(classes), files=tuple(map("/".join, names)))


def _refuse_splits(path: os.PathLike[str], names: list[tuple[str, ...]], depth: int) -> None:
    """Folders such as `train` and `test` are no classes, if each class has a folder in them."""
    splits = [name for name in names if name[depth].lower() in _SPLITS]
    nested = [name for name in splits if len(name) > depth + 2]
    if nested and len({name[depth] for name in splits}) > 1:
        first = max(nested, key=lambda name: name[depth].lower().startswith("train"))
        folder = PurePosixPath(os.fspath(path), *first[: depth + 1])
        raise ValueError(
            f"`path` holds the splits {sorted({name[depth] for name in splits})}, not classes. "
            f"Load one at a time, such as {folder}. A zip must be unpacked for that."
        )


def _class_depth(names: list[tuple[str, ...]]) -> int:
    """How many single folders wrap the classes."""
    depth = 0
    while len({name[depth] for name in names if len(name) > depth + 1}) == 1 and any(
        len(name) > depth + 2 for name in names
    ):
        depth += 1
    return depth


def _natural_order(name: tuple[str, ...]) -> list[tuple[list[str | int], str]]:
    def key(part: str) -> tuple[list[str | int], str]:
        part = unicodedata.normalize("NFD", part)
        pieces = re.split(r"(\d+)", part.casefold())
        return [int(piece) if i % 2 else piece for i, piece in enumerate(pieces)], part

    return [key(part) for part in name]
