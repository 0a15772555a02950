"""The scikit-learn estimators."""

import pickle
from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_digits
from sklearn.linear_model import LinearRegression, OrthogonalMatchingPursuit
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import itl_jax as itl
from itl_jax.sklearn import RobustOMP, SparseRepresentationClassifier

pytestmark = pytest.mark.xdist_group("sklearn")
RNG = np.random.default_rng(0)
X = RNG.normal(size=(120, 30)) + 5
COEF = np.zeros(30)
COEF[[3, 11, 20]] = 2, -3, 1.5
Y = X @ COEF + 0.05 * RNG.normal(size=120)


@pytest.mark.parametrize("estimator", [RobustOMP(), SparseRepresentationClassifier()], ids=repr)
@pytest.mark.slow
def test_check_estimator(estimator):
    results = check_estimator(estimator, on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_on_clean_data_it_stands_in_for_scikit_learns(fit_intercept):
    options = {"n_nonzero_coefs": 3, "fit_intercept": fit_intercept}
    features, targets = X - 5, np.column_stack([Y, -Y]) - [2.5, -2.5]
    ours, theirs = (
        kind(**options).fit(features, targets) for kind in (RobustOMP, OrthogonalMatchingPursuit)
    )
    assert_allclose(ours.coef_, theirs.coef_, atol=5e-3)
    assert_allclose(ours.intercept_, theirs.intercept_, atol=5e-3)
    assert ours.predict(features).shape == ours.weights_.shape == targets.shape


@pytest.mark.parametrize("intercept", [0.0, 7.0, 1e7])
def test_outliers_on_one_side_move_neither_coefficients_nor_intercept(intercept):
    y = Y + intercept + np.where(np.arange(120) < 24, 1e3, 0)
    model = pickle.loads(pickle.dumps(RobustOMP(n_nonzero_coefs=3).fit(X, y)))
    assert_allclose(model.coef_, COEF, atol=0.02)
    assert abs(model.intercept_ - intercept) < 0.15
    assert model.weights_[:24].max() < 0.01 < model.weights_[24:].min()


def test_a_grid_search_over_a_pipeline_finds_the_sparsity():
    pipeline = make_pipeline(StandardScaler(), RobustOMP())
    search = GridSearchCV(pipeline, {"robustomp__n_nonzero_coefs": [1, 3]}, cv=3).fit(X, Y)
    assert search.best_params_ == {"robustomp__n_nonzero_coefs": 3}


def test_the_classifier_takes_strings_and_pickles():
    digits, numbers = load_digits(return_X_y=True)
    names = np.array(list("abcdefghij"))[numbers]
    search = GridSearchCV(
        SparseRepresentationClassifier(solver=itl.omp), {"rule": ["l2", "nok"]}, cv=2
    )
    model = pickle.loads(pickle.dumps(search.fit(digits[:500], names[:500]).best_estimator_))
    assert model.score(digits[500:600], names[500:600]) > 0.85
    assert_array_equal(model.predict(np.zeros((100, 64))), "d")


def test_too_many_coefficients_are_refused():
    with pytest.raises(ValueError, match="n_nonzero_coefs.*31.*30"):
        RobustOMP(n_nonzero_coefs=31).fit(X, Y)


def test_a_tol_is_relative_and_takes_as_many_features_as_it_needs():
    y = X[:, :6].sum(axis=1)
    assert np.flatnonzero(RobustOMP(tol=1e-3).fit(X, y).coef_).tolist() == list(range(6))
    with pytest.raises(ValueError, match="`tol` is relative"):
        RobustOMP(tol=1.0).fit(X, y)


@pytest.mark.parametrize(("features", "useful"), [(5, 5), (30, 12)])
def test_the_default_keeps_every_useful_feature(features, useful):
    y = X[:, :useful].sum(axis=1) + 0.1 * np.random.default_rng(5).normal(size=len(X))
    assert_allclose(
        RobustOMP().fit(X[:, :features], y).coef_, np.arange(features) < useful, atol=0.05
    )


def test_float64_data_gets_float64_precision_and_jax_is_left_alone():
    year = np.arange(1990.0, 2030.0)
    powers, cubic = year[:, None] ** [1, 2, 3], (year - 2000) * (year - 2010) * (year - 2021)
    model = RobustOMP(n_nonzero_coefs=3).fit(powers, cubic)
    assert_allclose(model.predict(powers), cubic, atol=1e-3)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("targets", [(), (1,), (2,)])
def test_shapes_are_scikit_learns(targets, fit_intercept):
    y = np.broadcast_to(Y, (*targets, len(Y))).T
    options = {"n_nonzero_coefs": 3, "fit_intercept": fit_intercept}
    ours, theirs = (kind(**options).fit(X, y) for kind in (RobustOMP, OrthogonalMatchingPursuit))
    for name in ("coef_", "intercept_", "n_iter_"):
        assert np.shape(getattr(ours, name)) == np.shape(getattr(theirs, name)), name
    assert ours.predict(X).shape == theirs.predict(X).shape


def test_the_classifier_takes_a_solver_that_knows_its_dictionary():
    samples, labels = np.float32(X[:50] - 5), np.arange(50) % 5
    network = itl.train_lomp(jax.random.key(0), samples.T, samples, 1)
    model = SparseRepresentationClassifier(solver=partial(itl.lomp, network=network))
    assert model.fit(samples, labels).score(samples, labels) > 0.9


@pytest.mark.parametrize("intercept", [-50.0, 50.0])
@pytest.mark.slow
def test_positive_coefficients_with_an_intercept_of_either_sign(intercept):
    y = Y + 3 * X[:, 11] + intercept + np.where(np.arange(120) < 24, 1e3, 0)
    model = RobustOMP(n_nonzero_coefs=3, positive=True).fit(X, y)
    assert_allclose(model.coef_, np.maximum(COEF, 0), atol=0.02)
    assert abs(model.intercept_ - intercept) < 0.2
    assert RobustOMP(n_nonzero_coefs=3, positive=True).fit(X, Y).coef_.min() == 0


@pytest.mark.parametrize("heavy", [[20], [20, 21, 22]])
def test_a_few_heavy_fractional_weights_do_not_select_the_features(heavy):
    weights = np.full(len(X), 0.001)
    weights[heavy] = 1
    model = RobustOMP(n_nonzero_coefs=3)
    expected = np.flatnonzero(model.fit(X, Y).coef_)
    assert_array_equal(np.flatnonzero(model.fit(X, Y, sample_weight=weights).coef_), expected)


def test_fractional_sample_weights_give_weighted_least_squares_without_the_outliers():
    weights = np.random.default_rng(1).uniform(0.05, 1, 120) ** 2
    y, good = Y + 0.3 * weights * X[:, 3], np.arange(120) >= 12
    model = RobustOMP(n_nonzero_coefs=3, sigma_scale=3).fit(
        X, np.where(good, y, 1e3), sample_weight=weights
    )
    weighted, plain = (
        LinearRegression().fit(X[good][:, COEF != 0], y[good], w) for w in (weights[good], None)
    )
    gap = np.abs(weighted.predict(X[:, COEF != 0]) - plain.predict(X[:, COEF != 0])).mean()
    assert np.abs(model.predict(X) - weighted.predict(X[:, COEF != 0])).mean() < gap / 5
    assert model.weights_[:12].max() < 0.01


def test_samples_of_no_weight_may_be_the_majority():
    weights = np.where(np.arange(120) < 70, 1e-9, 0.7)
    model = RobustOMP(n_nonzero_coefs=3).fit(
        X, np.where(weights < 0.1, X[:, 0], Y), sample_weight=weights
    )
    assert_allclose(model.coef_, COEF, atol=0.05)


def test_the_decision_function_is_the_share_that_a_class_explains():
    model = SparseRepresentationClassifier(n_nonzero_coefs=2, solver=itl.omp)
    scores = model.fit(np.eye(3), list("abc")).decision_function([[3, 4, 0]])
    assert_allclose(scores, [[1 - 4 / 5, 1 - 3 / 5, 0]])
    assert_allclose(model.fit(np.eye(3), list("abb")).decision_function([[3, 4, 0]]), [1 / 5])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_uneven_fractional_weights_are_no_evidence_for_more_features(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(100, 30))
    y, weights = X[:, :3] @ [3, -2, 1.5] + rng.normal(0, 0.5, 100), rng.lognormal(size=100)
    model = RobustOMP(n_nonzero_coefs="auto").fit(X, y, sample_weight=weights)
    assert 3 <= model.n_iter_ <= 4
    assert model.weights_.min() > 0.5


@pytest.mark.slow
def test_auto_keeps_features_that_pay_only_together_in_few_rows():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20, 1)) + 0.1 * rng.normal(size=(20, 5))
    clean = X @ [3, -3, 3, -3, 0]
    model = RobustOMP(n_nonzero_coefs="auto").fit(X, clean + 0.05 * rng.normal(size=20))
    assert np.std(model.predict(X) - clean) < 0.05
    assert model.fit(X, X[:, 0] + 0.01 * rng.normal(size=20)).n_iter_ == 1
