"""Batching and JAX's transformations never change a solver's answer."""

import os
from functools import partial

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

OPTIMISED = {"xla_backend_optimization_level": 3}
if "fusion_emitters" in os.environ["XLA_FLAGS"]:
    OPTIMISED["xla_cpu_use_fusion_emitters"] = True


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


@each_solver(lassos=True)
def test_the_optimised_program_under_jit_and_vmap_over_all_that_belongs_to_a_row(name):
    """The other tests switch XLA's optimiser off, and most of them take the padded program."""
    solver = get_solver(name)
    sweep = real_options(
        name, tol=[0, 0.1, 0.4, 0, 0.2], p=[1.5, 1.7, 2, 1.7, 2], sigma_scale=[2, 1, 1.5, 1, 1]
    )
    sweep |= {"penalty": [0.01, 0.1, 0, 0.3, 0.02]} if takes(name, "penalty") else {}
    sweep = {keyword: np.float32(values) for keyword, values in sweep.items()}

    @partial(jax.jit, compiler_options=OPTIMISED)
    @partial(jax.vmap, in_axes=(None, 0, 0, 0))
    def code(dictionary, signal, mask, options):
        return solver(dictionary, signal, SPARSITY, mask=mask, **options)

    singles = [
        row(solve(name, MIXED_SIGNALS, mask=MASKS, **{k: v[i] for k, v in sweep.items()}), i)
        for i in range(BATCH)
    ]
    assert_rows(code(DICTIONARY, MIXED_SIGNALS, MASKS, sweep), singles)

    # What cannot raise inside jit becomes a status.
    assert_invalid(code(DICTIONARY, SIGNALS * np.nan, MASKS, sweep))
    assert_invalid(code(DICTIONARY * np.nan, SIGNALS, MASKS, sweep))
    for keyword in sweep:
        bad = np.resize(np.float32([-1, np.nan]), BATCH)
        assert_invalid(code(DICTIONARY, SIGNALS, MASKS, sweep | {keyword: bad}))


@each_solver(among=("omp", "inok_omp"))
def test_vmap_over_masks_or_parameters_alone(name):
    solver = partial(get_solver(name), DICTIONARY, SIGNAL, SPARSITY)
    batch = jax.jit(jax.vmap(lambda mask: solver(mask=mask)))(MASKS)
    assert_rows(batch, list(solve(name, np.tile(SIGNAL, (BATCH, 1)), mask=MASKS)))
    tols = np.float32([0, 0.1, 0.4])
    assert_rows(jax.jit(jax.vmap(lambda tol: solver(tol=tol)))(tols), [solver(tol=x) for x in tols])


@each_solver(lassos=True)
def test_vmap_over_dictionaries(name):
    solver = get_solver(name)
    dictionaries = np.stack([DICTIONARY, DICTIONARY + 0.02 * unit_atoms(4), -2 * DICTIONARY])
    batch = jax.jit(jax.vmap(lambda a: solver(a, SIGNAL, SPARSITY)))(dictionaries)
    assert_rows(batch, [solver(dictionary, SIGNAL, SPARSITY) for dictionary in dictionaries])


@each_solver(among=("omp",))
def test_scan(name):
    solver = get_solver(name)
    _, batch = jax.lax.scan(lambda a, b: (a, solver(a, b, SPARSITY)), DICTIONARY, MIXED_SIGNALS)
    assert_rows(to_numpy(batch), [solve(name, signal) for signal in MIXED_SIGNALS])


@each_solver(lassos=True)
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
