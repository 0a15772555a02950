"""The conventions that all solvers share, and the meaning of each field of `Solution`."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import itl_jax as itl
from experiments.harness import reference
from itl_jax import Status
from tests.cases import (
    BATCH,
    DICTIONARY,
    EXACT_SIGNAL,
    KERNEL_SOLVERS,
    MAIN_SOLVERS,
    MASKS,
    MIXED_SIGNALS,
    ORTHOGONAL,
    ROBUST_SOLVERS,
    SIGNAL,
    SIGNALS,
    SOLVERS,
    SPARSITY,
    M,
    N,
    assert_finite,
    assert_invalid,
    assert_same,
    code,
    each_solver,
    get_solver,
    row,
    solve,
    takes,
)

REAL_FIELDS = ("values", "coef", "residual", "weights", "sigma", "residual_norms")
LEAST_SQUARES_SOLVERS = set(SOLVERS) - ROBUST_SOLVERS


@each_solver(lassos=True)
@pytest.mark.parametrize("signal", [SIGNAL, SIGNALS], ids=["single", "batch"])
def test_shapes_and_dtypes(name, signal):
    solution, batch = solve(name, signal), signal.shape[:-1]
    expected = {
        "support": ((SPARSITY,), np.int32),
        "values": ((SPARSITY,), np.float32),
        "coef": ((N,), np.float32),
        "n_selected": ((), np.integer),
        "residual": ((M,), np.float32),
        "weights": ((M,), np.float32),
        "sigma": ((), np.float32),
        "residual_norms": ((SPARSITY + 1,), np.float32),
        "converged": ((), np.bool_),
        "status": ((), np.integer),
    }
    for field, (shape, dtype) in expected.items():
        assert getattr(solution, field).shape == batch + shape, field
        assert np.issubdtype(getattr(solution, field).dtype, dtype), field
    assert solution.mask is None


@each_solver()
def test_a_solution_is_a_frozen_pytree_and_no_tuple(name):
    solution = solve(name)
    assert isinstance(solution, itl.Solution)
    assert not isinstance(solution, tuple)
    with pytest.raises(AttributeError):
        solution.values = None
    assert all(leaf.shape != (N,) for leaf in jax.tree.leaves(solution)), "coef is built on demand"


@each_solver(lassos=True)
def test_transposed_shapes_are_pointed_out(name):
    solver = get_solver(name)
    for dictionary, signal in [(DICTIONARY.T, SIGNAL), (DICTIONARY, SIGNALS.T)]:
        with pytest.raises(ValueError, match="transpos"):
            solver(dictionary, signal, SPARSITY)


@each_solver(lassos=True)
@pytest.mark.parametrize(
    ("dictionary", "signal", "mask", "culprit"),
    [
        (SIGNAL, SIGNAL, None, "dictionary"),
        (DICTIONARY, SIGNAL[:-1], None, "signal"),
        (DICTIONARY, SIGNALS[..., None], None, "signal"),
        (DICTIONARY, SIGNAL, MASKS[0, :-1], "mask"),
        (DICTIONARY, SIGNAL, MASKS, "mask"),
        (DICTIONARY, SIGNALS, MASKS[:2], "mask"),
    ],
)
def test_wrong_shapes_are_refused(name, dictionary, signal, mask, culprit):
    with pytest.raises(ValueError, match=culprit):
        get_solver(name)(dictionary, signal, SPARSITY, mask=mask)


@pytest.mark.parametrize(
    ("name", "keyword", "value"),
    [
        (name, keyword, value)
        for name in SOLVERS
        for keyword, values in {
            "sparsity": [0, -1],
            "tol": [-0.1, np.nan],
            "p": [0.0, -1.0, np.nan],
            "sigma": [0.0, -1.0, np.inf],
            "sigma_scale": [0.0],
        }.items()
        if takes(name, keyword)
        for value in values
    ],
)
def test_bad_concrete_parameters_are_refused_also_inside_jit(name, keyword, value):
    solver, options = get_solver(name), {"sparsity": SPARSITY, keyword: value}
    with pytest.raises(ValueError, match=rf"\b{keyword}\b"):
        solver(DICTIONARY, SIGNAL, **options)
    with pytest.raises(ValueError, match=rf"\b{keyword}\b"):
        jax.jit(lambda signal: solver(DICTIONARY, signal, **options))(SIGNAL)


@each_solver(lassos=True)
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("mask", [None, MASKS], ids=["unmasked", "masked"])
def test_a_non_finite_entry_invalidates_its_row_alone(name, bad, mask):
    signals = SIGNALS.copy()
    signals[2, np.argmax(MASKS[2])] = bad
    solution, clean = solve(name, signals, mask=mask), solve(name, SIGNALS, mask=mask)
    assert_invalid(row(solution, 2))
    for index in (0, 1, 3, 4):
        assert_same(row(solution, index), row(clean, index))


@each_solver(lassos=True)
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_non_finite_dictionary_invalidates_every_row(name, bad):
    dictionary = DICTIONARY.copy()
    dictionary[5, 11] = bad
    assert_invalid(get_solver(name)(dictionary, MIXED_SIGNALS, SPARSITY))


@each_solver(unless=["prefers_long_atoms", "learned"])
def test_the_scale_of_atoms_only_changes_the_units(name):
    lengths = np.random.default_rng(0).permutation(np.geomspace(1e-6, 1e6, N, dtype=np.float32))
    solution, expected = solve(name, SIGNAL, DICTIONARY * lengths), solve(name)
    assert_array_equal(solution.support, expected.support)
    assert_allclose(solution.coef * lengths, expected.coef, atol=1e-3)


@each_solver(taking="sigma")
@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_a_fixed_sigma_is_kept_and_scales_with_the_signal(name, scale):
    expected = solve(name, sigma=0.2)
    assert_allclose(expected.sigma, 0.2, rtol=1e-6)
    assert_same(solve(name, SIGNAL * scale, sigma=0.2 * scale), expected, scale=scale)


@pytest.mark.parametrize(
    ("name", "dictionary", "signal", "expected"),
    [
        *((name, np.float32, np.float32, np.float32) for name in SOLVERS),
        ("omp", np.float16, np.float16, np.float32),
        ("omp", np.float32, np.float64, np.float64),
        ("omp", np.uint8, bool, np.float64),
    ],
)
def test_dtypes_under_x64(x64, name, dictionary, signal, expected):
    solver = get_solver(name)

    def fields(dictionary, signal):
        solution = solver(dictionary, signal, SPARSITY, tol=np.float64(0.01))
        return solution.support, [getattr(solution, field) for field in REAL_FIELDS]

    support, reals = jax.eval_shape(fields, np.ones((M, N), dictionary), np.ones(M, signal))
    assert support.dtype == np.int32
    assert [real.dtype for real in reals] == [expected] * len(reals)


@each_solver()
def test_the_configuration_of_jax_is_left_alone(name):
    before = dict(jax.config.values)
    solve(name, SIGNAL.astype(np.float64))
    assert jax.config.values == before
    assert not jax.config.jax_enable_x64


@each_solver(among=MAIN_SOLVERS)
def test_matrix_products_ask_for_full_precision(name):
    solver = get_solver(name)
    lowered = jax.jit(lambda b, mask: solver(DICTIONARY, b, SPARSITY, mask=mask)).lower
    products = re.findall(r"stablehlo\.dot_general.*", lowered(SIGNALS, MASKS).as_text())
    assert products
    assert [line for line in products if "HIGHEST, HIGHEST" not in line] == []


@each_solver(unless=["cannot_delete_rows"], lassos=True)
def test_a_mask_equals_deleting_rows(name):
    solution = solve(name, MIXED_SIGNALS, mask=MASKS)
    for index, (signal, mask) in enumerate(zip(MIXED_SIGNALS, MASKS, strict=True)):
        deleted = solve(name, signal[mask], DICTIONARY[mask])
        assert_same(row(solution, index), deleted, entries=mask)


@each_solver(lassos=True)
def test_masked_entries_have_no_residual_and_no_weight(name):
    solution = solve(name, SIGNALS, mask=MASKS)
    assert_array_equal(solution.mask, MASKS, strict=True)
    assert_array_equal(solution.residual[~MASKS], 0)
    assert_array_equal(solution.weights[~MASKS], 0)


@each_solver(lassos=True)
def test_one_mask_serves_a_whole_batch(name):
    masks = np.tile(MASKS[0], (BATCH, 1))
    solution, expected = solve(name, SIGNALS, mask=MASKS[0]), solve(name, SIGNALS, mask=masks)
    assert_array_equal(solution.mask, masks, strict=True)
    for index in range(BATCH):
        assert_same(row(solution, index), row(expected, index))


@each_solver(lassos=True)
def test_a_full_mask_changes_nothing_and_an_empty_one_selects_nothing(name):
    masks = np.ones_like(MASKS)
    masks[1] = False
    solution = solve(name, SIGNALS, mask=masks)
    assert_same(row(solution, 0), solve(name))
    assert solution.n_selected[1] == 0
    assert_finite(solution)


@each_solver(lassos=True)
def test_support_values_coef_and_residual_agree(name):
    batch = solve(name, MIXED_SIGNALS)
    for index, signal in enumerate(MIXED_SIGNALS):
        solution = row(batch, index)
        count = solution.n_selected
        support = solution.support[:count]
        assert len(set(support) & set(range(N))) == count
        assert_array_equal(solution.support[count:], -1)
        assert_array_equal(solution.values[count:], 0)
        dense = code(dict(zip(support, solution.values[:count], strict=True))) if count else 0
        assert_array_equal(solution.coef, dense)
        error = signal - DICTIONARY @ np.asarray(solution.coef)
        assert_allclose(solution.residual, error, atol=1e-5 * np.linalg.norm(signal))


@each_solver(unless=["unordered_support"])
def test_the_support_is_in_order_of_selection(name):
    signal = ORTHOGONAL @ code({40: 16.0, 3: -4.0, 21: 1.0})
    assert_array_equal(solve(name, signal, ORTHOGONAL).support[:3], [40, 3, 21])


@each_solver(lassos=True)
def test_residual_norms_run_from_the_signal_to_the_last_fit(name):
    batch = solve(name, MIXED_SIGNALS)
    for index, signal in enumerate(MIXED_SIGNALS):
        solution, size = row(batch, index), np.linalg.norm(signal)
        assert_allclose(solution.residual_norms[0], size, rtol=1e-5)
        last = solution.residual_norms[solution.n_selected :]
        assert_allclose(last, np.linalg.norm(solution.residual), rtol=1e-3, atol=1e-5 * size)


@each_solver(among=MAIN_SOLVERS)
@pytest.mark.slow
def test_residual_norms_have_their_derivative_or_no_finite_one(name):
    solver = get_solver(name)

    def norms(signal):
        solution = solver(DICTIONARY, signal, SPARSITY)
        return jnp.append(solution.residual_norms, jnp.linalg.norm(solution.residual))

    first, passed, *_, last, of_residual = np.asarray(jax.jit(jax.jacrev(norms))(SIGNAL))
    assert_allclose(first, SIGNAL / np.linalg.norm(SIGNAL), atol=1e-5)
    assert_allclose(last, of_residual, atol=1e-3)
    assert np.linalg.norm(last) > 0.5
    assert not np.isfinite(passed).any()


@each_solver(among=LEAST_SQUARES_SOLVERS)
def test_least_squares_trusts_every_entry(name):
    solution = solve(name)
    assert_array_equal(solution.weights, 1)
    assert_allclose(solution.sigma, reference.kernel_width(solution.residual), rtol=1e-4)
    assert_allclose(solution.residual @ DICTIONARY[:, solution.support], 0, atol=1e-5)


@each_solver(among=KERNEL_SOLVERS)
@pytest.mark.parametrize("sigma_scale", [1.0, 2.5])
def test_weights_are_the_kernel_at_the_final_width(name, sigma_scale):
    solution = solve(name, sigma_scale=sigma_scale)
    width = sigma_scale * reference.kernel_width(solution.residual)
    assert_allclose(solution.sigma, width, rtol=1e-3)
    assert_allclose(solution.weights, reference.kernel(solution.residual, width), atol=1e-3)


@each_solver(among=ROBUST_SOLVERS)
def test_weights_point_at_an_outlier(name):
    signal = SIGNAL.copy()
    signal[17] += 0.3
    weights = solve(name, signal).weights
    assert weights.argmin() == 17
    assert 0 <= weights[17] < 0.01
    assert 0.9 < weights.max() <= 1


@each_solver()
def test_an_easy_problem_converges(name):
    assert solve(name, EXACT_SIGNAL).converged


@each_solver(taking="max_reweights")
@pytest.mark.slow
def test_running_into_the_cap_is_reported(name):
    assert solve(name).converged
    # Without a weight `custom_omp` is least squares, which needs no reweighting.
    loss = {"weight": lambda z, _: 1 / (1 + z**2)} if takes(name, "weight") else {}
    solution = solve(name, max_reweights=1, reweight_tol=1e-7, **loss)
    assert not solution.converged
    assert solution.status == Status.SPARSITY_REACHED


@each_solver(lassos=True)
def test_a_signal_that_no_atom_correlates_with(name):
    upper = np.arange(M) < M // 2
    solution = solve(name, SIGNAL * upper, DICTIONARY * ~upper[:, None])
    assert solution.status == Status.NO_USEFUL_ATOM
    assert solution.n_selected == 0


@each_solver(among=LEAST_SQUARES_SOLVERS, unless=["learned"])
def test_a_residual_that_no_atom_correlates_with(name):
    dictionary = ORTHOGONAL * (np.arange(N) != 0)
    solution = solve(name, ORTHOGONAL @ code({0: 1.0, 5: 3.0, 6: 2.0}), dictionary)
    assert solution.status == Status.NO_USEFUL_ATOM
    assert solution.n_selected == 2


@each_solver(lassos=True)
def test_a_numpy_masked_array_brings_its_own_mask(name):
    gaps = np.ma.array(np.where(MASKS, SIGNALS, np.float32(-999)), mask=~MASKS)
    expected = solve(name, SIGNALS, mask=MASKS)
    for mask in (None, np.ones(M, bool)):
        assert_array_equal(solve(name, gaps, mask=mask).coef, expected.coef)
