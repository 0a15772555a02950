"""Blocks, groups and the Gram matrix change no answer, and keep memory bounded."""

import dataclasses
import importlib
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import orthogonal_mp

import itl_jax as itl
from itl_jax.batching import device as control
from itl_jax.batching.primitives import best_index
from itl_jax.core import gram
from itl_jax.core.atoms import _FEW_SIGNALS, LARGE_DICTIONARY
from itl_jax.core.method import nothing_found
from tests.cases import (
    DICTIONARY,
    EXACT_SIGNAL,
    MIXED_SIGNALS,
    SIGNALS,
    SPARSITY,
    M,
    N,
    assert_invalid,
    assert_same,
    each_solver,
    get_solver,
    noisy_signals,
    row,
    solve,
    unit_atoms,
)

MANY = noisy_signals(DICTIONARY, 3001, seed=4)
NEARLY_PARALLEL = np.tile(DICTIONARY[:, :4], N // 4) + 3e-3 * unit_atoms(5)


def shapes_in(function, *arguments):
    text = jax.jit(function).lower(*arguments).as_text()
    return {tuple(map(int, dims.split("x"))) for dims in re.findall(r"tensor<([\dx]+)xf32", text)}


def test_the_gram_matrix_is_built_only_where_it_pays_and_fits():
    def builds_gram(n, n_atoms):
        arguments = [jax.ShapeDtypeStruct(shape, "f") for shape in ((M, n_atoms), (n, M))]
        return (n_atoms, n_atoms) in shapes_in(lambda a, b: itl.omp(a, b, SPARSITY), *arguments)

    assert builds_gram(len(MANY), N)
    assert not builds_gram(5, N)
    assert not builds_gram(10**6, 10**5)


@pytest.mark.parametrize("tol", [0.0, 1e-5, 0.03, 0.2])
@pytest.mark.parametrize(
    "dictionary",
    [DICTIONARY, np.tile(DICTIONARY[:, : N // 2], 2), np.tile(DICTIONARY[:, :4], N // 4)],
    ids=["random", "duplicates", "rank 4"],
)
@each_solver(among={"omp", "ols"})
def test_the_gram_path_equals_the_plain_one(name, dictionary, tol):
    almost_exact = EXACT_SIGNAL + 3e-5 * DICTIONARY[:, 0]
    special = np.vstack([MIXED_SIGNALS, almost_exact, np.nan * EXACT_SIGNAL, SIGNALS[2:]])
    batch = solve(name, np.vstack([special, MANY[len(special) :]]), dictionary, tol=tol)
    for index, signal in enumerate(special):
        single, ours = solve(name, signal, dictionary, tol=tol), row(batch, index)
        assert (ours.status, ours.n_selected) == (single.status, single.n_selected)
        size = np.nan_to_num(np.linalg.norm(signal))
        assert_allclose(ours.residual, single.residual, atol=1e-6 * size)
        assert_allclose(ours.residual_norms, single.residual_norms, atol=1e-6 * size)


def test_the_gram_path_equals_scikit_learn():
    expected = orthogonal_mp(np.float64(DICTIONARY), np.float64(MANY[:200].T), n_nonzero_coefs=10)
    assert_allclose(solve("omp", MANY).coef[:200], expected.T, atol=1e-5)


@each_solver(among={"omp", "ols"})
def test_it_survives_nearly_parallel_atoms(name):
    solution = solve(name, MANY, NEARLY_PARALLEL)
    for signal, support, residual in zip(
        MANY[:50], solution.support, solution.residual, strict=False
    ):
        atoms = np.float64(NEARLY_PARALLEL[:, support[support >= 0]])
        assert_allclose(residual, signal - atoms @ np.linalg.lstsq(atoms, signal)[0], atol=1e-3)


@each_solver(among={"astar_omp", "mmp"})
def test_a_tree_search_by_gram_matrix_equals_the_plain_one(name):
    # Rows that are fitted closely send their block back to the plain products.
    rough = SIGNALS + np.float32(0.05) * unit_atoms(6, M, len(SIGNALS)).T
    filler = MANY[:200] + np.float32(0.05) * unit_atoms(7, M, 200).T
    signals = np.vstack([rough, filler, filler, MIXED_SIGNALS])
    assert (N, N) in shapes_in(lambda a, b: get_solver(name)(a, b, SPARSITY), DICTIONARY, signals)
    batch = solve(name, signals)
    for start, expected in ((0, solve(name, rough)), (-5, solve(name, MIXED_SIGNALS))):
        for index in range(5):
            assert_allclose(batch.coef[start + index], expected.coef[index], rtol=1e-4, atol=1e-5)


@each_solver(among={"omp", "mmp"})
def test_the_gram_path_runs_inside_shard_map(name):
    signals = MANY if name == "omp" else MANY[:410]
    coded = itl.encode(get_solver(name), DICTIONARY, signals, SPARSITY, devices=jax.devices()[:1])
    assert_allclose(coded.coef, solve(name, signals).coef, atol=1e-6)


def test_the_symmetric_product_is_the_whole_gram_matrix():
    assert_allclose(gram._symmetric_product(DICTIONARY.T), DICTIONARY.T @ DICTIONARY, atol=1e-6)


@each_solver(among={"omp", "inok_omp", "robust_omp"})
def test_blocks_under_nested_vmap_equal_single_rows(name, monkeypatch):
    small = control.CPU._replace(block_bytes=1, least_block_rows=4, group_bytes=1)
    monkeypatch.setattr(control, "CPU", small)
    signals = np.stack([MIXED_SIGNALS, SIGNALS, -SIGNALS])
    nested = jax.vmap(jax.vmap(lambda b: get_solver(name)(DICTIONARY, b, SPARSITY - 1)))(signals)
    for index in np.ndindex(signals.shape[:2]):
        assert_same(row(nested, index), solve(name, signals[index], sparsity=SPARSITY - 1))


@pytest.mark.parametrize("order", [1, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_derivatives_across_blocks_are_those_of_least_squares(order, monkeypatch):
    monkeypatch.setattr(control, "CPU", control.CPU._replace(block_bytes=1, least_block_rows=5))
    signals = MANY[:13]
    support = itl.omp(DICTIONARY, signals, 2).support

    def ours(dictionary, signals):
        return itl.omp(dictionary, signals, 2).values

    def plain(dictionary, signals):
        def fit(atoms, signal):
            return jnp.linalg.solve(atoms @ atoms.T, atoms @ signal)

        return jnp.stack(list(map(fit, dictionary.T[support], signals)))

    def derived(function):
        return jax.grad(lambda *x: sum((y**2).sum() for y in jax.tree.leaves(function(*x))), (0, 1))

    for _ in range(order):
        ours, plain = derived(ours), derived(plain)
    for got, wanted in zip(*(jax.jit(f)(DICTIONARY, signals) for f in (ours, plain)), strict=True):
        assert_allclose(got, wanted, atol=1e-4 * np.abs(wanted).max())


@each_solver()
def test_no_array_holds_every_rows_atoms_even_under_vmap_and_grad(name):
    solver, n = get_solver(name), 20_000

    def loss(dictionary, signals):
        solution = jax.vmap(lambda b: solver(dictionary, b, SPARSITY))(signals)
        return solution.values.sum() + solution.residual.sum()

    shapes = shapes_in(jax.grad(loss, (0, 1)), DICTIONARY, jax.ShapeDtypeStruct((n, M), "f"))
    assert max(map(math.prod, shapes)) < n * M * SPARSITY / 2


def test_a_dictionary_of_a_hundred_thousand_atoms():
    dictionary = unit_atoms(0, m=32, n_atoms=100_000)
    assert_array_equal(
        solve("omp", dictionary[:, [0, 99_999]].T, dictionary, 2).support, [[0, -1], [99_999, -1]]
    )


@pytest.mark.parametrize("sparsity", [1, 3, 13, 37])
@pytest.mark.slow
def test_the_gram_recursion_equals_the_plain_loop_on_coherent_atoms(sparsity):
    coherent, signals = DICTIONARY + DICTIONARY[:, :1], np.tile(MANY, (-(-9 // sparsity), 1))
    assert (N, N) in shapes_in(lambda a, b: itl.omp(a, b, sparsity), coherent, signals)
    fast, plain = itl.omp(coherent, signals, sparsity), itl.omp(coherent, signals[:5], sparsity)
    assert_array_equal(fast.support[:5], plain.support)
    assert_allclose(fast.values[:5], plain.values, atol=1e-4)


def test_the_gram_recursion_equals_scikit_learn_on_many_atoms_with_twins():
    twins = np.tile(unit_atoms(0, n_atoms=200), 2)
    signals = noisy_signals(twins, 2000)
    assert (400, 400) in shapes_in(lambda a, b: itl.omp(a, b, SPARSITY), twins, signals)
    expected = orthogonal_mp(
        np.float64(twins[:, :200]), np.float64(signals[:50].T), n_nonzero_coefs=10
    )
    coef = solve("omp", signals, twins).coef[:50]
    assert_allclose(coef[:, :200] + coef[:, 200:], expected.T, atol=1e-5)


def test_the_gram_recursion_needs_no_help_on_ordinary_signals(monkeypatch):
    """The plain loop would hide its mistakes, at the cost of all the speed."""

    def nothing(atoms, row, sparsity, selector):
        return nothing_found(row, sparsity), None

    monkeypatch.setattr(importlib.import_module("itl_jax.solvers.omp"), "pursue", nothing)
    assert_array_equal(itl.omp(DICTIONARY, MANY[:-2], 19).n_selected, 19)


@pytest.mark.parametrize("scale", [1e-25, 1.0, 1e17])
def test_the_best_index_is_the_first_largest_even_of_products_one_rounding_apart(scale):
    rng = np.random.default_rng(0)
    factors = np.float32(1 + rng.integers(0, 4, (500, 77)) * 2.0**-23)
    scales = np.float32(scale * rng.uniform(1, 2, (500, 1)))
    index, _ = jax.jit(lambda a, b: jax.vmap(best_index)(a * b))(factors, scales)
    assert_array_equal(index, np.argmax(factors * scales, axis=1))


@each_solver(among={"omp", "inok_omp", "robust_omp"})
def test_a_few_signals_on_a_large_dictionary_equal_those_of_a_batch(name):
    m, n_atoms = 256, LARGE_DICTIONARY // 256
    coherent = unit_atoms(0, m, n_atoms) + unit_atoms(1, m, 1)
    signals = noisy_signals(coherent, _FEW_SIGNALS + 1)
    zero, broken = coherent * (np.arange(n_atoms) > 0), coherent.copy()
    broken[3, 5] = np.nan
    for dictionary, scale in ((coherent, 1), (zero, 1), (coherent, 1e-30), (coherent, 1e30)):
        batch = solve(name, signals, dictionary)
        alone = solve(name, signals[0], np.float32(scale) * dictionary)
        assert_same(dataclasses.replace(alone, values=alone.values * scale), row(batch, 0))
    assert_invalid(solve(name, signals[0], broken))
    mask = np.arange(m) != 3
    assert_same(
        solve(name, signals[0], broken, mask=mask), solve(name, signals[0], coherent, mask=mask)
    )
