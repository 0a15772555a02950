"""`RobustLasso` beside scikit-learn's estimators."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import ElasticNet, LassoCV
from sklearn.utils.estimator_checks import check_estimator

from experiments.harness.lasso_tables import make_split
from itl_jax.sklearn import RobustLasso

pytestmark = pytest.mark.slow


def test_check_estimator():
    results = check_estimator(RobustLasso(), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40


@pytest.mark.parametrize("damage", ["clean", "wild targets", "leverage"])
def test_it_is_near_lasso_cv_on_clean_rows(damage):
    clean, split = make_split("wine", "clean", 50), make_split("wine", damage, 50)
    ours, theirs = RobustLasso().fit(split.X, split.y), LassoCV().fit(clean.X, clean.y)
    assert split.error(ours.coef_, ours.intercept_) < 1.05 * split.error(
        theirs.coef_, theirs.intercept_
    )
    assert_array_equal(ours.weights_, split.y == clean.y)


@pytest.mark.parametrize(
    "options", [{}, {"l1_ratio": 0.3, "positive": True}, {"fit_intercept": False}], ids=str
)
def test_a_given_alpha_has_scikit_learns_scale(options):
    X, y, *_ = make_split("wine", "clean", 50)
    X, y = X + 3, y - 50 * options.get("fit_intercept", True)
    ours = RobustLasso(0.05, **options).fit(X, y)
    kept = ours.weights_ > 0
    theirs = ElasticNet(0.05, tol=1e-12, max_iter=10**6, **{"l1_ratio": 1} | options)
    assert kept.mean() > 0.95
    assert_allclose(ours.predict(X), theirs.fit(X[kept], y[kept]).predict(X), atol=1e-5)


def test_groups_enter_whole_and_a_rare_category_is_no_outlier():
    rng = np.random.default_rng(1)
    X = np.c_[rng.normal(size=(90, 6)), np.arange(90) % 18 == 0]
    y = X @ [2, 0, 0, 0, 0, 0, 10] + rng.normal(0, 0.1, 90)
    model = RobustLasso(0.05, groups=list("aabbccd")).fit(X, y)
    assert_array_equal(model.coef_ != 0, [1, 1, 0, 0, 0, 0, 1])
    assert model.weights_.all()


@pytest.mark.parametrize(
    "options", [{"alpha": "best"}, {"alpha": -1}, {"l1_ratio": 2}, {"groups": [0]}], ids=str
)
def test_bad_parameters_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        RobustLasso(**options).fit(np.eye(3), [1, 2, 3])
