"""`soft_omp` is smooth, and becomes the hard solvers as it cools."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose, assert_array_equal

import itl_jax as itl
from experiments.harness.accelerator import accelerator_path
from tests.cases import (
    COMPLEX_DICTIONARY,
    DICTIONARY,
    MASKS,
    MIXED_SIGNALS,
    SIGNALS,
    M,
    N,
    noisy_signals,
)
from tests.contract.test_sharding import MIXES, placed

pytestmark = pytest.mark.xdist_group("soft")
WEIGHTS = np.float32(np.random.default_rng(0).uniform(1, 9, M))


def favoured(atoms, residual, params):
    return jnp.abs(residual @ atoms) * jnp.exp(params["prior"]["logs"])


def cauchy(z, params):
    return 1 / (1 + (z / params["p"]) ** 2)


OWN = {"p": 2.0, "prior": {"logs": np.linspace(-0.3, 0.3, N, dtype="f")}}
# The hard solver, the functions, and the arrays.
KINDS = {
    "least squares": (itl.omp, {}, {}),
    "NOK": (itl.inok_omp, {}, {"p": 1.7, "sigma_scale": 1.5}),
    "fixed width": (itl.inok_omp, {}, {"p": 3.0, "sigma": 0.2}),
    "own parts": (itl.custom_omp, {"select": favoured, "weight": cauchy}, OWN),
}


@pytest.mark.parametrize("kind", KINDS)
def test_cold_it_gives_the_hard_code_and_one_bad_row_spoils_no_other(kind):
    hard, functions, params = KINDS[kind]
    atoms = DICTIONARY * np.geomspace(1e-3, 1e3, N, dtype="f")
    signals, options = np.where(MASKS, SIGNALS, np.nan), functions | params | {"mask": MASKS}
    signals[4, np.argmax(MASKS[4])] = np.inf
    code = np.asarray(itl.soft_omp(atoms, signals, 5, temperature=1e-5, **options))
    expected, lengths = hard(atoms, signals, 5, **options).coef, np.linalg.norm(atoms, axis=0)
    assert np.isnan(code[4]).all()
    assert_allclose(code[:4] * lengths, expected[:4] * lengths[None], atol=0.01)


def test_so_it_does_with_weights_on_complex_data_and_at_any_scale():
    signals = noisy_signals(COMPLEX_DICTIONARY)
    expected = itl.omp(COMPLEX_DICTIONARY, signals, 5, weights=WEIGHTS).coef
    for scale in (1e-20, 1, 1e20):
        cold = partial(itl.soft_omp, temperature=1e-5, weights=WEIGHTS)
        assert_allclose(cold(COMPLEX_DICTIONARY, scale * signals, 5) / scale, expected, atol=1e-4)


@pytest.mark.parametrize("kind", ["least squares", "NOK", "own parts"])
def test_both_modes_match_central_differences_in_every_array(x64, kind):
    _, functions, params = KINDS[kind]
    arrays = {"dictionary": DICTIONARY, "signal": SIGNALS, "weights": WEIGHTS, "temperature": 0.1}
    arrays, rng = jax.tree.map(np.float64, arrays | params), np.random.default_rng(0)
    probe = rng.normal(size=(len(SIGNALS), N))

    @jax.jit
    def both_modes(arrays, tangent):
        value, change = jax.linearize(
            lambda x: jnp.vdot(itl.soft_omp(sparsity=4, mask=MASKS, **functions, **x), probe),
            arrays,
        )
        return value, change(tangent), jax.linear_transpose(change, arrays)(1.0)[0]

    zeros = jax.tree.map(np.zeros_like, arrays)
    for name, value in arrays.items():
        tangent = zeros | {name: jax.tree.map(lambda x: rng.normal(size=x.shape), value)}
        up, down = (
            both_modes(jax.tree.map(partial(lambda h, x, t: x + h * t, h), arrays, tangent), zeros)[
                0
            ]
            for h in (1e-7, -1e-7)
        )
        _, forward, gradient = both_modes(arrays, tangent)
        assert abs(forward) > 1e-4, name
        assert_allclose(forward, (up - down) / 2e-7, rtol=1e-4, err_msg=name)
        assert_allclose(ravel_pytree(gradient)[0] @ ravel_pytree(tangent)[0], forward, rtol=1e-8)


@pytest.mark.parametrize("params", [{}, {"p": 1.0}], ids=str)
def test_the_gradient_is_finite_at_an_exact_fit_a_zero_signal_and_beside_an_invalid_row(params):
    atoms = np.float32(np.c_[DICTIONARY[:, :-2], DICTIONARY[:, 7], np.zeros(M)])
    signals = MIXED_SIGNALS.copy()
    signals[4, 0] = np.nan

    def loss(atoms, signals, params):
        return jnp.sum(jax.vmap(lambda b: itl.soft_omp(atoms, b, 6, **params))(signals)[:4] ** 2)

    gradient = jax.jit(jax.grad(loss, (0, 1, 2)))
    for temperature in (1e-3, 0.1, 10.0):
        flat = ravel_pytree(gradient(atoms, signals, params | {"temperature": temperature}))[0]
        assert np.isfinite(flat).all() and np.any(np.asarray(flat))


def test_a_selection_rule_gets_a_gradient_also_through_a_closure():
    def by_keyword(logs):
        return itl.soft_omp(DICTIONARY, SIGNALS, 3, select=favoured, prior={"logs": logs}).sum()

    def by_closure(logs):
        def select(atoms, residual, _):
            return favoured(atoms, residual, {"prior": {"logs": logs}})

        return itl.soft_omp(DICTIONARY, SIGNALS, 3, select=select).sum()

    expected = jax.grad(by_keyword)(jnp.zeros(N))
    assert np.abs(expected).max() > 0.1
    assert_allclose(jax.grad(by_closure)(jnp.zeros(N)), expected, atol=1e-4)


def test_the_program_does_not_grow_with_the_sparsity():
    def size(sparsity):
        gradient = jax.grad(lambda a: itl.soft_omp(a, SIGNALS, sparsity, p=1.7).sum())
        return len(jax.jit(gradient).lower(DICTIONARY).as_text().splitlines())

    assert size(20) < 1.05 * size(3)


@pytest.mark.slow
def test_sharded_rows_and_the_accelerator_path():
    def gradient(dictionary, signals, mask):
        return jax.grad(lambda a: itl.soft_omp(a, signals, 3, p=1.7, mask=mask).sum())(dictionary)

    expected = jax.jit(gradient)(DICTIONARY, SIGNALS[:4], MASKS[:4])
    assert_allclose(jax.jit(gradient)(*placed(MIXES["rows"])), expected, atol=2e-3)
    with accelerator_path():
        assert_allclose(jax.jit(gradient)(DICTIONARY, SIGNALS[:4], MASKS[:4]), expected, atol=2e-3)


def test_an_empty_batch_and_an_empty_mask():
    assert itl.soft_omp(DICTIONARY, SIGNALS[:0], 3).shape == (0, N)
    assert_array_equal(itl.soft_omp(DICTIONARY, SIGNALS, 3, mask=np.zeros(M, bool)), 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"temperature": 0}, "`temperature`"),
        ({"p": -1}, "`p`"),
        ({"temprature": 1}, "`temprature`"),
        ({"select": favoured, "positive": True}, "`positive`"),
        ({"sparsity": N + 1}, "`sparsity`"),
        ({"signal": SIGNALS.T}, "transposed"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        itl.soft_omp(**{"dictionary": DICTIONARY, "signal": SIGNALS, "sparsity": 3} | options)


def test_a_width_without_a_robust_loss_is_refused():
    with pytest.raises(ValueError, match="Pass `p`"):
        jax.grad(lambda x: itl.soft_omp(np.eye(2), [1, 2], 1, sigma_scale=x).sum())(1.0)


def test_an_objective_names_the_cure_for_it():
    with pytest.raises(TypeError, match="loss of your own"):
        itl.recovery_loss({}, np.eye(2), [[1, 2]], [[0, 2]], sparsity=1, solver=itl.soft_omp)
