"""scikit-learn estimators: NumPy in and out, and samples in rows. It needs the `sklearn` extra."""

from itl_jax.host.extras import require

require("sklearn", "sklearn")

from itl_jax.sklearn._classification import SparseRepresentationClassifier
from itl_jax.sklearn._coding import RobustDictionaryLearning, RobustSparseCoder
from itl_jax.sklearn._lasso import RobustLasso
from itl_jax.sklearn._regression import RobustOMP

__all__ = [
    "RobustDictionaryLearning",
    "RobustLasso",
    "RobustOMP",
    "RobustSparseCoder",
    "SparseRepresentationClassifier",
]
