"""`custom_omp` rebuilds the built-in solvers from a few lines, derivatives included."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import itl_jax as itl
from tests.cases import (
    DICTIONARY,
    MASKS,
    MIXED_SIGNALS,
    SIGNAL,
    SIGNALS,
    SPARSITY,
    assert_invalid,
    assert_same,
    row,
    solve,
)

pytestmark = pytest.mark.xdist_group("cmp")


def correlation(atoms, residual, params):
    return jnp.abs(residual @ atoms)


def gaussian(z, params):
    return jnp.exp(-((z / params["c"]) ** 2) / 2)


@pytest.mark.parametrize(
    ("parts", "name", "options"),
    [
        ({}, "omp", {}),
        (
            {"select": correlation, "weight": gaussian, "c": 2.0},
            "inok_omp",
            {"p": 2, "sigma_scale": 2},
        ),
    ],
)
def test_it_equals_a_built_in_solver(parts, name, options):
    ours = solve("custom_omp", MIXED_SIGNALS, mask=MASKS, **parts)
    expected = solve(name, MIXED_SIGNALS, mask=MASKS, **options)
    assert_allclose(ours.values, expected.values, rtol=1e-3, atol=1e-3)
    assert_allclose(ours.weights[0], expected.weights[0], atol=0.01)
    if not parts:
        assert_same(row(ours, 0), row(expected, 0))


@pytest.mark.slow
def test_the_gradient_in_a_parameter_of_ones_own():
    def ours(c):
        return itl.custom_omp(DICTIONARY, SIGNALS, SPARSITY, weight=gaussian, c=c).values.sum()

    def theirs(c):
        return itl.cmp(DICTIONARY, SIGNALS, SPARSITY, sigma_scale=c).values.sum()

    assert_allclose(jax.grad(ours)(2.0), jax.grad(theirs)(2.0), rtol=0.02)


@pytest.mark.parametrize("part", ["select", "weight"])
def test_a_part_with_the_wrong_shape_is_named(part):
    with pytest.raises(ValueError, match=part):
        itl.custom_omp(DICTIONARY, SIGNALS, SPARSITY, **{part: lambda *_: np.ones(3)})


def test_a_loss_or_its_derivative_in_place_of_the_weight_is_invalid():
    def weight(z, params):
        return jnp.where(params["which"] > 1, jnp.log1p(z**2), jnp.tanh(z) + 0.1)

    for which in (1, 2):
        assert_invalid(solve("custom_omp", SIGNALS, weight=weight, which=which))


@pytest.mark.parametrize(
    "derived",
    [
        jax.grad,
        lambda f: jax.jit(jax.grad(f)),
        lambda f: lambda w: jax.vmap(jax.grad(f))(w[None])[0],
    ],
    ids=["grad", "jit", "vmap"],
)
def test_a_value_that_a_part_closes_over_has_its_derivative(derived):
    def closing(w):
        def select(atoms, residual, _):
            return abs(residual @ atoms) * w

        def weight(z, _):
            return 1 / (1 + (-w * z) ** 2)

        return itl.custom_omp(DICTIONARY, SIGNAL, 3, weight=weight, select=select).values[0]

    expected = jax.grad(by_keyword)(np.float32(0.7))
    assert abs(expected) > 1e-4
    assert_allclose(derived(closing)(jnp.float32(0.7)), expected, rtol=1e-3)


def scaled_cauchy(z, params):
    return 1 / (1 + (params["w"] * z) ** 2)


def by_keyword(w):
    return itl.custom_omp(DICTIONARY, SIGNAL, 3, weight=scaled_cauchy, w=w).values[0]


@pytest.mark.parametrize("name", ["sum_to_one", "joint", "refine"])
def test_another_solvers_keyword_is_refused(name):
    with pytest.raises(TypeError, match=f"`{name}` is not offered"):
        itl.custom_omp(DICTIONARY, SIGNAL, 3, **{name: 1})


def by_network(z, params):
    return jax.nn.sigmoid(jax.vmap(params["network"])(z**2) + params["bias"])


def test_parameters_may_be_networks_and_of_any_sign():
    network = eqx.nn.MLP("scalar", "scalar", 4, 1, key=jax.random.key(0))

    def by_keyword(network):
        options = {"weight": by_network, "network": network, "bias": -1}
        return itl.custom_omp(DICTIONARY, SIGNAL, 3, **options).values[0]

    def by_closure(network):
        def weight(z, _):
            return by_network(z, {"network": network, "bias": -1})

        return itl.custom_omp(DICTIONARY, SIGNAL, 3, weight=weight).values[0]

    ours, expected = (
        eqx.filter_grad(f)(network).layers[1].weight for f in (by_keyword, by_closure)
    )
    assert np.abs(expected).max() > 1e-4
    assert_allclose(ours, expected, rtol=1e-3)


def below_the_noise(residual, n_selected, params):
    return (jnp.linalg.norm(residual) < params["noise"]) | (n_selected >= params["most"])


@pytest.mark.parametrize("scale", [1, 1e3])
def test_a_stopping_rule_sees_the_count_and_the_error_in_the_signals_units(scale):
    norms = solve("omp", SIGNALS).residual_norms
    for noise, most in ((0.3, 9), (0.0, 4), (9.0, 9)):
        options = {"stop": below_the_noise, "noise": noise * scale, "most": np.array(most)}
        solution = solve("custom_omp", SIGNALS * scale, **options)
        assert solution.n_selected.tolist() == np.minimum((norms >= noise).sum(1), most).tolist()
        assert (solution.status == itl.Status.TOLERANCE_REACHED).all()


class Cauchy(eqx.Module):
    w: jax.Array

    def __call__(self, z, params):
        return scaled_cauchy(z, {"w": self.w})


def test_a_part_may_be_a_callable_pytree():
    solution = itl.custom_omp(DICTIONARY, SIGNAL, 3, weight=Cauchy(jnp.float32(0.7)))
    assert_allclose(solution.values[0], by_keyword(0.7), rtol=1e-5)
