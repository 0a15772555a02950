"""A sparsity for each row, padded calls, the number of programs, and looking at a `Solution`."""

import dataclasses
import gc
import weakref

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import itl_jax as itl
from itl_jax.host import programs
from tests.cases import (
    DICTIONARY,
    MASKS,
    MIXED_SIGNALS,
    SIGNAL,
    SIGNALS,
    SPARSITY,
    assert_invalid,
    assert_same,
    each_solver,
    noisy_signals,
    row,
    solve,
    to_numpy,
)

LIMITS = np.array([3, 10, 1, 7, 3])


def unpadded(name, signals, sparsity, **options):
    return to_numpy(
        jax.jit(lambda b: getattr(itl, name)(DICTIONARY, b, sparsity, **options))(signals)
    )


def first_slots(solution, count):
    assert_array_equal(solution.support[count:], -1)
    assert_array_equal(solution.values[count:], 0)
    return dataclasses.replace(
        solution,
        support=solution.support[:count],
        values=solution.values[:count],
        residual_norms=solution.residual_norms[: count + 1],
    )


@each_solver(taking="max_sparsity")
def test_a_padded_call_gives_the_answer_of_an_unpadded_one(name):
    expected, padded = unpadded(name, MIXED_SIGNALS, 7), solve(name, MIXED_SIGNALS, sparsity=7)
    assert jax.tree.map(np.shape, padded).__dict__ == jax.tree.map(np.shape, expected).__dict__
    for i in range(len(MIXED_SIGNALS)):
        assert_same(row(padded, i), row(expected, i))


@pytest.mark.parametrize("options", [{"positive": True}, {"refine": True}, {"joint": True}])
@pytest.mark.slow
def test_padding_leaves_the_other_options_alone(options):
    expected = unpadded("ols", SIGNALS, 7, **options)
    padded = solve("ols", SIGNALS, sparsity=7, **options)
    for i in range(len(SIGNALS)):
        assert_same(row(padded, i), row(expected, i))


def test_blocks_are_joined_in_order():
    signals = noisy_signals(DICTIONARY, 150).reshape(3, 50, -1)
    solution = solve("omp", signals, mask=MASKS[0])
    assert_array_equal(
        solution.support[2, 45:], solve("omp", signals[2, 45:], mask=MASKS[0]).support
    )
    assert_array_equal(solution.mask, np.broadcast_to(MASKS[0], signals.shape))


@each_solver(taking="max_sparsity")
def test_each_row_gets_the_answer_for_its_own_sparsity(name):
    solution = solve(name, SIGNALS, sparsity=LIMITS, max_sparsity=SPARSITY)
    assert solution.support.shape == (len(SIGNALS), SPARSITY)
    for i, limit in enumerate(LIMITS):
        alone = row(solve(name, SIGNALS, sparsity=limit), i)
        assert_same(first_slots(row(solution, i), limit), alone)


@pytest.mark.slow
def test_a_large_batch_heeds_each_sparsity_too():
    signals = noisy_signals(DICTIONARY, 3000)
    limits = np.resize(LIMITS, len(signals))
    solution = solve("omp", signals, sparsity=limits, max_sparsity=SPARSITY)
    assert_array_equal(solution.n_selected, limits)
    few = solve("omp", signals[:5], sparsity=LIMITS, max_sparsity=SPARSITY)
    assert_same(row(solution, 3), row(few, 3))


def test_vmap_sweeps_the_sparsity_and_one_out_of_range_is_invalid():
    sweep = jax.vmap(lambda k: itl.omp(DICTIONARY, SIGNAL, k, max_sparsity=4))
    solution = to_numpy(sweep(np.arange(-1, 6)))
    assert_array_equal(solution.n_selected, [0, 0, 1, 2, 3, 4, 0])
    assert_invalid(row(solution, [0, 1, 6]))
    assert_same(row(solution, 5), solve("omp", sparsity=4))


