"""`tune` on objectives with a known answer, and the three objectives against plain NumPy."""

from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import itl_jax as itl
from tests.cases import DICTIONARY, MASKS, SIGNALS, SPARSITY, N

START = {"p": 1.7, "sigma_scale": 1.0}


def bowl(params, centre):
    return jnp.log(params["p"] / centre[0]) ** 2 + jnp.log(params["sigma_scale"] / centre[1]) ** 2


@pytest.mark.parametrize(
    "optimizer",
    [None, optax.sgd(0.1), optax.adam(0.1), optax.adamw(0.3), optax.sgd(30.0), optax.lbfgs()],
    ids=["default", "sgd", "adam", "adamw", "too-fast", "lbfgs"],
)
def test_any_optimizer_finds_a_known_minimum(optimizer):
    best, history = itl.tune(bowl, START, np.array([0.5, 3.0]), optimizer=optimizer)
    assert_allclose([best["p"], best["sigma_scale"]], [0.5, 3.0], rtol=0.02)
    assert history.loss.shape == history.params["p"].shape == (100,)
    assert history.params["p"][0] == np.float32(1.7)
    assert best["p"] == history.params["p"][history.loss.argmin()]


def test_under_jit_and_vmap_each_data_set_gets_its_own_and_a_bad_one_nan():
    centres = np.float32([[0.5, 3], [4, 0.3], [np.nan, 1]])
    best, history = jax.jit(jax.vmap(partial(itl.tune, bowl, START, steps=60)))(centres)
    assert_allclose(np.c_[best["p"], best["sigma_scale"]][:2], centres[:2], rtol=0.05)
    assert np.isnan(best["p"][2]) and history.loss.shape == (3, 60)


def test_a_staircase_is_descended_although_its_gradient_is_zero():
    best, _ = itl.tune(lambda x: jnp.ceil(10 * bowl(x, [0.5, 6])), START, steps=60)
    assert bowl(best, [0.5, 6]) <= 0.1


def test_the_objective_is_traced_once():
    chex.clear_trace_counter()
    _, history = itl.tune(chex.assert_max_traces(bowl, n=1), START, np.ones(2), steps=30)
    assert history.loss.min() < history.loss[0]


def test_parameters_stay_positive_when_the_loss_pulls_them_down():
    best, history = itl.tune(lambda params: jnp.log(params["p"]), START, optimizer=optax.sgd(1e3))
    assert 0 < best["p"] < 1e-3
    assert (history.params["p"] > 0).all()


@pytest.mark.parametrize("beyond", [np.nan, np.inf, -np.inf, 50.0])
def test_a_cliff_never_spoils_the_result(beyond):
    def objective(params):
        return jnp.where(params["p"] < 1, beyond, params["p"])

    best, history = itl.tune(objective, {"p": 1.7})
    assert 1 <= best["p"] < 1.02
    assert (history.params["p"] < 1).any()


def test_a_gradient_that_is_always_nan_does_no_harm():
    best, _ = itl.tune(lambda params: bowl(params, [1.7, 1]) + jnp.sqrt(0 * params["p"]), START)
    assert_allclose(best["p"], 1.7)


def test_a_better_valley_behind_the_gradient_is_found():
    def objective(params):
        scale = params["sigma_scale"]
        return jnp.where(scale < 1, 9.0, jnp.minimum(scale, 0.5 + (scale - 2.5) ** 2))

    assert_allclose(itl.tune(objective, START)[0]["sigma_scale"], 2.5, rtol=0.03)


@pytest.mark.parametrize("value", [0.0, -1.0, np.nan, np.inf])
def test_a_start_that_is_not_positive_is_refused(value):
    with pytest.raises(ValueError, match="sigma_scale.*positive"):
        itl.tune(bowl, START | {"sigma_scale": value}, np.ones(2))


def test_an_objective_that_is_not_finite_at_the_start_is_refused():
    with pytest.raises(ValueError, match="objective.*finite"):
        itl.tune(bowl, START, np.array([np.nan, 1.0]))


