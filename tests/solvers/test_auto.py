"""`tol="auto"` keeps the atoms that beat the noise."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import itl_jax as itl
from tests.cases import DICTIONARY, MASKS, SOLVERS, SPARSITY, M, N, each_solver, solve

STEPWISE = {"omp", "ols", "cmp", "kns_omp", "inok_omp", "robust_omp", "custom_omp"}
RNG = np.random.default_rng(0)
CODES = np.float32([np.isin(np.arange(N), [5, 17, 40][:count]) for count in (3, 2, 1, 0, 0)])
NOISY = np.float32(CODES @ DICTIONARY.T + RNG.normal(0, 0.01, (5, M)) * [[1], [1], [1], [1], [0]])


@each_solver(among=STEPWISE)
def test_it_finds_the_count_and_refits_on_those_atoms(name):
    solution = solve(name, NOISY, tol="auto", mask=MASKS)
    assert_array_equal(solution.coef != 0, CODES != 0)
    assert_array_equal(solution.status, itl.Status.TOLERANCE_REACHED)
    assert_allclose(solution.coef, CODES, atol=0.06)
    final = np.linalg.norm(solution.residual, axis=1)
    assert_allclose(solution.residual_norms[:, -1], final, rtol=1e-4)


@each_solver(among=set(SOLVERS) - STEPWISE - {"lomp"})
def test_the_other_solvers_refuse_it(name):
    with pytest.raises(ValueError, match="one by one"):
        solve(name, NOISY, tol="auto")


def test_another_word_is_refused():
    with pytest.raises(TypeError, match='`tol` must be a number or "auto"'):
        itl.omp(DICTIONARY, NOISY, SPARSITY, tol="bic")


def test_omp_stops_at_the_least_extended_bic_of_its_path():
    codes = RNG.normal(size=(100, N)) * (RNG.random((100, N)) < 0.06)
    signals = np.float32(codes @ DICTIONARY.T + RNG.normal(0, 0.05, (100, M)))
    norms = np.float64(itl.omp(DICTIONARY, signals, SPARSITY).residual_norms)
    gains = (M - 1 - np.arange(SPARSITY)) * 2 * np.log(norms[:, :-1] / norms[:, 1:])
    criterion = np.cumsum(np.c_[np.zeros(100), np.log(M * N**2) - gains], axis=1)
    solution = itl.encode(itl.omp, DICTIONARY, signals, SPARSITY, tol="auto")
    assert_array_equal(solution.n_selected, criterion.argmin(axis=1))
    assert len(set(solution.n_selected)) > 3


@pytest.mark.slow
def test_robust_omp_finds_the_count_among_outliers():
    keys = jax.random.split(jax.random.key(5), 3)
    problem = itl.datasets.sparse_problem(keys[0], 40)
    signals = itl.datasets.add_noise(keys[1], problem.signals, "gaussian")
    signals, _ = itl.datasets.add_outliers(keys[2], signals, 20, 100.0)
    counts = itl.robust_omp(problem.dictionary, signals, 40, tol="auto").n_selected
    assert np.mean(counts == 10) >= 0.9


@pytest.mark.parametrize("share", [0.1, 0.25])
@pytest.mark.slow
def test_spare_atoms_of_a_large_dictionary_are_not_spent_on_outliers(share):
    rng = np.random.default_rng(3)
    dictionary, codes = np.float32(rng.normal(size=(100, 1000))), np.zeros((30, 1000))
    codes[:, :5] = [3, -3, 2.5, 2, -2]
    codes = rng.permuted(codes, axis=1)
    errors = rng.normal(0, 0.5, (30, 100)) + 40 * (rng.random((30, 100)) < share)
    solution = itl.robust_omp(dictionary, np.float32(codes @ dictionary.T + errors), 20, tol="auto")
    assert np.mean(np.all((solution.coef != 0) == (codes != 0), axis=1)) >= 0.9


@each_solver(among=("omp", "robust_omp"))
def test_zero_atoms_do_not_raise_the_bar(name):
    rng = np.random.default_rng(0)
    atoms = np.float32(rng.normal(size=(30, 4)))
    signals = np.float32(rng.normal(0, 0.6, (50, 4)) @ atoms.T + rng.normal(size=(50, 30)))
    wide = np.pad(atoms, ((0, 0), (0, 60)))
    plain, padded = (getattr(itl, name)(x, signals, 4, tol="auto") for x in (atoms, wide))
    assert_array_equal(padded.support, plain.support)


@each_solver(among=("omp", "robust_omp"))
@pytest.mark.slow
def test_a_group_gets_the_true_count(name):
    rng = np.random.default_rng(0)
    signals = rng.uniform(1, 2, (32, 4, 4)) @ DICTIONARY[:, :4].T
    signals = np.float32(signals + 0.01 * rng.standard_t(3, signals.shape))
    assert np.mean(solve(name, signals, joint=True, tol="auto").n_selected == 4) > 0.9
