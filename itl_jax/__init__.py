"""Robust, differentiable sparse coding in JAX."""

import typing as _typing

from itl_jax import datasets, operators
from itl_jax.classifier import class_residuals, classify
from itl_jax.correlation import itl_correlation
from itl_jax.encoding import encode
from itl_jax.learning import learn_dictionary
from itl_jax.measures import correntropy, gaussian_kernel, kernel_width, nok_loss, nok_weights
from itl_jax.objectives import classification_loss, holdout_loss, recovery_loss
from itl_jax.patches import dct_dictionary, extract_patches
from itl_jax.path import coefficient_path
from itl_jax.reconstruction import reconstruct
from itl_jax.restoration import Restoration, restore
from itl_jax.solution import Solution, Status
from itl_jax.solvers.cosamp import cosamp
from itl_jax.solvers.custom import custom_omp, soft_omp
from itl_jax.solvers.gomp import gomp
from itl_jax.solvers.htp import htp
from itl_jax.solvers.lasso import lasso, nok_lasso
from itl_jax.solvers.lomp import lomp, train_lomp
from itl_jax.solvers.nok import cmp, inok_omp, kns_omp
from itl_jax.solvers.omp import ols, omp
from itl_jax.solvers.robust import robust_htp, robust_omp
from itl_jax.solvers.tree import astar_omp, mmp
from itl_jax.tuning import tune

__version__ = "0.4.0"

__all__ = [
    "Restoration",
    "Solution",
    "Status",
    "astar_omp",
    "class_residuals",
    "classification_loss",
    "classify",
    "cmp",
    "coefficient_path",
    "correntropy",
    "cosamp",
    "custom_omp",
    "datasets",
    "dct_dictionary",
    "encode",
    "extract_patches",
    "gaussian_kernel",
    "gomp",
    "holdout_loss",
    "htp",
    "inok_omp",
    "itl_correlation",
    "kernel_width",
    "kns_omp",
    "lasso",
    "learn_dictionary",
    "lomp",
    "mmp",
    "nok_lasso",
    "nok_loss",
    "nok_weights",
    "ols",
    "omp",
    "operators",
    "reconstruct",
    "recovery_loss",
    "restore",
    "robust_htp",
    "robust_omp",
    "soft_omp",
    "train_lomp",
    "tune",
]


# A type checker that saw this would accept every misspelt name.
if not _typing.TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        hint = f" Run `import itl_jax.{name}` first." if name in ("plot", "sklearn") else ""
        if name.lower().startswith("robust"):
            hint = " The robust lasso is `nok_lasso`, and the estimators are in `itl_jax.sklearn`."
        raise AttributeError(f"module 'itl_jax' has no attribute {name!r}.{hint}")
