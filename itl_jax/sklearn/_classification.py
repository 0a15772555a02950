"""The sparse representation classifier as an estimator."""

from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from itl_jax.classifier import Rule, selected_class_residuals
from itl_jax.host.arguments import check_solver
from itl_jax.host.placement import in_precision_of
from itl_jax.sklearn._base import FLOATS, Estimator, checked_limit, chunks, if_valid, pad
from itl_jax.solution import Solution
from itl_jax.solvers.nok import inok_omp
from itl_jax.solvers.omp import ols, omp
from itl_jax.solvers.robust import robust_omp


class SparseRepresentationClassifier(ClassifierMixin, Estimator):
    """Codes a sample in the training samples, and takes the class that explains it best.

    Labels may be of any type. A sample that selects no atom gets the most frequent class.

    Args:
        n_nonzero_coefs: atoms in a code. By default a tenth of the features, from 1 to 20.
        solver: any of the library's, or a `functools.partial` of one.
        shape: a sample's shape as an image, for `robust_omp`.
        rule: as in `classify`.
        p: of the `"nok"` rule.

    Attributes:
        classes_: the sorted labels.
        dictionary_: the training samples, in columns.
        labels_: the place of each one's label in `classes_`.
        n_nonzero_coefs_: the limit that is used.

    Examples:
        >>> model = SparseRepresentationClassifier().fit([[1, 0], [0, 1]], ["across", "up"])
        >>> print(model.predict([[0, 3]]))
        ['up']
    """

    def __init__(
        self,
        *,
        n_nonzero_coefs: int | None = None,
        solver: Callable[..., Solution] = robust_omp,
        shape: tuple[int, ...] | None = None,
        rule: Rule = "weighted",
        p: float = 1.7,
    ) -> None:
        self.n_nonzero_coefs = n_nonzero_coefs
        self.solver = solver
        self.shape = shape
        self.rule = rule
        self.p = p

    def fit(self, X: Any, y: Any) -> Self:
        """Stores the samples as the dictionary."""
        X, y = validate_data(self, X, y, dtype=FLOATS)
        check_classification_targets(y)
        check_solver(self.solver)
        default = min(X.shape[1] // 10, 20, len(X))
        self.n_nonzero_coefs_ = checked_limit(
            self.n_nonzero_coefs, default, len(X), "training samples"
        )
        self.classes_, self.labels_ = np.unique(y, return_inverse=True)
        self.dictionary_ = X.T.copy()
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The label of each row."""
        places = self._scores(X).argmax(axis=1)
        return self.classes_[places]

    def decision_function(self, X: Any) -> np.ndarray:
        """The share of each row that each class explains, as `rule` measures it.

        A class with no selected atom scores 0, or less if the winner does. For two classes it is
        the second's score less the first's.
        """
        scores = self._scores(X)
        return scores[:, 1] - scores[:, 0] if len(self.classes_) == 2 else scores

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, dtype=FLOATS, reset=False)
        atoms, labels = self.dictionary_, self.labels_
        # Any other solver may rely on the number of atoms, as `lomp` does.
        if getattr(self.solver, "func", self.solver) in (omp, ols, inok_omp, robust_omp):
            atoms, labels = pad(atoms, (1,)), pad(labels, (0,))
        options = {} if self.shape is None else {"shape": self.shape}
        found = []
        for rows in chunks(X):
            signals = pad(rows, (0,))
            with in_precision_of(atoms):
                solution = if_valid(self.solver(atoms, signals, self.n_nonzero_coefs_, **options))
                slots = selected_class_residuals(
                    atoms, labels, signals, solution, self.rule, self.p
                )
            found.append(self._by_class(*(x[: len(rows)] for x in jax.device_get(slots))))
        return np.concatenate(found)

    def _by_class(self, owners: np.ndarray, costs: np.ndarray) -> np.ndarray:
        """From the owner and the cost of each slot. The first is that of no class."""
        rows, whole = np.arange(len(costs)), costs[:, :1].astype(float)
        shares = np.where(owners >= 0, 1 - costs / np.where(whole > 0, whole, 1), -np.inf)
        winners, best = owners[rows, shares.argmax(axis=1)], shares.max(axis=1)
        winners, best = (
            np.where(winners < 0, np.bincount(self.labels_).argmax(), winners),
            np.where(winners < 0, 0, best),
        )
        # Empty slots land in a spare last column.
        scores = np.zeros((len(rows), len(self.classes_) + 1))
        scores[rows[:, None], owners] = shares
        scores = np.minimum(scores[:, :-1], (best - 1e-12 * (1 + np.abs(best)))[:, None])
        scores[rows, winners] = best
        return scores
