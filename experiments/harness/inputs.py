"""The pictures and classification jobs that the experiments share. Nothing is downloaded."""

import dataclasses
import functools
import os
from pathlib import Path

import jax
import numpy as np
import skimage
from jaxtyping import Bool, Float, Float32, Int
from sklearn.datasets import load_digits

from itl_jax import datasets

FACES_VARIABLE = "ITL_JAX_YALEB"
OCCLUDER_VARIABLE = "ITL_JAX_OCCLUDER"

# These ship in scikit-image's wheel. Many of its other pictures are downloaded on first use.
PHOTOGRAPHS = (
    "astronaut",
    "brick",
    "camera",
    "chelsea",
    "coffee",
    "coins",
    "grass",
    "gravel",
    "moon",
    "rocket",
)
FACE_HEIGHTS = {"halves": 48, "wright": 96}
DIGIT_ATOMS = 1000
HOT_LEVEL = 48  # Three times the digits' white.


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """Corrupted images to classify, and the labelled atoms to classify them by.

    Attributes:
      dictionary: The training images, flattened row by row and scaled to norm 1.
      labels: The class of each atom.
      signals: The corrupted test images, flattened but not scaled.
      clean: The same before corruption.
      occluded: True at the corrupted pixels.
      true_labels: The class of each signal.
      shape: The (height, width) of an image.
    """

    dictionary: Float32[np.ndarray, "m atoms"]
    labels: Int[np.ndarray, " atoms"]
    signals: Float32[np.ndarray, "n m"]
    clean: Float32[np.ndarray, "n m"]
    occluded: Bool[np.ndarray, "n m"]
    true_labels: Int[np.ndarray, " n"]
    shape: tuple[int, int]

    def select(self, rows: slice | np.ndarray) -> "Job":
        """The same job on some of its signals."""
        per_signal = ("signals", "clean", "occluded", "true_labels")
        return dataclasses.replace(self, **{name: getattr(self, name)[rows] for name in per_signal})

    def every(self, step: int) -> "Job":
        """The same job on every `step`-th signal, which still covers all classes evenly."""
        return self.select(slice(None, None, step))


def photograph(name: str) -> Float32[np.ndarray, "h w"]:
    """Returns one of `PHOTOGRAPHS` in grey, on [0, 1]."""
    if name not in PHOTOGRAPHS:
        raise ValueError(f"`name` must be one of {PHOTOGRAPHS}, but it is {name!r}.")
    return _grey(getattr(skimage.data, name)())


def occluder() -> tuple[Float32[np.ndarray, "h w"], str]:
    """Returns the picture to cover faces with, and a name for it that is fit to publish.

    It is the file that ITL_JAX_OCCLUDER names, or else a cat, as furry as the paper's baboon.
    """
    setting = os.environ.get(OCCLUDER_VARIABLE)
    if not setting:
        return photograph("chelsea"), "chelsea (scikit-image)"
    path = Path(setting).expanduser()
    if not path.is_file():
        raise FileNotFoundError(
            f"{OCCLUDER_VARIABLE} is {path}, which is no file. Set it to a picture, or unset it."
        )
    return _grey(skimage.io.imread(path)), path.stem


def have_faces() -> bool:
    """Says whether ITL_JAX_YALEB is set. A wrong path fails on loading instead of skipping."""
    return bool(os.environ.get(FACES_VARIABLE))


def face_shape(height: int) -> tuple[int, int]:
    """The shape of a face of this height, in the proportions of Yale B's 192x168."""
    return height, height * 7 // 8


