"""What a GPU or TPU would run, executed on the CPU."""

from unittest import mock

import jax
import numpy as np
import pytest

import itl_jax as itl
from experiments.harness.accelerator import accelerator_path
from tests.cases import (
    DICTIONARY,
    MASKS,
    MIXED_SIGNALS,
    N,
    assert_same,
    each_solver,
    get_solver,
    noisy_signals,
    row,
    solve,
)

TWINS = np.tile(DICTIONARY[:, : N // 2], 2)


@each_solver(lassos=True)
def test_it_gives_the_cpus_answers_also_where_atoms_are_refused(name):
    def solutions():
        return [solve(name, MIXED_SIGNALS, atoms, mask=MASKS) for atoms in (DICTIONARY, TWINS)]

    expected = solutions()
    with accelerator_path():
        found = solutions()
    for index in range(len(MASKS)):
        assert_same(row(found[0], index), row(expected[0], index))
    size = np.linalg.norm(MIXED_SIGNALS, axis=1, keepdims=True)
    assert (np.abs(found[1].residual - expected[1].residual) <= 1e-3 * size).all()


@pytest.mark.slow
def test_a_long_support_by_gram_matrix_and_in_shard_map_gives_the_cpus_answers():
    signals = noisy_signals(DICTIONARY, 3000)
    expected = solve("omp", signals, sparsity=19, tol=0.02)
    with accelerator_path():
        found = itl.encode(itl.omp, DICTIONARY, signals, 19, tol=0.02)
    assert len(set(expected.n_selected)) > 3
    assert np.isclose(found.coef, expected.coef, atol=1e-5).all(axis=1).mean() > 0.999


@each_solver(among=("omp", "inok_omp", "robust_omp"))
@pytest.mark.parametrize("positive", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_large_batch_plans_no_more_than_half_of_the_memory(name, positive, monkeypatch):
    chip = mock.Mock(memory_stats=lambda: {"bytes_limit": 1 << 30})
    monkeypatch.setattr(jax, "local_devices", lambda: [chip])
    shapes = (jax.ShapeDtypeStruct(shape, "f") for shape in ((64, 4096), (50_000, 64)))
    solver = jax.jit(lambda *arrays: get_solver(name)(*arrays, 8, positive=positive))
    with accelerator_path():
        planned = solver.lower(*shapes).compile().memory_analysis().temp_size_in_bytes
    assert 32 << 20 < planned <= 512 << 20
