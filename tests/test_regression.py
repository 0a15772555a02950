"""`RobustOMP` on bad rows, wide tables and clean data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import make_sparse_coded_signal

from experiments.harness.regression import regression_job
from itl_jax.sklearn import RobustOMP

pytestmark = pytest.mark.xdist_group("sklearn")


@pytest.mark.parametrize("name", ["clean", "20% wild targets", "20% leverage points", "diabetes"])
@pytest.mark.parametrize("seed", [20, 21])
def test_it_is_near_least_squares_on_the_good_rows(name, seed):
    job = regression_job(name, seed)
    assert job.error("RobustOMP") < 1.08 * job.oracle()


def test_leverage_points_get_no_weight_and_do_not_steer_the_selection():
    job = regression_job("20% leverage points", 22)
    X = np.c_[job.X, np.random.default_rng(0).normal(size=(100, 45))]
    first, second = (RobustOMP(n_nonzero_coefs=5).fit(X, job.y) for _ in range(2))
    assert_allclose(first.coef_, np.pad([3, -3, 2.5, 2, -2], (0, 45)), atol=0.2)
    assert_array_equal(first.weights_[~job.good], 0)
    assert_array_equal(first.coef_, second.coef_)


@pytest.mark.slow
def test_the_default_finds_the_count():
    job = regression_job("1,000 features, 10% wild targets", 23)
    assert job.error("RobustOMP") < 1
    model = RobustOMP().fit(job.X, job.y)
    assert_array_equal(np.flatnonzero(model.coef_), np.arange(5))
    assert model.n_nonzero_coefs_ == 5


def test_a_noise_free_code_is_recovered():
    signals, atoms, codes = make_sparse_coded_signal(
        3, n_components=35, n_features=25, n_nonzero_coefs=5, random_state=0
    )
    model = RobustOMP(n_nonzero_coefs=5, fit_intercept=False).fit(atoms.T, signals[0])
    assert_allclose(model.coef_, codes[0], atol=1e-4)


def test_a_rare_category_keeps_its_effect():
    rng = np.random.default_rng(1)
    X = np.c_[rng.normal(size=(100, 4)), np.arange(100) < 4]
    y = X @ [1, -1, 2, 0.5, 10] + rng.normal(0, 0.1, 100)
    assert RobustOMP(n_nonzero_coefs=5).fit(X, y).coef_[4] == pytest.approx(10, abs=0.2)
