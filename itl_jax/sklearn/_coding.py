"""Sparse coding and dictionary learning as transformers."""

from collections.abc import Callable
from typing import Any, Literal, Self

import jax
import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from itl_jax.host.arguments import check_count, check_solver
from itl_jax.host.given_solver import call_solver, without
from itl_jax.host.placement import in_precision_of
from itl_jax.host.row_source import RowSource
from itl_jax.learning import generator_of, learn
from itl_jax.learning.rule import Rule, checked_rule
from itl_jax.learning.start import start_from
from itl_jax.learning.step import Learner, learn_step
from itl_jax.sklearn._base import FLOATS, Estimator, checked_limit, chunks, if_valid, pad
from itl_jax.solution import Solution
from itl_jax.solvers.robust import robust_omp


class _Coder(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """Codes samples, in which NaN is missing, in the rows of `_atoms()`."""

    n_nonzero_coefs: int | None
    solver: Callable[..., Solution]

    def transform(self, X: Any) -> np.ndarray:
        """The codes, `(n_samples, n_components)`."""
        atoms, X = self._atoms(), self._checked(X, reset=False)
        _check_features(X, atoms)
        dictionary, limit, codes = atoms.T.astype(X.dtype), self._limit(*atoms.shape), []
        with in_precision_of(X):
            for rows in chunks(X):
                signals = pad(rows, (0,))
                solution = call_solver(
                    self.solver, dictionary, signals, limit, _mask(signals), **self._options()
                )
                codes.append(jax.device_get(if_valid(solution)).coef[: len(rows)])
        return np.concatenate(codes)

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The samples that these codes stand for, without their outliers and gaps."""
        atoms, codes = self._atoms(), check_array(X, dtype=FLOATS)
        if codes.shape[1] != len(atoms):
            raise ValueError(
                f"`X` has {codes.shape[1]} columns, but there are {len(atoms)} components. Pass "
                "what `transform` returned."
            )
        return codes @ atoms.astype(codes.dtype)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _n_features_out(self) -> int:
        return len(self._atoms())

    def _atoms(self) -> np.ndarray:
        raise NotImplementedError

    def _options(self) -> dict[str, Any]:
        return {}

    def _checked(self, X: Any, reset: bool) -> np.ndarray:
        check_solver(self.solver)
        return validate_data(self, X, dtype=FLOATS, ensure_all_finite="allow-nan", reset=reset)

    def _limit(self, n_components: int, n_features: int) -> int:
        if isinstance(self.n_nonzero_coefs, str):
            raise TypeError(
                "`n_nonzero_coefs` must be a whole number. To stop at the noise, give "
                '`RobustSparseCoder` a generous one and `tol="auto"`.'
            )
        default = min(n_features // 10, n_components)
        return checked_limit(self.n_nonzero_coefs, default, n_components, "components")


class RobustSparseCoder(_Coder):
    """Codes in a given dictionary, to stand in for `SparseCoder`. NaN counts as missing.

    Args:
        dictionary: `(n_components, n_features)`, atoms in rows, of any length.
        n_nonzero_coefs: the most atoms in a code. By default a tenth of the features, at least one.
        tol: stop earlier at this relative residual norm, or with `"auto"` at the noise.
        positive: allow no negative coefficient.
        solver: any of the library's, or a `functools.partial` of one.

    Examples:
        >>> coder = RobustSparseCoder(np.ones((1, 8)))
        >>> print(coder.transform([[2, 2, 2, 2, 2, 2, 90, np.nan]]).round(3))
        [[2.]]
    """

    def __init__(
        self,
        dictionary: Any,
        *,
        n_nonzero_coefs: int | None = None,
        tol: float | Literal["auto"] | None = None,
        positive: bool = False,
        solver: Callable[..., Solution] = robust_omp,
    ) -> None:
        self.dictionary = dictionary
        self.n_nonzero_coefs = n_nonzero_coefs
        self.tol = tol
        self.positive = positive
        self.solver = solver

    def fit(self, X: Any, y: Any = None) -> Self:
        """Only checks `X`, and notes its features. `transform` works without it."""
        atoms = self._atoms()
        _check_features(self._checked(X, reset=True), atoms)
        self.n_components_ = len(atoms)
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def _atoms(self) -> np.ndarray:
        return check_array(self.dictionary, dtype=FLOATS, input_name="dictionary")

    def _options(self) -> dict[str, Any]:
        given = {"tol": self.tol, "positive": self.positive}
        return {name: value for name, value in given.items() if value}


class RobustDictionaryLearning(_Coder):
    """`learn_dictionary`, to stand in for `DictionaryLearning`. NaN counts as missing.

    Args:
        n_components: the number of atoms. By default that of the features.
        n_nonzero_coefs: the most atoms in a code. By default a tenth of the features, at least one.
        max_iter: the number of steps.
        batch_size: the samples in a step. By default all.
        solver: any of the library's, or a `functools.partial` of one.
        positive_atoms: allow no negative entry in an atom. For positive codes too, pass
            `solver=partial(robust_omp, positive=True)`.
        random_state: for the start and the batches.

    Attributes:
        components_: unit atoms in rows.
        error_: the loss at each step.
        n_iter_: the number of steps.

    Examples:
        >>> model = RobustDictionaryLearning(2, max_iter=2, random_state=0).fit(np.eye(4))
        >>> model.components_.shape
        (2, 4)
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        n_nonzero_coefs: int | None = None,
        max_iter: int = 30,
        batch_size: int | None = None,
        solver: Callable[..., Solution] = robust_omp,
        positive_atoms: bool = False,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.n_nonzero_coefs = n_nonzero_coefs
        self.max_iter = max_iter
        self.batch_size = batch_size
        self.solver = solver
        self.positive_atoms = positive_atoms
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learns the atoms."""
        X = self._checked(X, reset=True)
        count, steps = self._count(X), check_count("max_iter", self.max_iter, minimum=0)
        if count > len(X):
            raise ValueError(f"`n_components` is {count}, but n_samples={len(X)}. Lower it.")
        with in_precision_of(X):
            rule, source = self._rule_and_source(count, X)
            learned = learn(self._rng(), rule, source, count, None, steps, self.batch_size, False)
        return self._keep(jax.device_get(learned[0]), learned[1].loss)

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Takes one step on this batch, with a fading memory of the earlier steps."""
        first = not hasattr(self, "components_")
        X = self._checked(X, reset=first)
        X = X if first else X.astype(self.components_.dtype, copy=False)
        if np.isnan(X).all():
            raise ValueError("`X` holds nothing but NaN. Skip this batch.")
        with in_precision_of(X):
            count = self._count(X) if first else len(self.components_)
            rule, source = self._rule_and_source(count, X)
            X, mask = source.read(slice(None))
            atoms = start_from(self._rng(), X, mask, count, rule) if first else self.components_
            learner, losses = Learner.of(atoms), [] if first else list(self.error_)
            if not first and hasattr(self, "_memory"):  # Older pickles have none.
                learner = Learner(atoms, *self._memory)
            # Batches of nearly one size share a program. Rows of NaN are left out as invalid.
            rows = np.where(pad(np.ones(X.shape, bool), (0,)), pad(X, (0,)), np.nan)
            batch = (rows, None if mask is None else pad(mask, (0,)))
            stepped = learn_step(rule, learner, batch, len(losses), remembers=True, replaces=True)
            learner, (loss, _) = jax.device_get(stepped)
        return self._keep(learner, np.array([*losses, loss], float))

    def _keep(self, learner: Learner, losses: np.ndarray) -> Self:
        self.components_ = np.array(learner.atoms)
        self._memory = np.array(learner.curvature), np.array(learner.seen)
        self.error_, self.n_iter_ = losses, len(losses)
        return self

    def _count(self, X: np.ndarray) -> int:
        asked = X.shape[1] if self.n_components is None else self.n_components
        return check_count("n_components", asked)

    def _rule_and_source(self, n_components: int, X: np.ndarray) -> tuple[Rule, RowSource]:
        solver, own_mask = without(self.solver, "mask")
        rule = checked_rule(solver, self._limit(n_components, X.shape[1]), self.positive_atoms, {})
        return rule, RowSource(X, _mask(X), own_mask)

    def _rng(self) -> np.random.Generator:
        key = jax.random.key(check_random_state(self.random_state).randint(2**31 - 1))
        return generator_of(key)

    def _atoms(self) -> np.ndarray:
        check_is_fitted(self)
        return self.components_


def _mask(X: np.ndarray) -> np.ndarray | None:
    missing = np.isnan(X)
    return ~missing if missing.any() else None


def _check_features(X: np.ndarray, atoms: np.ndarray) -> None:
    if X.shape[1] != atoms.shape[1]:
        raise ValueError(
            f"X has {X.shape[1]} features, but RobustSparseCoder is expecting {atoms.shape[1]} "
            "features as input. `dictionary` holds its atoms in rows."
        )
