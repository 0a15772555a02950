"""What the image loaders return."""

import dataclasses

import numpy as np
from jaxtyping import Float32, Int


@dataclasses.dataclass(frozen=True, eq=False)
class ImageSet:
    """Labelled grey images, as NumPy arrays.

    Attributes:
      images: Grey levels on [0, 1].
      labels: The class of each image, consecutive from 0.
      azimuth: The light's azimuth in degrees, or `None` where it is unknown.
      elevation: The light's elevation in degrees, or `None` where it is unknown.
      class_names: The name of each label, or `None` where classes have none.
      files: Each image's path below the folder or zip, from `load_image_folder`.
    """

    images: Float32[np.ndarray, "n h w"]
    labels: Int[np.ndarray, " n"]
    azimuth: Int[np.ndarray, " n"] | None = None
    elevation: Int[np.ndarray, " n"] | None = None
    class_names: tuple[str, ...] | None = None
    files: tuple[str, ...] | None = None
