"""`real=True` gives complex data a real code."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import itl_jax as itl
from itl_jax import operators
from tests.cases import COMPLEX_DICTIONARY, MASKS, SPARSITY, each_solver, get_solver, noisy_signals

SIGNALS = noisy_signals(COMPLEX_DICTIONARY)


def stacked(x, axis):
    return np.concatenate([x.real, x.imag], axis)


@each_solver(among=("omp", "htp", "lasso"), lassos=True)
def test_the_answer_is_that_of_the_stacked_parts(name):
    solver, weights = get_solver(name), MASKS * np.linspace(1, 2, 64)
    found = solver(COMPLEX_DICTIONARY, SIGNALS, SPARSITY, weights=weights, real=True)
    parts = stacked(COMPLEX_DICTIONARY, 0), stacked(SIGNALS, 1)
    expected = solver(*parts, SPARSITY, weights=np.tile(weights, 2))
    assert found.coef.dtype == np.float32
    assert_allclose(found.coef, expected.coef, atol=1e-4)
    assert_array_equal(found.mask, MASKS)
    fit = np.asarray(itl.reconstruct(COMPLEX_DICTIONARY, found))
    assert_allclose(found.residual, (SIGNALS - fit) * MASKS, atol=1e-5)


@pytest.mark.slow
def test_a_positive_picture_comes_back_from_its_fourier_samples_with_a_derivative():
    rng = np.random.default_rng(0)
    scan = operators.fourier(4096, keep=rng.random(4096) < 0.1)
    picture = np.float32(rng.uniform(1, 2, 4096) * (rng.random(4096) < 0.01))

    def code(gain):
        return itl.lasso(scan, gain * (scan @ picture), penalty=1e-3, real=True, positive=True).coef

    found, change = jax.jvp(code, (np.complex64(1),), (np.complex64(1),))
    assert_allclose(found, picture, atol=0.03)
    assert_allclose(change, picture, atol=1e-3)
    coded = itl.encode(itl.omp, scan, np.array([scan @ picture]), 60, real=True)
    assert_allclose(coded.coef[0], picture, atol=1e-3)


@pytest.mark.parametrize("no", [False, np.False_])
def test_any_false_leaves_the_code_complex(no):
    np.testing.assert_allclose(itl.omp(np.eye(2), [3j, 2], 1, real=no).coef, [3j, 0], atol=1e-6)
