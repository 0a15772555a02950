"""JAX's debugging modes. Strict dtype and rank promotion are on in all tests."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import itl_jax as itl
from itl_jax.batching.device import CPU, device, tracing_for
from tests.cases import (
    DICTIONARY,
    MAIN_SOLVERS,
    MASKS,
    MIXED_SIGNALS,
    SIGNALS,
    SPARSITY,
    N,
    each_solver,
    get_solver,
    solve,
)
from tests.contract.test_sharding import FIRST, WHOLE, placed


@each_solver(lassos=True)
def test_a_transfer_guard_finds_nothing_once_the_inputs_are_on_the_device(name):
    solver = get_solver(name)
    dictionary, signals, mask, labels = jax.device_put((DICTIONARY, SIGNALS, MASKS, np.arange(N)))
    with jax.transfer_guard("disallow"):
        solution = solver(dictionary, signals, SPARSITY, mask=mask)
        coef, _ = solution.coef, itl.classify(dictionary, labels, signals, solution)
    assert_allclose(coef, solve(name, SIGNALS, mask=MASKS).coef)


@pytest.mark.parametrize("rows", [0, slice(None)], ids=["one signal", "a batch"])
@pytest.mark.parametrize(
    ("mode", "setting"), [(jax.transfer_guard, "disallow"), (jax.debug_nans, True)]
)
def test_neither_mode_objects_to_numpy_doubles_with_masked_nan(mode, setting, rows):
    signals, mask = np.where(MASKS, np.float64(SIGNALS), np.nan)[rows], MASKS[rows]
    with mode(setting):
        coefs = [
            itl.omp(np.float64(DICTIONARY), signals, SPARSITY, mask=mask).coef,
            itl.omp(DICTIONARY, np.ma.masked_invalid(signals), SPARSITY).coef,
            itl.omp(DICTIONARY, signals, SPARSITY, weights=np.float64(mask)).coef,
        ]
    assert_allclose(coefs, [solve("omp", SIGNALS, mask=MASKS).coef[rows]] * 3, atol=1e-5)


def test_nor_does_it_with_sharded_inputs():
    dictionary, signals, mask = placed((WHOLE, FIRST, FIRST))
    with jax.transfer_guard("disallow"):
        coef = itl.omp(dictionary, signals, 3, mask=mask).coef
    assert_allclose(coef, solve("omp", SIGNALS[:4], sparsity=3, mask=MASKS[:4]).coef, atol=1e-6)


@pytest.mark.slow
def test_nor_does_it_around_the_solvers():
    dictionary, signals, coef = jax.device_put((DICTIONARY, SIGNALS, np.ones((5, N), "f")))
    key, options = jax.random.key(0), {"sparsity": 3, "solver": itl.omp}

    def loss(params, signals):
        return itl.recovery_loss(params, dictionary, signals, coef, **options)

    with jax.transfer_guard("disallow"):
        results = [
            itl.encode(itl.omp, dictionary, signals, 3, tol=0.1).values,
            itl.holdout_loss({}, dictionary, signals, key, **options),
            itl.nok_loss(signals, 1.0, 1.7),
            itl.itl_correlation(dictionary, signals, sigma=1.0),
            itl.train_lomp(key, dictionary, signals, 3, steps=1)["encoder"],
            itl.tune(loss, {"tol": 0.1}, signals, steps=3)[1].loss,
            itl.restore(dictionary).restored,
        ]
    assert all(np.isfinite(result).all() for result in results)


@each_solver(among=MAIN_SOLVERS)
@pytest.mark.slow
def test_debug_nans_finds_nothing_without_jit(name):
    solver, signals = get_solver(name), MIXED_SIGNALS[:3]

    def loss(signals):
        solution = solver(DICTIONARY, signals, 2)
        residuals = itl.class_residuals(DICTIONARY, np.arange(N) % 2, signals, solution, 2)
        return solution.coef.sum() + solution.weights.sum() + residuals.sum()

    with jax.debug_nans(True), jax.disable_jit():
        value, gradient = jax.value_and_grad(loss)(signals)
    assert np.isfinite(value)
    assert np.isfinite(gradient).all()


def test_the_device_that_runs_a_call_chooses_the_path(monkeypatch):
    cpu = jax.devices("cpu")[0]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with jax.default_device(cpu):
        assert device() is CPU
    for place in (cpu, jax.device_put(SIGNALS, cpu)):
        with tracing_for(SIGNALS, place):
            assert device() is CPU
    with tracing_for(SIGNALS, jax.device_put(SIGNALS)):
        assert device().is_accelerator