def test_recovery_loss_is_the_mean_distance():
    truth = np.random.default_rng(0).normal(size=(len(SIGNALS), N))
    coef = itl.inok_omp(DICTIONARY, SIGNALS, SPARSITY, mask=MASKS, p=1.5).coef
    loss = itl.recovery_loss({"p": 1.5}, DICTIONARY, SIGNALS, truth, MASKS, sparsity=SPARSITY)
    assert_allclose(loss, np.linalg.norm(coef - truth, axis=1).mean(), rtol=1e-5)
    with pytest.raises(ValueError, match="true_coef"):
        itl.recovery_loss({}, DICTIONARY, SIGNALS, truth[0], MASKS, sparsity=SPARSITY)


def test_holdout_loss_predicts_only_observed_entries_that_the_solver_did_not_see():
    seen = []

    def spy(*args, mask):
        seen.append((np.asarray(mask), itl.inok_omp(*args, mask=mask)))
        return seen[0][1]

    signals, key = np.where(MASKS, SIGNALS, np.nan), jax.random.key(0)
    loss = itl.holdout_loss({}, DICTIONARY, signals, key, MASKS, sparsity=SPARSITY, solver=spy)
    shown, solution = seen[0]
    hidden = MASKS & ~shown
    assert not (shown & ~MASKS).any()
    assert 0.12 < hidden.sum() / MASKS.sum() < 0.28
    sizes = np.abs(signals - np.nanmean(signals, 1, keepdims=True))
    caps = 2 / 3 * np.nansum(sizes**2, 1, keepdims=True) / np.nansum(sizes, 1, keepdims=True)
    errors = np.minimum(np.abs(SIGNALS - solution.coef @ DICTIONARY.T), caps)
    assert_allclose(loss, np.mean(errors[hidden] ** 1.5), rtol=1e-3)


@pytest.mark.parametrize("rule", ["weighted", "nok", "l2"])
def test_classification_loss_is_a_soft_error_rate(rule):
    labels, truth = np.arange(N) % 4, np.array([0, 1, 2, 3, 0])
    solution = itl.inok_omp(DICTIONARY, SIGNALS, SPARSITY)
    logs = np.log(itl.class_residuals(DICTIONARY, labels, SIGNALS, solution, 5, rule=rule))
    right = truth[:, None] == np.arange(5)
    margins = logs[right] - np.where(right, np.inf, logs).min(axis=1)
    loss = itl.classification_loss(
        {}, DICTIONARY, labels, SIGNALS, truth, sparsity=SPARSITY, rule=rule
    )
    assert_allclose(loss, np.mean(1 / (1 + np.exp(-margins / 0.05))), rtol=1e-3)


@pytest.mark.slow
def test_classification_loss_can_be_tuned():
    labels = np.arange(N) % 4
    objective = partial(itl.classification_loss, sparsity=SPARSITY)
    _, history = itl.tune(objective, START, DICTIONARY, labels, SIGNALS, labels[:5], steps=10)
    assert history.loss.min() < history.loss[0]


@pytest.mark.slow
def test_tuning_lowers_the_error_on_other_signals():
    dictionary, coef, clean = jax.tree.leaves(itl.datasets.sparse_problem(jax.random.key(0), 64))
    signals = itl.datasets.add_noise(jax.random.key(1), clean, "gaussian")
    objective = partial(itl.recovery_loss, sparsity=10)
    best, _ = itl.tune(objective, START, dictionary, signals[:32], coef[:32], steps=20)
    before, after = (objective(p, dictionary, signals[32:], coef[32:]) for p in (START, best))
    assert after < 0.7 * before


@pytest.mark.parametrize(
    "optimizer",
    [optax.contrib.sophia(0.1), optax.polyak_sgd()],
    ids=["sophia", "polyak"],
)
def test_optimizers_that_ask_for_more_than_a_gradient(optimizer):
    _, history = itl.tune(bowl, START, np.array([0.5, 3.0]), optimizer=optimizer)
    assert history.loss.min() < 1e-2


def test_further_keywords_go_to_the_objective():
    best, _ = itl.tune(lambda params, *, goal: (params["p"] - goal) ** 2, {"p": 1.0}, goal=3)
    assert abs(best["p"] - 3) < 0.05
