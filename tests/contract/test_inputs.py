"""Awkward inputs that every solver must handle."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from itl_jax import Status
from tests.cases import (
    DICTIONARY,
    EXACT_CODE,
    EXACT_SIGNAL,
    MASKS,
    MIXED_SIGNALS,
    ORTHOGONAL,
    SIGNAL,
    SIGNALS,
    SPARSITY,
    M,
    N,
    assert_finite,
    assert_same,
    code,
    each_solver,
    get_solver,
    noisy_signals,
    solve,
    spare_atoms,
    unit_atoms,
)


@each_solver(unless=["prefers_long_atoms", "learned"])
def test_a_long_atom_does_not_win(name):
    solution = solve(name, [[1.0, 0.0]], [[1.0, 10.0], [0.0, 10.0]], 1)
    assert_allclose(solution.coef, [[1, 0]], atol=1e-6)


@each_solver(among={"cmp", "kns_omp"})
def test_a_long_atom_wins_where_it_was_published_so(name):
    assert_array_equal(solve(name, [[1.0, 0.0]], [[1.0, 10.0], [0.0, 10.0]], 1).support, [[1]])


@each_solver()
def test_a_batch_of_one_keeps_its_axis(name):
    solution = solve(name, [[1.0, 0.0]], [[1.0, 10.0], [0.0, 10.0]], 1)
    assert solution.coef.shape == solution.residual.shape == (1, 2)
    assert solution.status.shape == solution.sigma.shape == (1,)


@each_solver()
@pytest.mark.parametrize("scale", [1e-20, 1e-4, 1e20])
def test_the_size_of_the_signal_only_scales_the_answer(name, scale):
    for signal in (SIGNAL, EXACT_SIGNAL):
        assert_same(solve(name, signal * scale), solve(name, signal), scale=scale)


@each_solver(lassos=True)
def test_a_zero_signal_selects_nothing(name):
    solution = solve(name, 0 * SIGNAL)
    assert solution.n_selected == 0
    assert solution.status == Status.TOLERANCE_REACHED
    assert_array_equal(solution.coef, 0)
    assert_array_equal(solution.weights, 1)
    assert_finite(solution)


@each_solver(unless=["learned"])
def test_an_exact_fit_stops_early(name):
    solution = solve(name, EXACT_SIGNAL)
    assert 3 <= solution.n_selected <= 3 + spare_atoms(name)
    assert solution.status == Status.TOLERANCE_REACHED
    assert_allclose(solution.coef, EXACT_CODE, atol=1e-5)
    assert_finite(solution)


@each_solver(unless=["learned"])
def test_duplicate_atoms_are_passed_over(name):
    dictionary = np.tile(DICTIONARY[:, : N // 2], 2)
    solution = solve(name, noisy_signals(dictionary[:, : N // 2]), dictionary)
    assert_finite(solution)
    assert_array_equal(solution.n_selected, SPARSITY)
    assert all(len(set(support % (N // 2))) == SPARSITY for support in solution.support)


@each_solver()
def test_selection_ends_when_only_duplicate_and_zero_atoms_remain(name):
    dictionary = np.tile(DICTIONARY[:, :4] * np.float32([1, 1, 1, 0]), N // 4)
    solution = solve(name, SIGNAL, dictionary)
    originals = solution.support[: solution.n_selected] % 4
    assert 0 < len(originals) == len(set(originals))
    assert 3 not in originals
    assert solution.status == Status.NO_USEFUL_ATOM
    assert_finite(solution)


@each_solver()
@pytest.mark.parametrize("gap", [1e-7, 1e-5, 1e-3])
def test_nearly_parallel_atoms_give_a_sound_fit(name, gap):
    dictionary = np.tile(DICTIONARY[:, :4], N // 4) + gap * unit_atoms(5)
    signal = dictionary[:, :4].sum(axis=1) + 0.01 * SIGNAL
    solution = solve(name, signal, dictionary)
    assert_finite(solution)
    error = signal - dictionary.astype(float) @ np.asarray(solution.coef)
    assert_allclose(solution.residual, error, atol=1e-3)
    assert np.linalg.norm(error) < np.linalg.norm(signal)


@each_solver(lassos=True)
def test_a_zero_dictionary_selects_nothing(name):
    solution = solve(name, SIGNAL, 0 * DICTIONARY)
    assert solution.n_selected == 0
    assert solution.status == Status.NO_USEFUL_ATOM
    assert_allclose(solution.residual, SIGNAL, rtol=1e-6)
    assert_finite(solution)


@each_solver(unless=["learned"])
def test_tol_or_sparsity_whichever_comes_first(name):
    loose, tight = solve(name, tol=0.3), solve(name, tol=1e-4)
    assert loose.status == Status.TOLERANCE_REACHED
    assert loose.weights @ loose.residual**2 <= 0.3**2 * (loose.weights @ SIGNAL**2)
    assert tight.status == Status.SPARSITY_REACHED
    assert tight.n_selected == SPARSITY


@each_solver(unless=["unordered_support"])
@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_tol_is_relative_and_not_squared(name, scale):
    signal = scale * ORTHOGONAL @ code({3: 1.0, 9: 0.1, 20: 0.01, 40: 0.001})
    assert solve(name, signal, ORTHOGONAL, tol=0.02).n_selected == 2


@each_solver(lassos=True)
def test_sparsity_above_the_number_of_atoms_is_refused(name):
    with pytest.raises(ValueError, match=rf"(?s)(?=.*\b{N + 3}\b)(?=.*\b{N}\b)"):
        solve(name, sparsity=N + 3)


@each_solver()
def test_sparsity_above_the_signals_length_stops_at_an_exact_fit(name):
    dictionary, signal = unit_atoms(0, m=4), SIGNAL[:4]
    solution = solve(name, signal, dictionary)
    assert solution.support.shape == (SPARSITY,)
    assert solution.n_selected <= 4 + spare_atoms(name)
    assert solution.status == Status.TOLERANCE_REACHED
    assert_allclose(dictionary @ np.asarray(solution.coef), signal, atol=1e-5)


@each_solver()
@pytest.mark.parametrize(
    "convert",
    [
        lambda array: array.astype(np.uint8),
        lambda array: array.astype(np.int64),
        lambda array: array.astype(np.float16),
        lambda array: array.astype(jnp.bfloat16),
        lambda array: array.astype(np.float64),
        lambda array: array.tolist(),
        np.asfortranarray,
        lambda array: np.broadcast_to(array, array.shape),
        jnp.asarray,
    ],
    ids=["uint8", "int64", "half", "bfloat16", "float64", "list", "fortran", "read-only", "jax"],
)
def test_any_container_equals_clean_floats_and_is_left_untouched(name, convert):
    rng = np.random.default_rng(0)
    clean = [rng.integers(256, size=shape).astype(np.float32) for shape in (M, (M, N))]
    signal, dictionary = (convert(array.copy()) for array in clean)
    solution = solve(name, signal, dictionary)
    assert solution.values.dtype == np.float32
    assert_same(solution, solve(name, *clean))
    assert_same(solve(name, clean[0], dictionary), solution)
    assert_array_equal(np.asarray(signal, np.float32), clean[0])
    assert_array_equal(np.asarray(dictionary, np.float32), clean[1])


@each_solver()
@pytest.mark.parametrize("hidden", [np.nan, np.inf, 1e30])
def test_masked_values_are_ignored(name, hidden):
    expected = solve(name, SIGNALS, mask=MASKS)
    solution = solve(name, np.where(MASKS, SIGNALS, hidden), mask=MASKS)
    assert_finite(solution)
    jax.tree.map(assert_array_equal, solution, expected)


@each_solver(lassos=True)
def test_masked_nan_is_ignored_in_derivatives(name):
    """The rows include an exact fit and a zero signal, which also leave slots padded."""
    solver = get_solver(name)

    def loss(dictionary, signals):
        solution = solver(dictionary, signals, SPARSITY, mask=MASKS)
        return sum(getattr(solution, f).sum() for f in ("coef", "residual", "weights", "sigma"))

    gradients = jax.jit(jax.grad(loss, (0, 1)))
    of_dictionary, of_signals = gradients(DICTIONARY, np.where(MASKS, MIXED_SIGNALS, np.nan))
    assert np.isfinite(of_dictionary).all()
    assert np.isfinite(of_signals).all()
    assert np.any(of_signals)
    assert_array_equal(np.asarray(of_signals)[~MASKS], 0)
    jax.tree.map(
        assert_array_equal, (of_dictionary, of_signals), gradients(DICTIONARY, MIXED_SIGNALS)
    )


@each_solver(unless=["learned"])
@pytest.mark.parametrize("atom", [0, N - 1])
def test_the_true_atom_is_the_first_or_the_last(name, atom):
    solution = solve(name, -3 * DICTIONARY[:, atom])
    assert_allclose(solution.coef, code({atom: -3.0}), atol=1e-5)


@each_solver(lassos=True)
def test_an_empty_batch(name):
    solution = solve(name, SIGNALS[:0])
    assert solution.coef.shape == (0, N)
    assert solution.support.shape == (0, SPARSITY)
    assert solution.residual.shape == (0, M)
    assert solution.status.shape == (0,)


@each_solver()
def test_one_atom(name):
    solution = solve(name, 2 * DICTIONARY[:, 0], DICTIONARY[:, :1], 1)
    assert_allclose(solution.coef, [2], rtol=1e-5)
    # An exact fit is reported even when it takes the last slot.
    assert solution.status == Status.TOLERANCE_REACHED


@each_solver()
def test_a_signal_of_one_entry(name):
    solution = solve(name, [6.0], [[2.0, -3.0]], 2)
    assert solution.n_selected == 1
    assert_allclose(np.asarray(solution.coef) @ [2, -3], 6, rtol=1e-5)
    assert_finite(solution)
