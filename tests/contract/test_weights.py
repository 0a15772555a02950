"""`weights=` gives the answer for the rows of the dictionary and the signal times their roots."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import itl_jax as itl
from tests.cases import (
    BATCH,
    COMPLEX_DICTIONARY,
    DICTIONARY,
    MASKS,
    SIGNALS,
    SPARSITY,
    M,
    assert_invalid,
    assert_same,
    each_solver,
    noisy_signals,
    row,
    solve,
    to_numpy,
)

WEIGHTS = np.float32(10 ** np.random.default_rng(5).uniform(0, 2, (BATCH, M)))


def as_scaled_problem(solution, weights):
    return dataclasses.replace(
        solution, residual=solution.residual * weights**0.5, weights=solution.weights / weights
    )


def assert_scaled_rows(name, dictionary, signals, **options):
    solution = solve(name, signals, dictionary, weights=WEIGHTS, **options)
    for i, roots in enumerate(WEIGHTS**0.5):
        expected = solve(name, signals * roots, dictionary * roots[:, None], **options)
        assert_same(as_scaled_problem(row(solution, i), WEIGHTS[i]), row(expected, i))


@each_solver(unless=["learned"], lassos=True)
def test_the_answer_is_that_of_the_scaled_rows(name):
    assert_scaled_rows(name, DICTIONARY, SIGNALS)


@pytest.mark.parametrize("options", [{"positive": True}, {"tol": "auto"}, {"refine": True}])
@pytest.mark.slow
def test_other_options_see_the_scaled_rows_too(options):
    assert_scaled_rows("ols", DICTIONARY, SIGNALS, **options)


@pytest.mark.slow
def test_complex_data_takes_real_weights():
    assert_scaled_rows("omp", COMPLEX_DICTIONARY, noisy_signals(COMPLEX_DICTIONARY))


@pytest.mark.slow
def test_a_fixed_width_is_in_the_units_of_the_scaled_rows():
    assert_scaled_rows("inok_omp", DICTIONARY, SIGNALS, sigma=0.5)


def test_in_a_group_the_signal_with_more_weight_decides():
    weights = np.ones((BATCH, M), np.float32) * np.float32([1, 1, 1e6, 1, 1])[:, None]
    group = solve("omp", SIGNALS, weights=weights, joint=True)
    assert_array_equal(group.support[0, :5], solve("omp", SIGNALS).support[2, :5])


def test_values_are_those_of_weighted_least_squares():
    solution = solve("omp", SIGNALS, weights=WEIGHTS)
    atoms, roots = DICTIONARY[:, solution.support[1]], WEIGHTS[1] ** 0.5
    values = np.linalg.lstsq(atoms * roots[:, None], SIGNALS[1] * roots)[0]
    assert_allclose(solution.values[1], values, atol=1e-5)
    assert_allclose(solution.residual[1], SIGNALS[1] - atoms @ values, atol=1e-5)
    assert_array_equal(solution.weights, WEIGHTS)


@each_solver()
def test_zero_is_a_mask_and_the_unit_of_weights_does_not_matter(name):
    signals, expected = np.where(MASKS, SIGNALS, np.nan), solve(name, SIGNALS, weights=1.0 * MASKS)
    assert_array_equal(expected.mask, MASKS)
    assert_array_equal(expected.residual[~MASKS], 0)
    for unit in (1e-30, 1e30):
        solution = solve(name, signals, weights=unit * MASKS)
        assert_array_equal(solution.support, expected.support)
        assert_allclose(solution.values, expected.values, atol=1e-3)
    assert_same(row(expected, 1), row(solve(name, SIGNALS, mask=MASKS), 1))


@pytest.mark.parametrize("bad", [-1.0, np.nan, np.inf])
def test_a_bad_weight_is_an_error_or_spoils_only_its_row(bad):
    weights = WEIGHTS.copy()
    weights[2, np.argmin(MASKS[2])] = bad
    with pytest.raises(ValueError, match="`weights` must be finite and non-negative"):
        solve("omp", SIGNALS, weights=weights)
    assert np.isfinite(solve("omp", SIGNALS, weights=weights, mask=MASKS).values).all()
    solution = to_numpy(_traced(weights))
    assert_invalid(row(solution, 2))
    assert_same(row(solution, 3), row(solve("omp", SIGNALS, weights=WEIGHTS), 3))


@jax.jit
def _traced(weights):
    return itl.omp(DICTIONARY, SIGNALS, SPARSITY, weights=weights)


@pytest.mark.parametrize(
    ("weights", "error", "message"),
    [
        (np.ones(M + 1), ValueError, "`weights` must have shape"),
        (np.ones(M, complex), TypeError, "`weights` must hold real numbers"),
        (np.full(M, 1e-60), ValueError, "`weights` lie outside the range of float32"),
    ],
)
def test_unusable_weights_are_named(weights, error, message):
    with pytest.raises(error, match=message):
        solve("omp", SIGNALS, weights=weights)


@each_solver(among={"omp", "inok_omp"})
def test_derivatives_match_finite_differences(name, x64):
    rng = np.random.default_rng(0)
    point = [np.float64(x) for x in (DICTIONARY, SIGNALS, WEIGHTS[0])]
    point[1][3, 0] = np.nan  # This row must not spoil the derivative of the shared weights.
    options = {"reweight_tol": 1e-12, "max_reweights": 500} if name == "inok_omp" else {}

    def loss(dictionary, signals, weights):
        out = getattr(itl, name)(dictionary, signals, 4, weights=weights, **options)
        fields = (out.values, out.residual, out.weights / 100, out.sigma)
        return sum(jnp.sum(jnp.sin(field[:3])) for field in fields)

    both = jax.jit(jax.value_and_grad(loss, (0, 1, 2)))
    for i, gradient in enumerate(both(*point)[1]):
        step = 1e-6 * rng.normal(size=point[i].shape)
        up, down = (
            both(*(x + s * step if j == i else x for j, x in enumerate(point)))[0] for s in (1, -1)
        )
        assert_allclose(np.sum(np.asarray(gradient) * step), (up - down) / 2, rtol=1e-4)


def test_encode_reads_weights_and_sparsities_chunk_by_chunk():
    limits = np.array([3, 1, 10, 2, 7])
    options = {"weights": WEIGHTS, "max_sparsity": SPARSITY}
    coded = itl.encode(itl.omp, DICTIONARY, SIGNALS, limits, chunk_size=2, **options)
    expected = solve("omp", SIGNALS, sparsity=limits, **options)
    assert_array_equal(coded.support, expected.support)
    assert_allclose(coded.values, expected.values, atol=1e-5)
    assert_allclose(itl.reconstruct(DICTIONARY, coded), SIGNALS - expected.residual, atol=1e-5)
