"""The kernel, correntropy, the NOK loss and its weights, and the input handling under them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from experiments.harness import reference
from itl_jax.core.arithmetic import safe_norm
from itl_jax.core.kernel import nok_gamma, nok_rho
from itl_jax.host.conversion import as_real
from itl_jax.measures import correntropy, gaussian_kernel, kernel_width, nok_loss, nok_weights

ERRORS = np.random.default_rng(0).standard_t(3, (5, 40)).astype(np.float32)
SIZES = np.linspace(0, 4, 200, dtype=np.float32)
ORDERS = [0.5, 1.0, 1.7, 2.0, 3.0]
MEASURES = {
    "kernel": gaussian_kernel,
    "density": lambda error, sigma: gaussian_kernel(error, sigma, density=True),
    "correntropy": lambda error, sigma: correntropy(error, jnp.zeros_like(error), sigma),
    "loss": lambda error, sigma: nok_loss(error, sigma, 1.7),
    "weights": lambda error, sigma: nok_weights(error, sigma, 1.7),
}
each_measure = pytest.mark.parametrize("measure", MEASURES.values(), ids=MEASURES)
each_order = pytest.mark.parametrize("p", ORDERS)


def rho(errors, p, sigma=1.0):
    return np.asarray(nok_loss(errors[:, None], sigma, p))


@each_order
def test_measures_match_the_reference(x64, p):
    error = ERRORS[0].astype(np.float64)
    assert_allclose(gaussian_kernel(error, 0.8), reference.kernel(error, 0.8), rtol=1e-12)
    assert_allclose(kernel_width(error), reference.kernel_width(error), rtol=1e-12)
    assert_allclose(nok_loss(error, 0.8, p), reference.nok_loss(error, 0.8, p), rtol=1e-12)
    assert_allclose(nok_weights(error, 0.8, p), reference.nok_weights(error, 0.8, p), rtol=1e-9)


@each_order
def test_building_blocks_match_the_public_measures(p):
    u = jnp.asarray(ERRORS**2 / 2)
    assert_allclose(p / 2 * nok_gamma(u, p, 1e-6), nok_weights(ERRORS, 1.0, p), rtol=1e-4)
    assert_allclose(nok_rho(u, p).mean(-1), nok_loss(ERRORS, 1.0, p), rtol=1e-5)


def test_the_density_integrates_to_one():
    grid = np.linspace(-5, 5, 200)
    assert_allclose(np.trapezoid(gaussian_kernel(grid, 0.7, density=True), grid), 1, rtol=1e-5)


def test_correntropy_is_symmetric_and_peaks_at_equality():
    x, y = ERRORS, ERRORS[::-1] + 1
    assert_array_equal(correntropy(x, y, 1.0), correntropy(y, x, 1.0))
    assert_allclose(correntropy(x, x, 1.0), 1, rtol=1e-6)
    assert_allclose(correntropy(x, x, 2.0, density=True), 1 / np.sqrt(8 * np.pi), rtol=1e-6)
    assert np.all(correntropy(x, y, 1.0) < 1)


@each_order
def test_rho_is_an_m_estimator(p):
    """Properties i to iv after equation 22."""
    values = rho(SIZES, p)
    assert np.all(values >= 0)
    assert values[0] == 0
    assert_array_equal(values, rho(-SIZES, p))
    assert np.all(np.diff(values) > 0)


@each_order
def test_an_outlier_costs_at_most_one(p):
    assert_array_equal(rho(np.float32([1e3, 1e30, np.inf]), p), 1)


def test_order_two_is_the_correntropy_loss():
    """Equations 5 and 6."""
    assert_allclose(nok_loss(ERRORS, 1.0, 2.0), 1 - correntropy(ERRORS, 0, 1.0), rtol=1e-5)


@each_order
def test_small_errors_keep_their_precision(p):
    errors = np.float32([1e-4, 1e-6, 1e-8])
    u = errors.astype(float) ** 2 / 2
    assert_allclose(rho(errors, p), u ** (p / 2), rtol=1e-4)
    weights = nok_weights(errors, 1.0, p, weight_floor=1e-12)
    assert_allclose(weights, p / 2 * (u + 1e-12) ** (p / 2 - 1), rtol=1e-4)


@each_order
def test_weights_are_the_slope_of_rho_over_the_error(p):
    """Equation 24."""
    errors = SIZES[1:150]
    slopes = jax.grad(lambda e: nok_loss(e, 1.3, p))(errors) * errors.size
    assert_allclose(nok_weights(errors, 1.3, p, weight_floor=1e-12), slopes / errors, rtol=1e-4)


@pytest.mark.parametrize("p", [0.5, 1.0, 1.7, 2.0])
def test_equation_23_is_a_bound_up_to_order_two(p):
    """Its two sides differ. Half the weighted square, shifted to touch rho, lies above rho."""
    at = np.float32([0.9])
    gamma, value = np.asarray(nok_weights(at, 1.0, p)), rho(at, p)
    assert not np.allclose(gamma * at**2, value, rtol=0.1)
    assert np.all(value + gamma * (SIZES**2 - at**2) / 2 >= rho(SIZES, p) - 1e-5)


@each_order
def test_larger_errors_get_smaller_weights_only_up_to_order_two(p):
    """The paper claims it for every p."""
    assert np.all(np.diff(nok_weights(SIZES, 1.0, p)) < 0) == (p <= 2)


@each_measure
def test_sigma_may_differ_by_row(measure):
    errors, sigmas = ERRORS[:, :5], np.float32([0.5, 1, 2, 3, 4])  # square: no axis can hide
    rows = [measure(error, sigma) for error, sigma in zip(errors, sigmas, strict=True)]
    assert_allclose(measure(errors, sigmas), rows, rtol=1e-5)
    with pytest.raises(ValueError, match="sigma.*each row"):
        measure(errors[0], sigmas)


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_extreme_scales(scale):
    errors = ERRORS * np.float32(scale)
    assert_allclose(kernel_width(errors) / scale, kernel_width(ERRORS), rtol=1e-5)
    for name, unit in [("kernel", 1), ("correntropy", 1), ("loss", 1), ("density", scale)]:
        measure = MEASURES[name]
        assert_allclose(measure(errors, scale) * unit, measure(ERRORS, 1.0), rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_derivatives_at_extreme_scales(scale):
    def gradients(error, sigma):
        total = jax.grad(lambda e, s: nok_loss(e, s, 1.7) + kernel_width(e) / sigma, (0, 1))
        return np.hstack(total(error, sigma))

    scaled = gradients(ERRORS[0] * np.float32(scale), scale)
    assert_allclose(scaled * scale, gradients(ERRORS[0], 1.0), rtol=1e-4)


def test_weights_survive_an_overflowing_constant():
    expected = reference.nok_weights(np.array([5e-20, 1.0]), 1e-20, 1.7)
    assert_allclose(nok_weights([5e-20, 1.0], 1e-20, 1.7), expected, rtol=1e-4)


@each_order
@pytest.mark.parametrize("size", [0.0, 1e30])
def test_derivatives_are_finite_at_zero_and_far_errors(p, size):
    assert np.isfinite(np.hstack(_gradients(jnp.full(3, size), 1e-3, p))).all()


@jax.jit
def _gradients(error, sigma, p):
    def total(error, sigma, p):
        elementwise = gaussian_kernel(error, sigma, density=True) + nok_weights(error, sigma, p)
        return elementwise.sum() + nok_loss(error, sigma, p) + kernel_width(error)

    return jax.grad(total, (0, 1, 2))(error, sigma, p)


def test_the_norm_has_finite_second_derivatives_at_zero():
    assert_array_equal(jax.jit(jax.hessian(safe_norm))(jnp.zeros(3)), 0)


@each_measure
def test_nan_is_not_hidden(measure):
    assert np.isnan(measure(np.float32([np.nan]), 1.0)).all()


@each_measure
@pytest.mark.parametrize("sigma", [0.0, -1.0, np.nan, np.inf, [1, 1, 0, 1, 1]])
def test_a_bad_sigma_is_refused_also_inside_jit(measure, sigma):
    with pytest.raises(ValueError, match="sigma"):
        measure(ERRORS, sigma)
    with pytest.raises(ValueError, match="sigma"):
        jax.jit(lambda error: measure(error, sigma))(ERRORS)


def test_other_bad_arguments_are_named():
    with pytest.raises(ValueError, match="`p`"):
        nok_loss(ERRORS, 1.0, 0.0)
    with pytest.raises(ValueError, match="weight_floor"):
        nok_weights(ERRORS, 1.0, 1.7, weight_floor=0.0)
    with pytest.raises(ValueError, match="last axis"):
        kernel_width(1.0)
    with pytest.raises(TypeError, match="`y`"):
        correntropy(ERRORS, ERRORS * 1j, 1.0)
    with pytest.raises(TypeError, match="sigma"):
        gaussian_kernel(ERRORS, 1j)


@each_measure
def test_parameters_do_not_promote_the_data(x64, measure):
    assert measure(ERRORS, np.float64(1.0)).dtype == np.float32
    assert measure(ERRORS.astype(np.float64), np.float32(1.0)).dtype == np.float64


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int64, np.float16, jnp.bfloat16, np.float64])
def test_every_real_dtype_becomes_float32_without_x64(dtype):
    converted = as_real("value", np.ones(2, dtype))
    assert converted.dtype == np.float32
    assert_array_equal(converted, 1)


def test_integers_do_not_wrap():
    assert_allclose(as_real("value", np.array([2**40])), 2.0**40)
    assert_allclose(correntropy(np.uint8([0]), np.uint8([1]), 1.0), np.exp(-0.5), rtol=1e-6)
