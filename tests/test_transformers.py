"""The scikit-learn transformers."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.decomposition import SparseCoder
from sklearn.utils.estimator_checks import check_estimator

import itl_jax as itl
from experiments.harness.learners import recovered
from itl_jax.sklearn import RobustDictionaryLearning, RobustSparseCoder
from tests.test_learning import CLEAN, CODES, LUCK, TRUE

pytestmark = pytest.mark.xdist_group("transformers")
ATOMS = (TRUE / np.linalg.norm(TRUE, axis=0)).T


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_learner_passes_scikit_learns_checks():
    results = check_estimator(RobustDictionaryLearning(max_iter=2, solver=itl.omp), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_so_does_the_coder_with_a_dictionary_that_fits_each_checks_data():
    passed = {}
    for width in (1, 2, 3, 4, 5, 10):
        coder = RobustSparseCoder(ATOMS[:6, :width], solver=itl.omp)
        for result in check_estimator(coder, on_skip=None, on_fail=None):
            name = result["check_name"]
            passed[name] = passed.get(name, False) or result["status"] != "failed"
    assert len(passed) > 30
    assert [name for name in passed if not passed[name]] == []


def test_on_clean_data_the_coder_stands_in_for_scikit_learns():
    theirs = SparseCoder(ATOMS, transform_n_nonzero_coefs=2).transform(np.float64(CLEAN))
    ours = RobustSparseCoder(ATOMS, n_nonzero_coefs=2, solver=itl.omp).transform(np.float64(CLEAN))
    assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.slow
def test_the_coder_repairs_outliers_and_gaps():
    clean = np.abs(CODES[:60]) @ TRUE.T
    damaged = np.where(LUCK[:60] < 0.1, np.nan, np.where(LUCK[:60] > 0.95, 100, clean))
    coder = RobustSparseCoder(TRUE.T, positive=True).set_output(transform="pandas")
    codes = coder.fit_transform(damaged)
    assert list(codes.columns[:2]) == ["robustsparsecoder0", "robustsparsecoder1"]
    assert_allclose(coder.inverse_transform(codes), clean, atol=1e-3)


def test_the_learner_takes_gaps_and_pickles():
    gaps = np.where(LUCK > 0.2, CLEAN, np.nan)
    model = RobustDictionaryLearning(24, n_nonzero_coefs=2, solver=itl.omp, random_state=0)
    model = pickle.loads(pickle.dumps(model.fit(gaps)))
    assert recovered(TRUE, model.components_.T) > 0.95
    assert np.median(np.abs(model.inverse_transform(model.transform(gaps)) - CLEAN)) < 0.05
    assert len(model.get_feature_names_out()) == 24


def streaming():
    return RobustDictionaryLearning(24, n_nonzero_coefs=2, solver=itl.omp, random_state=0)


def misfit(model):
    return np.std(model.inverse_transform(model.transform(CLEAN)) - CLEAN)


@pytest.mark.slow
def test_ten_passes_over_twelve_batches_come_near_one_fit():
    model = streaming()
    for batch in 10 * np.array_split(CLEAN, np.cumsum(np.arange(44, 55))):
        model = pickle.loads(pickle.dumps(model.partial_fit(batch)))
    assert (model.n_iter_, model.error_.shape) == (120, (120,))
    assert recovered(TRUE, model.components_.T) == 1
    assert misfit(model) < 1.1 * misfit(streaming().fit(CLEAN))


def test_a_small_batch_after_fit_goes_on_from_there_and_fit_starts_anew():
    model = streaming().fit(CLEAN)
    atoms = model.components_
    model.partial_fit(np.where(LUCK[:5] < 0.2, np.nan, np.float64(CLEAN[:5])))
    assert 0 < np.abs(model.components_ - atoms).max() < 0.02
    assert_allclose(model.fit(CLEAN).components_, atoms)
    with pytest.raises(ValueError, match="nothing but NaN"):
        model.partial_fit(np.nan * CLEAN)
