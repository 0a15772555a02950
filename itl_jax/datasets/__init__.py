"""Faces, synthetic problems, and the paper's ways of splitting and corrupting them."""

from itl_jax.datasets.image_folder import load_image_folder
from itl_jax.datasets.image_set import ImageSet
from itl_jax.datasets.noise import NOISES, add_noise, add_outliers
from itl_jax.datasets.occlusion import occlude
from itl_jax.datasets.splits import split_halves, split_wright
from itl_jax.datasets.synthetic import SparseProblem, sparse_problem
from itl_jax.datasets.yale_b import load_yale_b

__all__ = [
    "NOISES",
    "ImageSet",
    "SparseProblem",
    "add_noise",
    "add_outliers",
    "load_image_folder",
    "load_yale_b",
    "occlude",
    "sparse_problem",
    "split_halves",
    "split_wright",
]
