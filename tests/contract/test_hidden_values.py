"""Values that are hidden, or too large to hold, never give a wrong code in silence."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import itl_jax as itl
from tests.cases import (
    DICTIONARY,
    MASKS,
    SIGNAL,
    SIGNALS,
    SPARSITY,
    N,
    assert_invalid,
    each_solver,
    get_solver,
    solve,
    to_numpy,
)

SEEN = MASKS[0]
# All rows hide what the first does.
SHARED = MASKS & SEEN


def with_junk(value, atoms=slice(None)):
    dictionary = DICTIONARY.copy()
    dictionary[~SEEN, atoms] = value
    return dictionary


@each_solver()
@pytest.mark.parametrize("value", [-9999, 1e20, 3e38])
def test_what_the_dictionary_holds_under_the_mask_has_no_influence(name, value):
    solver = get_solver(name)
    expected = to_numpy(solver(DICTIONARY, SIGNALS, SPARSITY, mask=SHARED))
    for junk in (with_junk(value), with_junk(value, slice(0, N, 3))):
        assert_array_equal(solver(junk, SIGNALS, SPARSITY, mask=SHARED).coef, expected.coef)


@each_solver(among=("omp", "ols", "inok_omp", "gomp", "cosamp", "htp", "mmp", "astar_omp"))
def test_nor_if_another_row_observes_it_or_else_there_is_a_status(name):
    masks = np.vstack([SHARED[:-1], np.ones_like(SEEN)])
    expected = solve(name, SIGNALS, mask=masks)[:-1].coef
    assert_allclose(solve(name, SIGNALS, with_junk(1e8), mask=masks)[:-1].coef, expected, atol=2e-3)
    assert_invalid(solve(name, SIGNALS, with_junk(1e20), mask=masks)[:-1])


@pytest.mark.slow
def test_nor_on_weights_derivatives_paths_and_classes():
    def results(dictionary):
        def solved(dictionary, signal):
            return itl.omp(dictionary, signal, 3, weights=np.float32(SEEN))

        solution = solved(dictionary, SIGNAL)
        return (
            *jax.grad(lambda *x: solved(*x).values.sum(), (0, 1))(dictionary, SIGNAL),
            itl.coefficient_path(dictionary, SIGNAL, solution),
            itl.class_residuals(dictionary, np.arange(N) % 3, SIGNAL, solution, 3),
        )

    for ours, expected in zip(results(with_junk(1e20)), results(DICTIONARY), strict=True):
        assert_allclose(ours, expected, atol=1e-4)


def doubles(fill):
    signals = np.float64(SIGNALS)
    signals[:-1, :3] = fill * np.array([1, -1, 1])
    return signals


@each_solver(among=("robust_omp", "robust_htp"))
def test_a_double_beyond_float32_is_an_outlier(name):
    signals = doubles(1e300)
    signals[0] = 1e300 * np.sign(DICTIONARY[:, 0], dtype=float)
    solution = solve(name, signals)
    assert_invalid(solution[0])
    assert_array_equal(solution.weights[1:-1, :3], 0)
    assert_array_equal(solution.support[1:, 0] >= 0, True)
    assert_allclose(solution.coef[1:], solve(name, SIGNALS).coef[1:], atol=0.1)


@each_solver(among=("omp", "inok_omp"))
def test_and_gives_other_solvers_a_status_unless_it_is_masked(name):
    solver, signals = get_solver(name), doubles(1e300)
    for solution in (solve(name, signals), itl.encode(solver, DICTIONARY, signals, SPARSITY)):
        assert_invalid(solution[:-1])
        assert_allclose(solution.coef[-1], solve(name, SIGNALS).coef[-1], atol=1e-3)
    mask = np.abs(signals) < 1e9
    assert_array_equal(solve(name, signals, mask=mask).coef, solve(name, SIGNALS, mask=mask).coef)
