"""Solvers give an operator the answer of its matrix, and derivatives reach its arrays."""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import itl_jax as itl
from itl_jax import operators
from tests.cases import assert_invalid, each_solver, row

LENGTH, SPARSITY = 96, 4
KERNELS = np.float32(np.random.default_rng(0).normal(size=(2, 9)))
MASKS = np.random.default_rng(1).random((3, LENGTH)) > 0.1
TAKERS = {"omp", "ols", "inok_omp", "robust_omp", "htp", "robust_htp"}


@pytest.fixture(autouse=True)
def never_dense(monkeypatch):
    """Solvers would turn operators as small as these into matrices."""
    monkeypatch.setattr(operators.operator, "MOST_DENSE", 0)


def signals_of(operator, seed=2, joint=False):
    """Three signals with a little noise and one outlier."""
    rng, (m, n_atoms) = np.random.default_rng(seed), operator.shape
    codes = np.zeros((3, n_atoms))
    codes[:, :SPARSITY] = [3, -2.5, 2, 1.5]
    codes = rng.permuted(codes, axis=1)
    codes = codes[0] * np.c_[[1, -0.7, 1.4]] if joint else codes
    signals = codes @ np.asarray(operator.to_dense()).T
    signals += 0.01 * rng.normal(size=(3, m))
    signals[:, 5] += 0.3
    return signals.astype(operator.dtype)


def assert_as_dense(solver, operator, **options):
    signals, matrix = signals_of(operator, joint="joint" in options), operator.to_dense()
    found, expected = (solver(a, signals, SPARSITY, **options) for a in (operator, matrix))
    assert_array_equal(found.status, itl.Status.SPARSITY_REACHED)
    assert_allclose(found.coef, expected.coef, atol=2e-3)
    assert_allclose(found.residual, expected.residual, atol=2e-3)
    fit = itl.reconstruct(operator, found)
    assert_allclose(fit, np.asarray(found.coef) @ np.asarray(matrix).T, atol=1e-4)


@each_solver(among=TAKERS)
def test_a_masked_convolution_gets_the_answer_of_its_matrix(name):
    assert_as_dense(getattr(itl, name), operators.convolution(KERNELS, LENGTH), mask=MASKS)


@each_solver(among=TAKERS)
@pytest.mark.slow
def test_so_does_a_complex_product_under_weights(name):
    keep = np.random.default_rng(3).random(128) < 0.6
    scan = operators.fourier(128, keep=keep) @ operators.wavelets(128, "db2", levels=2)
    assert_as_dense(getattr(itl, name), scan, weights=np.linspace(0.5, 2, keep.sum()))


@each_solver(among={"omp", "robust_omp"})
@pytest.mark.parametrize("keyword", ["positive", "joint"])
@pytest.mark.slow
def test_so_do_other_kinds_of_code(name, keyword):
    assert_as_dense(getattr(itl, name), operators.convolution(KERNELS, LENGTH), **{keyword: True})


@pytest.mark.slow
def test_so_do_encode_and_an_operator_of_lineax():
    operator = operators.convolution(KERNELS, LENGTH)
    signals = signals_of(operator)
    expected = itl.omp(operator.to_dense(), signals, SPARSITY).coef
    coded = itl.encode(itl.omp, operator, signals, SPARSITY, chunk_size=2)
    assert_allclose(coded.coef, expected, atol=1e-4)
    for theirs in (
        lineax.MatrixLinearOperator(operator.to_dense()),
        lineax.FunctionLinearOperator(operator.__matmul__, jnp.zeros(operator.shape[1])),
    ):
        assert_allclose(itl.omp(theirs, signals, SPARSITY).coef, expected, atol=1e-4)


@each_solver(among={"omp", "htp"})
@pytest.mark.slow
def test_vmap_takes_a_stack_of_operators_and_a_bad_one_spoils_no_other(name):
    solver, operator = getattr(itl, name), operators.convolution(KERNELS, LENGTH)
    signal = signals_of(operator)[0]
    kernels = np.stack([KERNELS, np.nan * KERNELS, 2 * KERNELS])
    stack = jax.vmap(lambda k: operators.convolution(k, LENGTH))(kernels)
    solution = jax.jit(jax.vmap(lambda a: solver(a, signal, SPARSITY)))(stack)
    expected = itl.omp(operator.to_dense(), signal, SPARSITY).coef
    assert_allclose(row(solution, 0).coef, expected, atol=1e-3)
    assert_allclose(row(solution, 2).coef, expected / 2, atol=1e-3)
    assert_invalid(row(solution, 1))


def test_a_traced_offset_is_invalid_input():
    def solve(offset):
        return itl.omp(operators.Operator(lambda x: x + offset, 4), jnp.ones(4), 1)

    assert_invalid(jax.jit(solve)(1.0))


@each_solver(among={"omp", "inok_omp", "htp", "robust_htp"})
def test_a_kernels_gradient_matches_central_differences(x64, name):
    kernels = np.float64(KERNELS)
    signals = signals_of(operators.convolution(kernels, LENGTH))
    tight = {"max_reweights": 3000, "reweight_tol": 1e-15} if name == "inok_omp" else {}

    @jax.jit
    @jax.value_and_grad
    def loss(kernels):
        operator = operators.convolution(kernels, LENGTH)
        solution = getattr(itl, name)(operator, signals, SPARSITY, mask=MASKS, **tight)
        return jnp.sum(solution.values**2) + jnp.sum(jnp.sin(solution.residual))

    step = 1e-6 * np.random.default_rng(4).normal(size=kernels.shape)
    expected = (loss(kernels + step)[0] - loss(kernels - step)[0]) / 2
    assert_allclose(np.vdot(loss(kernels)[1], step), expected, rtol=1e-4)


@pytest.mark.slow
def test_derivatives_reach_what_a_matvec_closes_over():
    signal = np.float32([0, 6, 0])

    def value(gains):
        return itl.omp(operators.Operator(lambda x: gains * x, 3), signal, 1).values[0]

    assert_allclose(jax.grad(value)(jnp.array([1.0, 2.0, 3.0])), [0, -6 / 2**2, 0], atol=1e-6)
