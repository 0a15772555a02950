"""What `robust_omp` promises beyond the contract of all solvers."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import roc_auc_score

import itl_jax as itl
from experiments.harness import inputs
from experiments.harness.outliers import oracle_error
from tests.cases import (
    DICTIONARY,
    MASKS,
    MIXED_SIGNALS,
    SIGNALS,
    SPARSITY,
    M,
    assert_finite,
    assert_same,
    row,
    solve,
)
from tests.contract.test_derivatives import check_both_modes, converged

pytestmark = pytest.mark.xdist_group("robust_omp")
KEYS = jax.random.split(jax.random.key(11), 3)
PROBLEM = itl.datasets.sparse_problem(KEYS[0], 40)
GAUSSIAN = itl.datasets.add_noise(KEYS[1], PROBLEM.signals, "gaussian")


def error(solver, signals):
    coef = solver(PROBLEM.dictionary, signals, 10).coef
    return np.linalg.norm(coef - PROBLEM.coef, axis=1).mean()


@pytest.mark.parametrize("count", [6, 60])
@pytest.mark.parametrize("size", [100, np.geomspace(10, 1e6, 200), 1e25], ids=str)
def test_outliers_cost_little_more_than_knowing_them(count, size):
    signals, hit = itl.datasets.add_outliers(KEYS[2], GAUSSIAN, count, size)
    assert error(itl.robust_omp, signals) <= 1.15 * oracle_error(PROBLEM, signals, hit)


@pytest.mark.parametrize(
    ("noise", "rival", "factor"),
    [("gaussian", itl.omp, 1.05), ("chi2", itl.inok_omp, 1), ("t", itl.inok_omp, 1)],
)
def test_the_width_suits_the_noise(noise, rival, factor):
    signals = itl.datasets.add_noise(KEYS[1], PROBLEM.signals, noise)
    assert error(itl.robust_omp, signals) <= factor * error(rival, signals)


def test_zeroed_entries_without_a_mask_leave_an_exact_code():
    assert error(itl.robust_omp, itl.datasets.add_noise(KEYS[1], PROBLEM.signals, "missing")) < 1e-5


def test_spikes_are_atoms_and_not_outliers_if_the_dictionary_holds_them():
    signals = np.zeros((5, M), np.float32)
    signals[:, [3, 17, 40]] = np.array([1000, 1, 0.5]) ** np.arange(5)[:, None] ** 0.1
    solution = solve("robust_omp", signals, np.eye(*DICTIONARY.shape))
    assert_array_equal(solution.n_selected, 3)
    assert_allclose(solution.coef[:, :M], signals, rtol=1e-5)


def test_a_huge_width_gives_least_squares_on_the_same_support():
    solution = solve("robust_omp", SIGNALS, sigma_scale=1e5)
    assert_array_equal(solution.support, solve("robust_omp", SIGNALS).support)
    for signal, support, values in zip(SIGNALS, solution.support, solution.values, strict=True):
        assert_allclose(values, np.linalg.lstsq(DICTIONARY[:, support], signal)[0], atol=1e-5)


@pytest.mark.parametrize(("hot", "least"), [(0.0, 0.97), (0.15, 0.95)])
@pytest.mark.parametrize("shape", [None, (8, 8)])
@pytest.mark.slow
def test_digits(hot, least, shape):
    right = []
    for seed in (7, 8, 9):  # One seed's standard error is 0.008.
        job = inputs.digits_job(seed, hot_fraction=hot)
        solution = itl.robust_omp(job.dictionary, job.signals, 5, shape=shape)
        labels = itl.classify(job.dictionary, job.labels, job.signals, solution)
        right.append(labels == job.true_labels)
    assert np.mean(right) >= least


@pytest.mark.slow
def test_faces_are_recognised_with_most_of_them_covered(yale_b_path):
    job = inputs.face_job("halves", 7, fraction=0.6).every(20)
    solution = itl.robust_omp(job.dictionary, job.signals, 20, shape=job.shape)
    labels = itl.classify(job.dictionary, job.labels, job.signals, solution)
    assert np.mean(labels == job.true_labels) >= 0.88


@pytest.mark.slow
def test_occluded_faces_are_recognised_and_the_occluder_is_found(yale_b_path):
    job, few = inputs.face_job("halves", 7, fraction=0.2), slice(None, None, 20)
    solution = itl.robust_omp(job.dictionary, job.signals[few], 20, shape=job.shape)
    labels = itl.classify(job.dictionary, job.labels, job.signals[few], solution)
    assert np.mean(labels == job.true_labels[few]) >= 0.93
    assert np.mean(list(map(roc_auc_score, job.occluded[few], -solution.weights))) >= 0.975
    # The bright half of a face that is lit from the side must not be given up.
    rival = itl.omp(job.dictionary, job.signals[few], 20, mask=~job.occluded[few])
    ours, told = (
        np.linalg.norm(x.coef @ job.dictionary.T - job.clean[few], axis=1).mean()
        for x in (solution, rival)
    )
    assert ours < 1.5 * told


@pytest.mark.parametrize("shape", [(8, 9), (63,), (), 64, (-8, -8), (8, 8, 1, 1)], ids=str)
def test_a_wrong_shape_is_refused(shape):
    with pytest.raises(ValueError, match="`shape`"):
        itl.robust_omp(DICTIONARY, SIGNALS, SPARSITY, shape=shape)


@pytest.mark.slow
def test_with_a_shape_masks_hide_values_and_units_do_not_matter():
    expected = solve("robust_omp", MIXED_SIGNALS, mask=MASKS, shape=(8, 8))
    assert_finite(expected)
    assert_array_equal(expected.n_selected[1:3], [3, 0])
    for scale in (1e-20, 1e20):
        signals = np.where(MASKS, MIXED_SIGNALS * np.float32(scale), np.nan)
        solution = solve("robust_omp", signals, mask=MASKS, shape=[8, 8])
        for index in (0, 1, 3, 4):
            assert_same(row(solution, index), row(expected, index), scale=scale)


@pytest.mark.slow
def test_with_a_shape_derivatives_match_central_differences(x64):
    solver = converged("robust_omp")
    check_both_modes(lambda *a, **k: solver(*a, shape=(4, 8, 2), **k), MASKS, {"sigma_scale": 1.3})
