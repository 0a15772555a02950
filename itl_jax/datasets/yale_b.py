"""The cropped Extended Yale Face Database B."""

import os
import re
from collections.abc import Iterable

import numpy as np

from itl_jax.datasets import _matlab
from itl_jax.datasets._decode import SUFFIXES, read_images
from itl_jax.datasets._files import File, existing_path, list_files
from itl_jax.datasets.image_set import ImageSet
from itl_jax.host.arguments import check_pair

# Person, azimuth and elevation. Some converters keep the old suffix, as in "name.pgm.png".
_FACE_STEM = re.compile(r"yaleB(\d\d)_P00A([+-]\d{3})E([+-]\d\d)(?:\.pgm)?", re.IGNORECASE)


def load_yale_b(path: str | os.PathLike[str], *, shape: tuple[int, int] | None = None) -> ImageSet:
    """Reads your copy of the cropped Extended Yale Face Database B.

    Faces are recognised by names such as `yaleB01_P00A-035E+15.pgm`, in any case, and also in
    other common formats. All other files are skipped. Nothing is downloaded or extracted.

    Args:
      path: The database's folder, a folder above it, a zip of either, or one of the files
        `YaleB_32x32.mat` and `YaleBCrop025.mat`. These keep their own order, and do not tell the
        light's direction.
      shape: The (height, width) to resize to, by area averaging. `None` keeps the files' size.

    Returns:
      The faces, ordered by person, then azimuth, then elevation. Labels number the people
      present from 0, so they skip no number although the database has no subject 14.

    Raises:
      FileNotFoundError: If `path` does not exist.
      ValueError: If there are no faces, a face is damaged or is there twice, sizes differ and
        `shape` is `None`, or a size limit is passed.
      ImportError: If the `files` extra is not installed.

    Examples:
        >>> faces = load_yale_b("CroppedYale.zip", shape=(48, 42))  # doctest: +SKIP

    References:
      Georghiades, Belhumeur and Kriegman, IEEE PAMI 2001; cropped by Lee, Ho and Kriegman,
      IEEE PAMI 2005.
    """
    if shape is not None:
        shape = check_pair("shape", shape)
    path = existing_path(path)
    if path.suffix.lower() == ".mat" and path.is_file():
        return _matlab.read_faces(path, shape)
    with list_files(path) as files:
        faces = _find_faces(files)
        if not faces:
            raise ValueError(
                f"`path` {path} holds no face named like yaleB01_P00A-035E+15.pgm. "
                "Point it to the CroppedYale folder or to its zip."
            )
        order = sorted(faces)
        images = read_images([faces[face] for face in order], shape)
    people, azimuth, elevation = np.array(order, np.int32).T.copy()
    labels = np.unique(people, return_inverse=True)[1].astype(np.int32)
    return ImageSet(images, labels, azimuth, elevation)


def _find_faces(files: Iterable[File]) -> dict[tuple[int, ...], File]:
    """Maps (person, azimuth, elevation) to the file that shows it."""
    images = [file for file in files if file.path.suffix.lower() in SUFFIXES]
    images.sort(key=lambda file: SUFFIXES.index(file.path.suffix.lower()))
    faces: dict[tuple[int, ...], File] = {}
    for file in images:
        if match := _FACE_STEM.fullmatch(file.path.stem):
            first = faces.setdefault(tuple(map(int, match.groups())), file)
            # A converted copy beside its original is harmless; a second database may differ.
            if first.path.parent != file.path.parent:
                raise ValueError(
                    f"The same face is there twice, as {first.path} and {file.path}. "
                    "Point `path` to one copy of the database."
                )
    return faces
