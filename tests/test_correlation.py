"""ITL-Correlation, with the properties of sections 3.1.2 to 3.1.4 of the paper."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from experiments.harness import reference
from itl_jax.correlation import itl_correlation

M, N = 12, 7
SIGMA = 2.0
PEAK = 1 / (np.sqrt(2 * np.pi) * SIGMA)
each_form = pytest.mark.parametrize("normalized", [False, True])
each_width = pytest.mark.parametrize("sigma", [None, SIGMA])


@pytest.fixture(params=range(3))
def problem(request):
    rng = np.random.default_rng(request.param)
    dictionary = rng.normal(size=(M, N)) * rng.uniform(0.1, 10, N)
    return dictionary.astype(np.float32), rng.normal(size=M).astype(np.float32)


@each_form
@each_width
@pytest.mark.parametrize("log", [False, True])
def test_matches_the_reference(x64, problem, sigma, normalized, log):
    dictionary, signal = (array.astype(np.float64) for array in problem)
    dictionary[:, 2] += 10 * signal  # one small angle
    options = {"sigma": sigma, "normalized": normalized, "log": log}
    expected = reference.itl_correlation(dictionary, signal, **options)
    assert_allclose(itl_correlation(dictionary, signal, **options), expected, rtol=1e-10)


def test_algorithm_1_is_equation_20_without_the_shared_factor(problem):
    dictionary, signal = problem
    atom = dictionary[:, 0]
    width = reference.kernel_width(signal - atom * (atom @ signal) / (atom @ atom))
    printed = itl_correlation(dictionary, signal, sigma=width)[0]
    assert_allclose(itl_correlation(dictionary, signal)[0] * np.exp(-M), printed, rtol=1e-4)


@each_form
@each_width
def test_property_1_a_zero_vector_has_zero_correlation(problem, sigma, normalized):
    dictionary, signal = problem
    dictionary[:, 3] = 0
    options = {"sigma": sigma, "normalized": normalized}
    assert_array_equal(itl_correlation(dictionary, signal, **options) == 0, np.arange(N) == 3)
    assert_array_equal(itl_correlation(dictionary, 0 * signal, **options), 0)
    assert itl_correlation(dictionary, signal, log=True, **options)[3] == -np.inf


def test_property_1_is_not_a_limit(problem):
    """A vanishing signal tends to the maximum, and a vanishing atom changes nothing."""
    dictionary, signal = problem
    assert_allclose(itl_correlation(dictionary, 1e-10 * signal, sigma=SIGMA), PEAK, rtol=1e-6)
    expected = itl_correlation(dictionary, signal, sigma=SIGMA)
    assert_allclose(itl_correlation(1e-10 * dictionary, signal, sigma=SIGMA), expected, rtol=1e-5)


@each_form
@pytest.mark.parametrize("beta", [1.0, -3.0])
def test_property_2_a_parallel_atom_reaches_the_peak(problem, normalized, beta):
    dictionary, _ = problem
    values = itl_correlation(
        dictionary, beta * dictionary[:, 4], sigma=SIGMA, normalized=normalized
    )
    assert values.argmax() == 4
    assert_allclose(values[4], PEAK, rtol=1e-6)


@each_form
@each_width
@pytest.mark.parametrize("tau", [-2.0, 1e-20, 1e20])
def test_property_3_the_scale_of_an_atom_is_ignored(problem, sigma, normalized, tau):
    dictionary, signal = problem
    options = {"sigma": sigma, "normalized": normalized}
    expected = itl_correlation(dictionary, signal, **options)
    assert_allclose(itl_correlation(tau * dictionary, signal, **options), expected, rtol=1e-5)


@pytest.mark.parametrize("tau", [-1.5, 0.3, 2.0])
def test_property_3_scaling_the_signal_is_a_power(problem, tau):
    """Equation 16."""
    dictionary, signal = problem
    expected = PEAK ** (1 - tau**2) * itl_correlation(dictionary, signal, sigma=SIGMA) ** tau**2
    assert_allclose(itl_correlation(dictionary, tau * signal, sigma=SIGMA), expected, rtol=1e-4)


@pytest.mark.parametrize("tau", [-1.5, 1e-20, 1e20])
def test_scaling_signal_and_width_together_divides_the_value(problem, tau):
    """So equation 16 does not hold in Algorithm 1, whose width follows the signal."""
    dictionary, signal = problem
    for sigma, scaled in [(None, None), (SIGMA, SIGMA * abs(tau))]:
        values = itl_correlation(dictionary, tau * signal, sigma=scaled) * abs(tau)
        assert_allclose(values, itl_correlation(dictionary, signal, sigma=sigma), rtol=1e-4)


@each_width
@pytest.mark.parametrize("tau", [-2.0, 1e-20, 1e20])
def test_property_3_the_normalized_form_ignores_the_signals_scale(problem, sigma, tau):
    dictionary, signal = problem
    expected = itl_correlation(dictionary, signal / np.linalg.norm(signal), sigma=sigma)
    values = itl_correlation(dictionary, tau * signal, sigma=sigma, normalized=True)
    assert_allclose(values, expected, rtol=1e-5)


@each_form
def test_property_4_the_minimum_is_at_beta_zero_and_is_not_zero(problem, normalized):
    """So no two non-zero vectors are ITL-Orthogonal, against property 1 of section 3.1.4."""
    dictionary, signal = problem
    dictionary[:, 0] -= signal * (signal @ dictionary[:, 0]) / (signal @ signal)
    values = itl_correlation(dictionary, signal, sigma=SIGMA, normalized=normalized)
    energy = 1 if normalized else signal @ signal
    assert_allclose(values[0], PEAK * np.exp(-energy / (2 * SIGMA**2)), rtol=1e-5)
    assert 0 < values[0] == values.min()
    assert values.max() <= PEAK


def test_property_4_a_larger_beta_is_not_a_closer_relationship():
    dictionary = [[0.01, 1.0], [0.02, 0.1]]  # beta is 20 and about 1
    assert itl_correlation(dictionary, [1.0, 0.0], sigma=SIGMA).argmax() == 1


def test_appendix_b_no_other_beta_does_better(problem):
    dictionary, signal = problem
    errors = signal - np.linspace(-3, 3, 601)[:, None, None] * dictionary.T
    others = PEAK * np.exp(-(errors**2).sum(-1) / (2 * SIGMA**2))
    assert np.all(
        np.asarray(others)
        <= np.asarray(itl_correlation(dictionary, signal, sigma=SIGMA)) * (1 + 1e-5)
    )


def test_a_computed_zero_is_underflow_and_not_orthogonality(problem):
    """Property 2 of section 3.1.4 has no case in exact arithmetic, and fails in floats."""
    dictionary, signal = problem
    assert np.all(signal @ dictionary != 0)
    assert_array_equal(itl_correlation(dictionary, signal, sigma=0.01), 0)
    assert np.isfinite(itl_correlation(dictionary, signal, sigma=0.01, log=True)).all()


def test_only_the_normalized_form_is_symmetric(problem):
    dictionary, signal = problem
    atom = dictionary[:, 0]
    for normalized in (False, True):
        forth = itl_correlation(atom[:, None], signal, sigma=SIGMA, normalized=normalized)
        back = itl_correlation(signal[:, None], atom, sigma=SIGMA, normalized=normalized)
        assert np.allclose(forth, back, rtol=1e-5) == normalized


@each_form
@each_width
def test_the_ranking_is_that_of_the_normalized_inner_product(problem, sigma, normalized):
    dictionary, signal = problem
    values = itl_correlation(dictionary, signal, sigma=sigma, normalized=normalized)
    cosines = np.abs(signal @ dictionary) / np.linalg.norm(dictionary, axis=0)
    assert_array_equal(np.argsort(values), np.argsort(cosines))


@each_width
def test_one_outlier_can_decide_the_ranking(sigma):
    """The paper calls the measure robust, but it depends on the errors only through their norm."""
    dictionary = np.stack([np.ones(M), np.eye(M)[0]], axis=1)
    signals = [dictionary @ [1, 0], dictionary @ [1, 100]]
    values = itl_correlation(dictionary, signals, sigma=sigma, log=True)
    assert_array_equal(values.argmax(-1), [0, 1])


@pytest.mark.parametrize("options", [{}, {"log": True}, {"sigma": 1e-3, "log": True}], ids=str)
@pytest.mark.parametrize("spread", [(1e-5, 1e-3), (1e-2, 1.0), (1.0, 20.0)], ids=str)
def test_long_float32_signals_are_ranked_correctly(spread, options):
    rng = np.random.default_rng(0)
    signal = rng.uniform(size=8064).astype(np.float32)
    noise = rng.normal(size=(8064, 40)) * rng.permutation(np.geomspace(*spread, 40))
    dictionary = (signal[:, None] + noise).astype(np.float32)
    expected = reference.itl_correlation(dictionary.astype(float), signal.astype(float), **options)
    values = itl_correlation(dictionary, signal, **options)
    assert_array_equal(np.argsort(values), np.argsort(expected))
    assert_allclose(values, expected, rtol=1e-3, atol=1e-6)  # A logarithm may be near 0.


@pytest.mark.parametrize("scale", [1e-20, 1.0, 1e20])
def test_an_exact_match_is_finite_and_wins(problem, scale):
    dictionary, _ = problem
    values = itl_correlation(dictionary, scale * dictionary[:, 5])
    assert np.isfinite(values).all()
    assert values.argmax() == 5


@each_width
def test_derivatives_are_finite_at_exact_matches_and_zero_vectors(sigma):
    dictionary, signals = jnp.eye(3).at[2, 2].set(0), jnp.array([[2.0, 0, 0], [0, 0, 0]])
    gradient = jax.grad(lambda a, b: itl_correlation(a, b, sigma=sigma).sum(), (0, 1))
    assert all(np.isfinite(part).all() for part in jax.jit(gradient)(dictionary, signals))


@each_width
def test_derivatives_match_finite_differences(x64, sigma):
    rng = np.random.default_rng(0)
    dictionary, step = rng.normal(size=(M, N)), rng.normal(size=M)
    signal = dictionary[:, 0] + 0.1 * rng.normal(size=M)
    ahead, behind = (
        reference.itl_correlation(dictionary, signal + h * step, sigma=sigma).sum()
        for h in (1e-6, -1e-6)
    )
    gradient = jax.grad(lambda b: itl_correlation(dictionary, b, sigma=sigma).sum())(signal)
    assert_allclose(gradient @ step, (ahead - behind) / 2e-6, rtol=1e-6)


def test_a_batch_equals_its_rows(problem):
    dictionary, signal = problem
    signals = np.stack([signal, 0 * signal, dictionary[:, 1] + 0.01 * signal])
    sigmas = np.float32([1, 2, 3])
    rows = [itl_correlation(dictionary, b, sigma=s) for b, s in zip(signals, sigmas, strict=True)]
    assert_allclose(itl_correlation(dictionary, signals, sigma=sigmas), rows, rtol=1e-5)
    assert itl_correlation(dictionary, signals[:0]).shape == (0, N)


@pytest.mark.parametrize(
    "function",
    [
        itl_correlation,
        jax.vmap(itl_correlation, (None, 0)),
        jax.grad(lambda a, b: itl_correlation(a, b).sum(), (0, 1)),
    ],
    ids=["batch", "vmap", "grad"],
)
def test_memory_stays_far_below_one_error_vector_per_pair(function):
    n, m, atoms = 200, 300, 400
    compiled = jax.jit(function).lower(np.ones((m, atoms)), np.ones((n, m))).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 4 * n * m * atoms / 10


def test_bad_arguments_are_named(problem):
    dictionary, signal = problem
    with pytest.raises(ValueError, match="transposed `dictionary`"):
        itl_correlation(dictionary.T, signal)
    with pytest.raises(ValueError, match="transposed `signal`"):
        itl_correlation(dictionary, signal[:, None])
    with pytest.raises(ValueError, match="sigma"):
        itl_correlation(dictionary, signal, sigma=0.0)
    with pytest.raises(TypeError, match="signal"):
        itl_correlation(dictionary, signal * 1j)
