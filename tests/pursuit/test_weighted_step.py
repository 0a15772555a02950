"""Conjugate gradients stand in for equation 28 without changing the paper's answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import itl_jax as itl
from experiments.harness import reference
from itl_jax.pursuit.reweighting import weighted_step
from tests.cases import unit_atoms


@pytest.mark.parametrize("scale", [1e-20, 1.0, 1e10])
def test_a_full_solve_is_weighted_least_squares(scale):
    rng = np.random.default_rng(0)
    basis = np.pad(np.linalg.qr(rng.normal(size=(40, 6)))[0].T, ((0, 2), (0, 0)))
    gamma, error = scale * rng.exponential(size=40), rng.normal(size=40)
    expected = np.linalg.lstsq((basis * gamma**0.5).T, error * gamma**0.5)[0]
    arrays = map(np.float32, (basis, gamma, error))
    step, after = weighted_step(*arrays, 1e-6, np.True_)
    assert_allclose(step, expected, atol=1e-5)
    assert_allclose(after, error - expected @ basis, atol=1e-5)


@pytest.mark.parametrize("common", [0.0, 1.0], ids=["random", "coherent"])
@pytest.mark.parametrize("p", [1.0, 1.7])
@pytest.mark.slow
def test_five_entries_for_each_atom_give_the_references_fits(p, common):
    rng = np.random.default_rng(1)
    dictionary = unit_atoms(0, 100, 150) + np.float32(common) * unit_atoms(1, 100, 1)
    codes = rng.permuted(np.pad(rng.uniform(1, 2, (20, 20)), ((0, 0), (0, 130))), axis=1)
    signals = np.float32(codes @ dictionary.T + 0.03 * rng.standard_t(3, (20, 100)))
    same = 0
    for signal, coef in zip(
        signals, np.asarray(itl.inok_omp(dictionary, signals, 20, p=p).coef), strict=True
    ):
        support, values = reference.inok_omp(np.float64(dictionary), np.float64(signal), 20, p=p)
        same += np.linalg.norm(coef[support] - values) < 0.01 * np.linalg.norm(values)
    assert same >= 18
