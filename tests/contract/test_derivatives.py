"""Derivatives of every solver, against central differences in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import itl_jax as itl
from tests.cases import (
    DICTIONARY,
    MASKS,
    MIXED_SIGNALS,
    SIGNALS,
    SPARSITY,
    N,
    each_solver,
    get_solver,
    takes,
)

LABELS = np.arange(N) % 3
STEP = 1e-8


def converged(name):
    """The solver, set to run its last fit to convergence."""
    options = {"max_reweights": 3000, "reweight_tol": 1e-15} if takes(name, "reweight_tol") else {}
    solver = get_solver(name)
    return lambda *args, **keywords: solver(*args, SPARSITY, **options, **keywords)


def smooth_outputs(solver, inputs, mask, rules=("weighted", "nok", "l2")):
    params = dict(inputs)
    dictionary, signals = params.pop("dictionary"), params.pop("signals")
    solution = solver(dictionary, signals, mask=mask, **params)
    fields = ("values", "coef", "residual", "weights", "sigma")
    return {field: getattr(solution, field) for field in fields} | {
        rule: itl.class_residuals(
            dictionary, LABELS, signals, solution, 3, rule=rule, p=params.get("p", 1.7)
        )
        for rule in rules
    }


def random_like(tree, seed):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda x: rng.normal(size=np.shape(x)), tree)


def check_both_modes(solver, mask, *settings):
    """Each output against each input: forward mode by differences, reverse by duality."""

    @jax.jit
    def both_modes(inputs, tangent, cotangent):
        def function(inputs):
            return smooth_outputs(solver, inputs, mask)

        outputs, change = jax.linearize(function, inputs)
        flat = ravel_pytree(outputs)[1](cotangent[: ravel_pytree(outputs)[0].size])
        return outputs, change(tangent), jax.linear_transpose(change, inputs)(flat)[0], flat

    cotangent = np.random.default_rng(1).normal(size=10_000)
    for params in settings:
        inputs = {"dictionary": 1.5 * DICTIONARY, "signals": 3 * SIGNALS} | params
        inputs = jax.tree.map(np.float64, inputs)
        for argument, direction in random_like(inputs, 7).items():
            tangent = jax.tree.map(np.zeros_like, inputs) | {argument: direction}
            step = STEP * (1 if direction.ndim else 1e3)
            above, below = (
                both_modes(inputs | {argument: moved}, tangent, cotangent)[0]
                for moved in (inputs[argument] + sign * step * direction for sign in (1, -1))
            )
            outputs, forward, reverse, used = jax.device_get(both_modes(inputs, tangent, cotangent))
            error = inputs["signals"] - outputs["coef"] @ inputs["dictionary"].T
            assert_allclose(outputs["residual"], error * (mask is None or mask), rtol=0, atol=1e-12)
            for output in forward:
                expected = (np.asarray(above[output]) - np.asarray(below[output])) / (2 * step)
                miss = np.linalg.norm(forward[output] - expected)
                # Where the true derivative is 0, a difference holds only rounding error.
                rounding = 2e-16 * np.linalg.norm(above[output]) / step
                assert miss <= max(1e-5 * np.linalg.norm(expected), rounding), (argument, output)
            total = sum(np.vdot(used[output], forward[output]) for output in forward)
            assert_allclose(np.vdot(reverse[argument], direction), total, rtol=1e-8)


def settings(name, **width):
    width = {keyword: value for keyword, value in width.items() if takes(name, keyword)}
    return [width | {"p": p} for p in (1.7, 2.0)] if takes(name, "p") else [width]


@each_solver()
def test_both_modes_match_central_differences(x64, name):
    check_both_modes(converged(name), MASKS, *settings(name, sigma_scale=1.3))


@each_solver(among={"inok_omp"})
def test_so_does_a_fixed_sigma_without_a_mask(x64, name):
    check_both_modes(converged(name), None, *settings(name, sigma=0.5))


@each_solver(among={"inok_omp", "robust_omp"})
def test_second_derivatives_through_the_callers_vmap(x64, name):
    solver, dictionary, signals = converged(name), np.float64(DICTIONARY), np.float64(SIGNALS)

    def loss(x):
        options = {"sigma_scale": x[0]} | ({"p": x[1]} if takes(name, "p") else {})
        solution = jax.vmap(lambda b: solver(dictionary, b + x[2], **options))(signals)
        return jnp.sum(solution.coef**2) + jnp.sum(solution.weights)

    def gradient_twice(x):
        gradient = jax.jacrev(loss)(x)
        return gradient, gradient

    both = jax.jit(jax.jacfwd(gradient_twice, has_aux=True))
    x = np.array([1.3, 2.0, 0.0])
    expected = [(both(x + d)[1] - both(x - d)[1]) / 2e-7 for d in 1e-7 * np.eye(3)]
    assert_allclose(both(x)[0], expected, rtol=1e-4)


@each_solver(among={"inok_omp"})
def test_gradients_are_finite_for_every_p_and_equal_under_vmap(name):
    """The rows hold an exact fit and a zero signal, and `tol` stops the others early."""

    def loss(inputs, mask):
        solver = lambda *args, **options: itl.inok_omp(*args, SPARSITY, **options)  # noqa: E731
        return sum(jnp.sum(x) for x in smooth_outputs(solver, inputs, mask).values())

    axes = {"dictionary": None, "signals": 0, "p": None, "sigma_scale": None, "tol": None}
    gradients = jax.jit(jax.vmap(jax.grad(loss), (axes, 0)))
    signals = np.where(MASKS, MIXED_SIGNALS, np.nan)
    for p in (0.5, 1.0, 1.7, 2.0, 3.0, 4.0):
        for tol, scale in ((0.0, 1.0), (0.2, 1.0), (0.0, 30.0), (0.0, 0.01)):
            inputs = {"dictionary": DICTIONARY, "signals": signals, "p": p, "tol": tol}
            gradient = gradients(inputs | {"sigma_scale": scale}, MASKS)
            assert np.isfinite(ravel_pytree(gradient)[0]).all(), (p, tol, scale)
            assert np.any(gradient["p"])


@each_solver(among={"inok_omp"})
def test_gradients_survive_extreme_units_and_an_invalid_row(name):
    def loss(p, signals, unit):
        solution = itl.inok_omp(DICTIONARY, signals, SPARSITY, p=p)
        valid = solution.status != itl.Status.INVALID_INPUT
        return jnp.sum(jnp.where(valid[:, None], solution.values / unit, 0)[:4] ** 2)

    gradient = jax.jit(jax.grad(loss))
    expected = gradient(1.7, SIGNALS, 1.0)
    spoiled = np.vstack([SIGNALS[:4], np.nan * SIGNALS[4:]])
    for unit in (1e-20, 1.0, 1e20):
        assert_allclose(gradient(1.7, spoiled * np.float32(unit), unit), expected, rtol=1e-2)


@pytest.mark.slow
def test_default_float32_gradient_points_the_true_way(x64):
    problem = itl.datasets.sparse_problem(jax.random.key(0), 32)

    def loss(x, signals, **options):
        params = {"p": x[0], "sigma_scale": x[1], **options}
        dictionary = problem.dictionary.astype(signals.dtype)
        return itl.recovery_loss(params, dictionary, signals, problem.coef, sparsity=10)

    x, gradient = np.array([1.7, 1.0]), jax.jit(jax.grad(loss))
    for noise in ("gaussian", "chi2", "t"):
        signals = itl.datasets.add_noise(jax.random.key(1), problem.signals, noise)
        ours = gradient(np.float32(x), np.float32(signals))
        tight = {"signals": np.float64(signals), "max_reweights": 3000, "reweight_tol": 1e-13}
        true = [loss(x + d, **tight) - loss(x - d, **tight) for d in 1e-6 * np.eye(2)]
        assert np.dot(ours, true) >= 0.99 * np.linalg.norm(ours) * np.linalg.norm(true), noise


@pytest.mark.slow
def test_gradient_memory_does_not_grow_with_max_reweights():
    def temporary_bytes(max_reweights):
        def loss(p):
            options = {"p": p, "max_reweights": max_reweights}
            return itl.inok_omp(DICTIONARY, SIGNALS, SPARSITY, **options).values.sum()

        return jax.jit(jax.grad(loss)).lower(1.7).compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(5000) <= 1.01 * temporary_bytes(50)