def face_job(
    protocol: str,
    seed: int,
    *,
    fraction: float,
    shape: tuple[int, int] | None = None,
    per_class: int | None = None,
    picture: Float[np.ndarray, "h w"] | None = None,
) -> Job:
    """Splits Yale B and occludes the test faces.

    Args:
      protocol: `"halves"` or `"wright"`.
      seed: Decides the split (the same for every `fraction`) and the occluder's places.
      fraction: The share of each test face to cover.
      shape: The faces' (height, width). `None` takes the protocol's, from `FACE_HEIGHTS`.
      per_class: For `"halves"`, how many faces of each person become atoms.
      picture: What covers the faces. `None` takes `occluder()`.
    """
    if protocol not in FACE_HEIGHTS:
        raise ValueError(
            f"`protocol` must be one of {tuple(FACE_HEIGHTS)}, but it is {protocol!r}."
        )
    if protocol == "wright" and per_class is not None:
        raise ValueError('`per_class` is only for the "halves" protocol. Leave it out.')
    if not have_faces():
        raise RuntimeError(f"Set {FACES_VARIABLE} to your copy of the cropped Extended Yale B.")
    shape = shape or face_shape(FACE_HEIGHTS[protocol])
    faces = _load_faces(os.environ[FACES_VARIABLE], tuple(shape))
    split_key, occlusion_key = jax.random.split(jax.random.key(seed))
    if protocol == "halves":
        train, test = datasets.split_halves(split_key, faces.labels, per_class=per_class)
    else:
        train, test = datasets.split_wright(faces.azimuth, faces.elevation)
    if picture is None:
        picture, _ = occluder()
    corrupted, occluded = datasets.occlude(
        occlusion_key, faces.images[test], fraction=fraction, occluder=picture
    )
    return _job(faces, train, test, np.asarray(corrupted), np.asarray(occluded))


def noisy_face_job(seed: int, fraction: float) -> Job:
    """Wright's protocol, where each pixel has the chance `fraction` of taking a uniform value."""
    job, rng = face_job("wright", seed, fraction=0), np.random.default_rng(seed)
    hit = rng.random(job.clean.shape) < fraction
    signals = np.where(hit, rng.random(hit.shape, np.float32), job.clean)
    return dataclasses.replace(job, signals=signals, occluded=hit)


def digits_job(seed: int, *, hot_fraction: float) -> Job:
    """Takes 1,000 random 8x8 digits as atoms, and puts hot pixels into the other 797.

    Args:
      seed: Decides the split and the hot pixels.
      hot_fraction: Each pixel's chance of being set to 48. Clean pixels run from 0 to 16.
    """
    if not 0 <= hot_fraction <= 1:
        raise ValueError(f"`hot_fraction` must lie in [0, 1], but it is {hot_fraction}.")
    source = load_digits()
    digits = datasets.ImageSet(source.images.astype(np.float32), source.target.astype(np.int32))
    rng = np.random.default_rng(seed)
    train, test = np.split(rng.permutation(len(digits.labels)), [DIGIT_ATOMS])
    clean = digits.images[test]
    hot = rng.random(clean.shape) < hot_fraction
    return _job(digits, train, test, np.where(hot, HOT_LEVEL, clean), hot)


@functools.cache
def _load_faces(path: str, shape: tuple[int, int]) -> datasets.ImageSet:
    return datasets.load_yale_b(path, shape=shape)


def _grey(picture: np.ndarray) -> Float32[np.ndarray, "h w"]:
    picture = skimage.util.img_as_float32(picture)
    if picture.ndim == 2:
        return picture
    # A second or fourth channel is transparency.
    return picture[..., 0] if picture.shape[-1] < 3 else skimage.color.rgb2gray(picture[..., :3])


def _job(
    source: datasets.ImageSet,
    train: Int[np.ndarray, " atoms"],
    test: Int[np.ndarray, " n"],
    corrupted: Float32[np.ndarray, "n h w"],
    occluded: Bool[np.ndarray, "n h w"],
) -> Job:
    _, height, width = source.images.shape
    rows = source.images.reshape(-1, height * width)
    atoms = rows[train] / np.linalg.norm(rows[train], axis=1, keepdims=True)
    return Job(
        dictionary=np.ascontiguousarray(atoms.T),
        labels=source.labels[train],
        signals=corrupted.reshape(-1, height * width),
        clean=rows[test],
        occluded=occluded.reshape(-1, height * width),
        true_labels=source.labels[test],
        shape=(height, width),
    )