@pytest.mark.parametrize(
    ("sparsity", "options", "error", "message"),
    [
        (LIMITS, {}, TypeError, "With `max_sparsity`"),
        (LIMITS, {"max_sparsity": 9}, ValueError, "from 1 to `max_sparsity`, which is 9"),
        (LIMITS - 1, {"max_sparsity": 9}, ValueError, "but got 0"),
        (LIMITS / 1, {"max_sparsity": 10}, TypeError, "`sparsity` must hold integers"),
        (LIMITS[:3], {"max_sparsity": 10}, ValueError, "one for each signal"),
        (LIMITS, {"max_sparsity": 10, "joint": True}, ValueError, "one for each group"),
        (3, {"max_sparsity": 1000}, ValueError, "`max_sparsity` is 1000"),
    ],
)
def test_an_unusable_sparsity_is_named(sparsity, options, error, message):
    with pytest.raises(error, match=message):
        solve("omp", SIGNALS, sparsity=sparsity, **options)


def test_a_sweep_compiles_nothing_after_its_first_call(caplog):
    solve("omp", noisy_signals(DICTIONARY, 40), sparsity=2)
    with jax.log_compiles():
        for count, sparsity in ((60, 3), (350, 9), (1100, 16)):
            itl.omp(DICTIONARY, noisy_signals(DICTIONARY, count), sparsity).coef.block_until_ready()
    assert "Compiling" not in caplog.text


@pytest.mark.slow
def test_old_programs_are_freed():
    def double(x):
        return 2 * x

    call, signature = programs.compiled()(double), "first"
    first = weakref.ref(programs._program(double, (), signature))
    for size in range(programs.MOST_PROGRAMS):
        assert jax.eval_shape(call, np.ones(size)).shape == (size,)
    gc.collect()
    assert first() is None


@pytest.mark.parametrize(
    "index", [1, -1, slice(1, 4), [3, 0], LIMITS > 3, (Ellipsis, 2), np.int64(4), []]
)
def test_indexing_takes_rows_of_every_field(index):
    solution = itl.omp(DICTIONARY, SIGNALS, SPARSITY, mask=MASKS)
    rows, places = solution[index], np.arange(len(SIGNALS))[index]
    assert rows
    jax.tree.map(assert_array_equal, rows, row(solution, places))
    assert_array_equal(to_numpy(solution)[index].coef, np.asarray(solution.coef)[places])


def test_an_index_out_of_range_is_an_error():
    solution = itl.omp(DICTIONARY, SIGNALS, SPARSITY)
    for index in (5, -6, [0, 5], (0, 0), jax.numpy.array(5)):
        with pytest.raises(IndexError):
            solution[index]
    assert [one.n_selected for one in solution] == [SPARSITY] * len(SIGNALS)
    with pytest.raises(TypeError, match="for one signal"):
        list(solution[0])


def test_a_solution_prints_in_a_few_lines():
    solution = solve("omp", MIXED_SIGNALS)
    assert "3 SPARSITY_REACHED, 2 TOLERANCE_REACHED" in repr(solution)
    assert "TOLERANCE_REACHED" in repr(solution[1]) and " 7 31 52 -1" in repr(solution[1])
    abstract = jax.eval_shape(lambda: solution)
    for one in (solution, solution[1], solution[:0], abstract, jax.tree.map(np.shape, solution)):
        assert repr(one).startswith("Solution(") and repr(one).count("\n") < 3


def test_reconstruct_fills_the_gaps_and_has_derivatives():
    signals = np.where(np.arange(5)[:, None] == 2, np.nan, MIXED_SIGNALS)
    solution = solve("omp", signals, mask=MASKS)
    fits = np.asarray(itl.reconstruct(DICTIONARY, solution))
    assert_allclose(fits, solution.coef @ DICTIONARY.T, rtol=1e-4, atol=1e-4)
    assert_allclose(fits[1], signals[1], atol=1e-5)
    assert np.isnan(fits[2]).all()
    gradient = jax.grad(lambda a: itl.reconstruct(a, solution)[0].sum())(DICTIONARY)
    assert_allclose(gradient, np.broadcast_to(solution.coef[0], DICTIONARY.shape), atol=1e-6)
    with pytest.raises(ValueError, match="80 atoms in columns"):
        itl.reconstruct(DICTIONARY.T, solution)
