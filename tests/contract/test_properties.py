"""The contract on seeded random shapes, scales, masks and dtypes, and on close atoms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import itl_jax as itl
from itl_jax import Status
from tests.cases import EXEMPTIONS, ROBUST_SOLVERS, SOLVERS, assert_finite, each_solver, row, solve

DTYPES = (np.float32, np.float64, np.int16, jnp.bfloat16)


def random_problem(rng, m, n_atoms):
    dtype = DTYPES[rng.integers(len(DTYPES))]
    scales = [100, 100] if dtype is np.int16 else 10.0 ** rng.uniform(-12, 12, 2)
    dictionary = rng.normal(size=(m, n_atoms)) * 10 ** rng.uniform(-1, 1, n_atoms)
    dictionary[:, rng.integers(n_atoms)] = dictionary[:, 0] * rng.integers(2)
    signals = np.clip(rng.standard_t(2, (4, m)), -300, 300)
    mask = rng.random((4, m)) < rng.choice([0.3, 0.9, 1.0], (4, 1))
    return (scales[0] * dictionary).astype(dtype), (scales[1] * signals).astype(dtype), mask


@each_solver()
def test_the_contract_holds_on_random_problems(name):
    rng = np.random.default_rng([0, SOLVERS.index(name)])
    m, n_atoms = rng.integers(1, 40, 2)
    sparsity = rng.integers(1, n_atoms + 1)
    for _ in range(12):
        dictionary, signals, mask = random_problem(rng, m, n_atoms)
        solution = solve(name, signals, dictionary, sparsity, mask=mask)
        assert_finite(solution)
        assert (solution.status != Status.INVALID_INPUT).all()
        assert_array_equal(
            solution.support >= 0, np.arange(sparsity) < solution.n_selected[:, None]
        )
        assert (solution.n_selected <= mask.sum(axis=1)).all()
        assert 0 <= solution.weights.min() <= solution.weights.max() <= 1
        assert not solution.weights[~mask].any()
        for index, signal in enumerate(signals.astype(float) * mask):
            one = row(solution, index)
            support = one.support[: one.n_selected]
            assert len(set(support)) == len(support)
            atoms = dictionary.astype(float)[:, support] * mask[index, :, None]
            values = one.values[: one.n_selected]
            rounding = 2e-5 * (np.linalg.norm(signal) + np.linalg.norm(atoms * values))
            assert_allclose(one.residual, signal - atoms @ values, rtol=0, atol=rounding)
            if name not in ROBUST_SOLVERS:
                best = signal - atoms @ np.linalg.lstsq(atoms, signal)[0]
                # Conjugate gradients stop short of the rounding error.
                slack = 10 if name in EXEMPTIONS["only_products"] else 1
                assert_allclose(one.residual, best, rtol=0, atol=slack * rounding)


LINE = np.float32([np.ones(20), 10_000 + np.arange(20)]).T


@each_solver()
@pytest.mark.parametrize("intercept", [-20_000, -19_000])
def test_a_line_far_from_the_origin(name, intercept):
    solution = solve(name, LINE @ [intercept, 2], LINE, 2)
    assert_allclose(solution.coef, [intercept, 2], rtol=2e-3)


@pytest.mark.slow
def test_its_derivative_does_not_square_the_condition_number():
    jacobian = jax.jacobian(lambda y: itl.omp(LINE, y, 2).coef)(LINE @ np.float32([-20_000, 2]))
    expected = np.linalg.pinv(LINE.astype(float))
    assert_allclose(
        jacobian / abs(expected).max(1)[:, None],
        expected / abs(expected).max(1)[:, None],
        atol=5e-3,
    )


@each_solver(unless=["learned", "only_products"])
def test_a_mixture_of_close_atoms_is_not_taken_for_a_new_one(name):
    dictionary = np.c_[LINE, np.arange(20) - 9.5]
    solution = solve(name, np.random.default_rng(0).normal(size=(5, 20)), dictionary, 3)
    assert (solution.n_selected <= 2).all()
