"""`ols(refine=True)` grows a support and prunes it."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import itl_jax as itl
from experiments.harness.kinds import kind_job, mean_decibels
from tests.cases import (
    COMPLEX_DICTIONARY,
    DICTIONARY,
    MASKS,
    MIXED_SIGNALS,
    SPARSITY,
    M,
    assert_invalid,
    noisy_signals,
    row,
    solve,
)

pytestmark = pytest.mark.xdist_group("refine")
PEAKS = np.float32(np.exp(-(((np.arange(M)[:, None] - np.linspace(0, M, 80)) / 2.5) ** 2)))


def square_error(dictionary, signals, support):
    atoms = dictionary[:, support].astype(complex)
    return np.sum(np.abs(signals.T - atoms @ np.linalg.lstsq(atoms, signals.T)[0]) ** 2)


def by_brute_force(dictionary, signals, sparsity):
    """Tries every atom at each step of growing, and every one at each step of pruning."""

    def error(support):
        return square_error(dictionary, signals, support)

    def grown(support, size):
        while len(support) < size:
            others = (i for i in range(dictionary.shape[1]) if i not in support)
            support = min(([*support, i] for i in others), key=error)
        return support

    best = grown([], sparsity)
    for _ in range(3):
        support = grown(best, 2 * sparsity)
        while len(support) > sparsity:
            support = min(([i for i in support if i != j] for j in support), key=error)
        best = min(best, support, key=error)
    return sorted(best)


@pytest.mark.parametrize("kind", ["real", "complex", "joint"])
def test_it_finds_the_supports_of_brute_force(kind):
    dictionary = PEAKS + (0.1 * COMPLEX_DICTIONARY if kind == "complex" else 0.1 * DICTIONARY)
    rng = np.random.default_rng(0)
    codes = np.zeros((6, 2, 80))
    for group in codes:
        group[:, rng.integers(20, 40) + np.array([0, 3, 6])] = rng.uniform(1, 2, (2, 3))
    groups = (codes @ dictionary.T + rng.normal(0, 0.01, (6, 2, M))).astype(dictionary.dtype)
    groups = groups if kind == "joint" else groups[:, :1]
    found, plain = (
        np.sort(solve("ols", groups, dictionary, 3, joint=True, refine=refine).support[:, 0])
        for refine in (True, False)
    )
    assert_array_equal(found, [by_brute_force(dictionary, group, 3) for group in groups])
    assert (found != plain).any()


@pytest.mark.slow
def test_it_gains_much_on_similar_atoms_and_never_loses():
    job = kind_job("B-splines", "none", 40, seed=1)
    plain, refined = (solve("ols", job.signals, job.dictionary, 8, refine=r) for r in (False, True))
    assert mean_decibels(job, refined.coef) > mean_decibels(job, plain.coef) + 10
    assert (refined.residual_norms[:, -1] <= 1.0001 * plain.residual_norms[:, -1]).all()


@pytest.mark.parametrize(("noise", "tol"), [(0, 0.0), (0.002, 0.03), (0.002, "auto")])
@pytest.mark.slow
def test_a_stop_drops_the_atom_that_greedy_selection_took_by_mistake(noise, tol):
    dictionary, clean = DICTIONARY.copy(), DICTIONARY[:, 30] + DICTIONARY[:, 34]
    dictionary[:, 32] = clean + 0.9 * DICTIONARY[:, 32]
    signal = clean + np.random.default_rng(1).normal(0, noise, M)
    assert solve("ols", signal, dictionary, 6, tol=tol).support[0] == 32
    solution = solve("ols", signal, dictionary, 6, tol=tol, refine=True)
    assert_array_equal(np.flatnonzero(solution.coef), [30, 34])
    assert solution.status == itl.Status.TOLERANCE_REACHED


@pytest.mark.slow
def test_positive_codes_stay_positive_and_get_better():
    rng = np.random.default_rng(2)
    signals = np.float32((rng.random((30, 80)) < 0.06) @ PEAKS.T + rng.normal(0, 0.01, (30, M)))
    plain, refined = (
        solve("ols", signals, PEAKS, 5, positive=True, refine=r) for r in (False, True)
    )
    assert_array_equal(refined.values > 0, refined.support >= 0)
    ratios = refined.residual_norms[:, -1] / plain.residual_norms[:, -1]
    assert ratios.max() < 1.001
    assert ratios.min() < 0.5


@pytest.mark.slow
def test_a_mask_deletes_entries_and_a_bad_row_stays_alone():
    signals = np.where(MASKS[0], MIXED_SIGNALS, np.nan)
    signals[4] = np.nan
    masked = solve("ols", signals, mask=MASKS[0], refine=True)
    deleted = solve("ols", MIXED_SIGNALS[:4, MASKS[0]], DICTIONARY[MASKS[0]], refine=True)
    assert_array_equal(masked.support[:4], deleted.support)
    assert_allclose(masked.values[:4], deleted.values, rtol=1e-3, atol=1e-5)
    assert_array_equal(masked.n_selected, [SPARSITY, 3, 0, SPARSITY, 0])
    assert_invalid(row(masked, 4))


@pytest.mark.slow
def test_it_has_the_derivative_of_least_squares_and_runs_in_encode():
    signals = noisy_signals(DICTIONARY, 8)
    coded = itl.encode(itl.ols, DICTIONARY, signals, 4, refine=True)
    slope = jax.jacobian(lambda b: itl.ols(DICTIONARY, b, 4, refine=True).values)(signals[0])
    assert_allclose(slope, np.linalg.pinv(DICTIONARY[:, coded.support[0]]), atol=1e-5)


def test_refine_must_be_a_flag():
    with pytest.raises(TypeError, match="`refine` must be True or False"):
        itl.ols(DICTIONARY, MIXED_SIGNALS, 3, refine=3)
