"""Batching and JAX's transformations never change a solver's answer."""

import jax
import numpy as np
import pytest

from tests.cases import (
    BATCH,
    DICTIONARY,
    MASKS,
    MIXED_SIGNALS,
    SIGNAL,
    SIGNALS,
    SPARSITY,
    assert_invalid,
    assert_same,
    each_solver,
    get_solver,
    row,
    solve,
    takes,
    to_numpy,
    unit_atoms,
)


def real_options(name, *, tol, p, sigma_scale):
    options = {"tol": tol, "p": p, "sigma_scale": sigma_scale}
    return {keyword: value for keyword, value in options.items() if takes(name, keyword)}


def assert_rows(batch, singles):
    assert batch.status.shape == (len(singles),)
    for index, single in enumerate(singles):
        assert_same(row(batch, index), single)


@each_solver()
@pytest.mark.parametrize("tol", [0.0, 0.2])
def test_a_batch_equals_its_rows(name, tol):
    singles = [solve(name, signal, tol=tol) for signal in MIXED_SIGNALS]
    assert_rows(solve(name, MIXED_SIGNALS, tol=tol), singles)


@each_solver()
def test_jit_with_traced_data_and_parameters(name):
    solver = get_solver(name)
    jitted = jax.jit(lambda a, b, options: solver(a, b, SPARSITY, **options))
    options = real_options(name, tol=0.1, p=1.5, sigma_scale=1.5)
    assert_same(jitted(DICTIONARY, SIGNAL, options), solve(name, **options))

    # What cannot raise inside jit becomes a status.
    assert_invalid(jitted(DICTIONARY, SIGNAL * np.nan, options))
    assert_invalid(jitted(DICTIONARY * np.nan, SIGNAL, options))
    for keyword in options:
        for bad in (-1.0, float("nan")):
            assert_invalid(jitted(DICTIONARY, SIGNAL, options | {keyword: bad}))


@each_solver()
def test_vmap_over_signals(name):
    solver = get_solver(name)
    batch = jax.jit(jax.vmap(lambda b: solver(DICTIONARY, b, SPARSITY)))(MIXED_SIGNALS)
    assert_rows(batch, [solve(name, signal) for signal in MIXED_SIGNALS])


@each_solver()
def test_vmap_over_masks(name):
    solver = get_solver(name)
    batch = jax.jit(jax.vmap(lambda mask: solver(DICTIONARY, SIGNAL, SPARSITY, mask=mask)))(MASKS)
    expected = solve(name, np.tile(SIGNAL, (BATCH, 1)), mask=MASKS)
    assert_rows(batch, [row(expected, index) for index in range(BATCH)])


@each_solver()
def test_vmap_over_parameters(name):
    solver = get_solver(name)
    sweep = real_options(name, tol=[0.0, 0.1, 0.4], p=[1.5, 1.7, 2.0], sigma_scale=[2.0, 1.0, 1.5])
    batch = jax.jit(jax.vmap(lambda options: solver(DICTIONARY, SIGNAL, SPARSITY, **options)))(
        {keyword: np.float32(values) for keyword, values in sweep.items()}
    )
    singles = [solve(name, **{key: values[i] for key, values in sweep.items()}) for i in range(3)]
    assert_rows(batch, singles)


@each_solver()
def test_vmap_over_dictionaries(name):
    solver = get_solver(name)
    dictionaries = np.stack([DICTIONARY, DICTIONARY + 0.02 * unit_atoms(4), -2 * DICTIONARY])
    batch = jax.jit(jax.vmap(lambda a: solver(a, SIGNAL, SPARSITY)))(dictionaries)
    assert_rows(batch, [solver(dictionary, SIGNAL, SPARSITY) for dictionary in dictionaries])


@each_solver()
def test_scan(name):
    solver = get_solver(name)
    _, batch = jax.lax.scan(lambda a, b: (a, solver(a, b, SPARSITY)), DICTIONARY, MIXED_SIGNALS)
    assert_rows(to_numpy(batch), [solve(name, signal) for signal in MIXED_SIGNALS])


@each_solver()
def test_changing_real_numbers_does_not_recompile(name, caplog):
    def run(signal, number):
        options = real_options(name, tol=number(0.1), p=number(1.5), sigma_scale=number(2.5))
        if takes(name, "reweight_tol"):
            options["reweight_tol"] = number(1e-3)
        solve(name, signal, **options)
        if takes(name, "sigma"):
            solve(name, signal, sigma=number(1.5))

    def compilations():
        return [message for message in caplog.messages if message.startswith("Compiling")]

    # Converting a new kind of number may compile a cast, so each kind is seen once beforehand.
    for kind in (float, np.float32, np.float64, int):
        jax.numpy.asarray(kind(1), np.float32)
    run(SIGNAL, float)
    with jax.log_compiles():
        for number in (lambda x: 1.1 * x, np.float32, np.float64, lambda x: int(x) + 1):
            run(SIGNALS[1], number)
        assert compilations() == []
        jax.jit(lambda x: x + 1)(0.0)
        assert compilations(), "the log no longer shows compilations"
