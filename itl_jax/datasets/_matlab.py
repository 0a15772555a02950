"""The two MATLAB files in which Yale B circulates. Both store images column by column."""

import math
from pathlib import Path

import numpy as np

from itl_jax.datasets._decode import MAX_FILE_BYTES, check_total, resize
from itl_jax.datasets._files import naming
from itl_jax.datasets.image_set import ImageSet

MAX_NUMBERS = 2**27
_Y_SHAPE = (48, 42)


def read_faces(path: Path, shape: tuple[int, int] | None) -> ImageSet:
    """Reads `fea` and `gnd` as in YaleB_32x32.mat, or `Y` as in YaleBCrop025.mat."""
    arrays = _read_arrays(path)
    if "fea" in arrays and "gnd" in arrays:
        rows, people = arrays["fea"], arrays["gnd"].ravel()
        size = (math.isqrt(rows.shape[-1]),) * 2
    else:
        stack = np.atleast_3d(arrays.get("Y", np.zeros(0)))
        rows, size = stack.T.reshape(math.prod(stack.shape[1:]), len(stack)), _Y_SHAPE
        people = np.repeat(np.arange(stack.shape[2]), stack.shape[1])
    if (
        not rows.size
        or rows.shape != (len(people), math.prod(size))
        or rows.dtype.kind not in "uif"
    ):
        raise ValueError(
            f"{path} holds neither `fea` (one square image in each row) with as many `gnd`, as "
            "YaleB_32x32.mat does, nor `Y` (2016 x lights x people), as YaleBCrop025.mat does."
        )
    if not 0 <= rows.min() <= rows.max() <= 255:
        raise ValueError(f"{path} holds grey levels outside 0 to 255. Use the original file.")
    white = 1 if rows.dtype.kind == "f" and rows.max() <= 1 else 255
    images = np.float32(rows / white).reshape(-1, *size[::-1]).swapaxes(1, 2)
    shape = shape or (size[0], size[1])
    check_total(len(images) * math.prod(shape), f"Images of `shape` {shape}", "smaller images")
    labels = np.unique(people, return_inverse=True)[1].astype(np.int32)
    return ImageSet(np.stack([resize(image, shape) for image in images]), labels)


def _read_arrays(path: Path) -> dict[str, np.ndarray]:
    from scipy import io  # It is slow to import, and rarely needed.

    with naming(path):
        if path.stat().st_size > MAX_FILE_BYTES:
            raise ValueError(f"it is larger than the limit of {MAX_FILE_BYTES:,} bytes")
        if io.matlab.matfile_version(path)[0] == 2:
            raise ValueError("it is in MATLAB's v7.3 format, and must be saved again with -v7")
        # Headers come first, so that a small file cannot unpack to a huge array. Cells and
        # structures would hide their size, and are never read.
        sizes = {
            name: math.prod(size)
            for name, size, kind in io.whosmat(path)
            if name in ("fea", "gnd", "Y") and ("int" in kind or kind in ("single", "double"))
        }
        if sum(sizes.values()) > MAX_NUMBERS:
            raise ValueError(f"it holds more than the limit of {MAX_NUMBERS:,} numbers")
        return io.loadmat(path, variable_names=list(sizes)) if sizes else {}
