"""`robust_omp` keeps what the atoms can explain, and rejects outliers of any size or number."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter1d

import itl_jax as itl
from experiments.harness import everyday
from experiments.harness.methods import accuracy
from itl_jax.solvers.robust import trust
from tests.cases import DICTIONARY, KERNEL_SOLVERS, ROBUST_SOLVERS, SIGNALS, each_solver, solve

pytestmark = pytest.mark.xdist_group("no_harm")
LARGEST = float(np.finfo(np.float32).max)
PLACES = np.arange(256)


@pytest.mark.parametrize(("damage", "most"), [("none", 1), ("clicks", 2), ("bursts", 3)])
@pytest.mark.slow
def test_a_pulse_train_keeps_its_beats(damage, most):
    job = everyday.frame_job(everyday.pulses(), damage, 40, seed=1)
    assert job.oracle() - job.decibels(itl.robust_omp, shape=job.shape) < most


@pytest.mark.parametrize(("damage", "most"), [("none", 1.5), ("impulses", 3.5)])
@pytest.mark.slow
def test_patches_keep_their_edges(damage, most):
    job = everyday.patch_job("coins", damage, 500, seed=1)
    assert job.oracle() - job.decibels(itl.robust_omp) < most


@pytest.mark.parametrize("bump", everyday.BUMPS)
@pytest.mark.parametrize("damage", ["none", "spikes"])
@pytest.mark.slow
def test_noisy_peaks_are_kept_and_spikes_are_not(bump, damage):
    job = everyday.peak_job(bump, damage, 40, seed=1)
    assert job.oracle() - job.decibels(itl.robust_omp) < 1


@pytest.mark.parametrize(
    "bump", [*everyday.BUMPS.values(), lambda t: np.exp(-2.0 * np.abs(t)), lambda t: t**2 < 9]
)
@pytest.mark.slow
def test_noise_free_peaks_are_recovered_wherever_omp_recovers_them(bump):
    rng, dictionary = np.random.default_rng(2), np.float64(bump(PLACES[:, None] - PLACES))
    codes = np.zeros((40, 256))
    places = 64 * np.arange(4) + rng.integers(20, 44, (40, 4))
    np.put_along_axis(codes, places, rng.uniform(1, 5, (40, 4)), axis=1)
    arguments = np.float32(dictionary), np.float32(codes @ dictionary.T), 6
    easy = np.abs(itl.omp(*arguments).coef - codes).max(axis=1) < 1e-3
    assert easy.sum() >= 10
    assert_allclose(itl.robust_omp(*arguments).coef[easy], codes[easy], atol=1e-3)


@pytest.mark.slow
def test_words_are_not_outliers():
    job = everyday.word_job(seed=1)
    plain, robust = (
        accuracy(job, s(job.dictionary, job.signals, 10)) for s in (itl.omp, itl.robust_omp)
    )
    assert robust >= plain - 0.02 > 0.9


@pytest.mark.slow
def test_a_short_clean_signal_is_not_fitted_through_its_luckiest_half():
    rng = np.random.default_rng(0)
    dictionary, truth = rng.normal(size=(16, 6)), 3 * rng.normal(size=(300, 6))
    signals = truth @ dictionary.T + 0.3 * rng.normal(size=(300, 16))
    best = np.linalg.lstsq(dictionary, signals.T)[0].T
    ours = itl.robust_omp(dictionary, signals, 6).coef
    assert np.linalg.norm(ours - truth) < 1.06 * np.linalg.norm(best - truth)


@pytest.mark.slow
def test_a_majority_of_outliers_is_rejected_where_the_entries_are_many():
    rng = np.random.default_rng(3)
    dictionary, truth = np.float32(rng.random((3000, 30))), np.arange(10)
    signals = 0.5 * dictionary.T[truth] + rng.normal(0, 0.005, (10, 3000))
    signals = np.where(rng.random(signals.shape) < 0.75, rng.random(signals.shape), signals)
    coef = itl.robust_omp(dictionary, np.float32(signals), 3).coef
    assert_allclose(coef, 0.5 * np.eye(30)[truth], atol=0.01)


@pytest.mark.parametrize("offset", [0, 300])
def test_outliers_far_below_the_signal_are_still_rejected(offset):
    dictionary = np.float32(np.c_[np.ones(64), DICTIONARY[:, 1:]])
    clean = np.float32(offset + 100 * dictionary[:, 3:8].T)
    signals = clean + np.float32(0.2 * (np.arange(64) % 8 == 0))
    fit = signals - solve("robust_omp", signals, dictionary).residual
    assert np.abs(fit - clean).mean() < 0.003


def filled(scale=1.0):
    signals = np.tile(np.float32(scale * (2 * DICTIONARY[:, 3] - DICTIONARY[:, 9])), (5, 1))
    signals[:, ::10] = np.float32([1e12, 1e20, 9.96921e36, LARGEST, -LARGEST])[:, None]
    return signals


@each_solver(among=ROBUST_SOLVERS - KERNEL_SOLVERS)
@pytest.mark.parametrize("scale", [1e-9, 1, 1e5])
def test_fill_values_do_not_move_the_fit(name, scale):
    solution = solve(name, filled(scale))
    assert_allclose(solution.coef / scale, [2 * np.eye(80)[3] - np.eye(80)[9]] * 5, atol=1e-3)
    assert np.max(solution.weights[:, ::10]) < 1e-20
    assert np.isfinite(solution.residual).all()


@pytest.mark.parametrize("fill", [9.96921e36, -LARGEST])
@pytest.mark.slow
def test_nor_a_line_through_the_other_entries(fill):
    """Subtracting the error from such an entry leaves its rounding error, and not the fit."""
    x = np.linspace(0, 1, 100)
    y, good = 3 - x + np.random.default_rng(0).normal(0, 0.01, 100), np.arange(100) % 9 > 0
    coef = itl.robust_omp(np.float32(np.c_[x, x**0]), np.float32(np.where(good, y, fill)), 2).coef
    assert_allclose(coef, np.polyfit(x[good], y[good], 1), atol=2e-3)


@pytest.mark.slow
def test_fill_values_leave_the_derivative_of_the_other_entries():
    def slope(signals):
        return jax.grad(lambda y: itl.robust_omp(DICTIONARY, y, 10).coef[:, 3].sum())(signals)

    good = np.arange(64) % 10 > 0
    expected = np.zeros(64)
    expected[good] = np.linalg.pinv(DICTIONARY[good][:, [3, 9]])[0]
    assert_allclose(slope(filled()), [expected] * 5, atol=0.02)


@each_solver(among=KERNEL_SOLVERS)
def test_fill_values_give_the_other_robust_solvers_a_status(name):
    signals = filled()
    signals[0] = SIGNALS[0]
    assert_array_equal(solve(name, signals).status == itl.Status.INVALID_INPUT, [0, 1, 1, 1, 1])


@pytest.mark.parametrize("length", [100, 700])
def test_the_blur_of_a_series_is_a_gaussian_mean(length):
    values = np.random.default_rng(4).random(length, np.float32)
    sums, counts = (gaussian_filter1d(x, 2, mode="constant") for x in (values, np.ones(length)))
    assert_allclose(trust._blur((length,), values), sums / counts, rtol=1e-3)
