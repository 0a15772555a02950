"""The lassos, against scikit-learn, the optimality conditions and finite differences."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import ElasticNet, lars_path

import itl_jax as itl
from experiments.harness.everyday import snr
from itl_jax import Status, operators
from tests.cases import (
    COMPLEX_DICTIONARY,
    DICTIONARY,
    MASKS,
    SIGNALS,
    M,
    N,
    assert_invalid,
    noisy_signals,
    row,
)

RNG = np.random.default_rng(0)
ATOMS = {
    "plain": np.float64(DICTIONARY),
    "ill-scaled": DICTIONARY * RNG.permutation(np.geomspace(1e-2, 1e2, N)),
    "correlated": 0.15 * DICTIONARY + RNG.normal(size=(M, 1)) / 8,
    "few": np.float64(DICTIONARY[:, :20]) + 1,
}
GROUPS = RNG.permutation(N) // 4 * 3 - 7


def sparse_signals(seed, outliers=0.0):
    rng = np.random.default_rng(seed)
    codes = rng.permuted(np.tile(np.arange(N) < 4, (40, 1)), axis=1) * rng.uniform(1, 2, (40, N))
    noise = rng.normal(size=(40, M)) * np.where(rng.random((40, M)) < outliers, 4, 0.03)
    return np.float32(codes @ DICTIONARY.T + noise), codes


@pytest.mark.parametrize("kind", ATOMS)
@pytest.mark.parametrize(("ridge", "positive"), [(0, False), (0.3, False), (0, True)])
def test_it_gives_scikit_learns_codes(kind, ridge, positive):
    atoms, penalty = ATOMS[kind], 0.02
    peer = ElasticNet(
        (penalty + ridge) / M,
        l1_ratio=penalty / (penalty + ridge),
        fit_intercept=False,
        positive=positive,
        tol=1e-12,
        max_iter=10**6,
    ).fit(atoms, np.float64(SIGNALS).T)
    solution = itl.lasso(atoms, SIGNALS, penalty=penalty, ridge=ridge, positive=positive)
    assert solution.converged.all()
    lengths = np.linalg.norm(atoms, axis=0)
    assert_allclose(np.asarray(solution.coef) * lengths, peer.coef_ * lengths, atol=3e-3)


@pytest.mark.parametrize("dictionary", [DICTIONARY, COMPLEX_DICTIONARY], ids=["real", "complex"])
@pytest.mark.parametrize(
    "solver", [itl.lasso, pytest.param(partial(itl.nok_lasso, p=1.6), marks=pytest.mark.slow)]
)
def test_groups_meet_the_optimality_conditions(dictionary, solver):
    atoms, signals = dictionary * np.linspace(0.5, 2, N), noisy_signals(dictionary)
    penalties = np.append(0, np.linspace(0.05, 0.2, N // 4 - 1))
    solution = solver(atoms, signals, penalty=penalties, groups=GROUPS, ridge=0.1)
    codes, slope = np.asarray(solution.coef), np.asarray(solution.residual)
    if solver is not itl.lasso:
        kernel = np.exp(-(np.abs(slope / np.asarray(solution.sigma)[:, None]) ** 2) / 2)
        slope = slope * 0.8 * (1 - kernel + 1e-6) ** -0.2 * kernel
    pulls = slope @ atoms.conj() - 0.1 * codes
    for label, penalty in zip(np.unique(GROUPS), penalties, strict=True):
        for code, pull in zip(codes[:, label == GROUPS], pulls[:, label == GROUPS], strict=True):
            if code.any():
                assert_allclose(pull, penalty * code / np.linalg.norm(code), atol=2e-4)
            else:
                assert np.linalg.norm(pull) <= penalty + 2e-4
    assert (solution.n_selected > 4).all() and (solution.n_selected < N).all()


@pytest.mark.parametrize("kind", ["plain", "correlated"])
@pytest.mark.parametrize("groups", [None, np.arange(N)], ids=["homotopy", "secant"])
def test_a_limit_ends_the_path_at_the_knot_of_the_next_atom(kind, groups):
    solution = itl.lasso(ATOMS[kind], SIGNALS, 6, penalty=1e-4, groups=groups)
    assert_array_equal(solution.status, Status.SPARSITY_REACHED)
    for signal, code in zip(np.float64(SIGNALS), np.asarray(solution.coef), strict=True):
        path = lars_path(ATOMS[kind], signal, method="lasso", max_iter=40)[2].T
        last = np.argmax(np.sum(np.abs(path) > 1e-12, axis=1) > 6) - 1
        assert_allclose(code, path[last], atol=5e-3 * np.abs(code).max())


def test_a_limit_that_is_not_reached_changes_nothing():
    limited, free = (itl.lasso(DICTIONARY, SIGNALS, limit, penalty=0.3) for limit in (6, None))
    assert_array_equal(limited.status, Status.NO_USEFUL_ATOM)
    assert_allclose(limited.coef, free.coef, atol=1e-5)
    assert (limited.support.shape[1], free.support.shape[1]) == (6, N)


def test_a_row_that_runs_out_of_steps_or_slots_says_so():
    signals = np.float32([0 * SIGNALS[0], SIGNALS[0]])
    assert itl.lasso(DICTIONARY, signals, penalty=0.01, max_steps=3).converged.tolist() == [1, 0]
    three_free = np.arange(N) > 2
    assert itl.lasso(DICTIONARY, signals, 2, penalty=three_free).converged.tolist() == [1, 0]


@pytest.mark.parametrize("solver", [itl.lasso, itl.nok_lasso])
def test_the_penalties_have_their_units(solver):
    def code(signal, atoms, weight):
        penalties = {"penalty": 0.05 * signal * atoms * weight, "ridge": 0.1 * atoms**2 * weight}
        weights = weight * np.geomspace(1e-9, 1, M) ** (np.arange(M) % 8 == 0)
        found = solver(atoms * DICTIONARY, signal * SIGNALS, weights=weights, **penalties)
        return np.asarray(found.coef) * atoms / signal

    for units in ((1e-20, 1, 1), (1e20, 1, 1), (1, 1e6, 1), (1, 1, 1e-8)):
        assert_allclose(code(*units), code(1, 1, 1), atol=1e-4)


def test_a_wide_kernel_gives_the_lasso():
    wide = itl.nok_lasso(DICTIONARY, SIGNALS, penalty=0.02, sigma=1e3)
    assert_allclose(wide.coef, itl.lasso(DICTIONARY, SIGNALS, penalty=0.02).coef, atol=1e-4)


def test_nok_lasso_loses_little_on_clean_data_and_withstands_outliers():
    (clean, codes), (damaged, _) = sparse_signals(1), sparse_signals(1, 0.15)
    plain = snr(itl.lasso(DICTIONARY, clean, penalty=0.05).coef, codes)
    assert snr(itl.nok_lasso(DICTIONARY, clean, penalty=0.05).coef, codes) > plain - 1
    assert snr(itl.nok_lasso(DICTIONARY, damaged, penalty=0.05).coef, codes) > plain - 4
    assert snr(itl.lasso(DICTIONARY, damaged, penalty=0.05).coef, codes) < 0
    clean[:, ::9] = -1e20
    assert snr(itl.nok_lasso(DICTIONARY, clean, penalty=0.05).coef, codes) > plain - 4


@pytest.mark.parametrize("width", [0.1, 0.7, 3.0])
def test_nok_lasso_takes_no_clean_peak_for_an_outlier(width):
    atoms = np.exp(-((np.subtract.outer(np.arange(M), np.arange(N) % M) / width) ** 2) / 2)
    atoms[:, M:] = 0
    peaks = (sparse_signals(2)[1] * np.geomspace(1, 1e3, N)) @ atoms.T
    plain, robust = (f(atoms, peaks, penalty=0.05).residual for f in (itl.lasso, itl.nok_lasso))
    assert np.linalg.norm(robust) < 1.2 * np.linalg.norm(plain)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "options", "extra"),
    [
        (itl.lasso, {}, {}),
        (itl.lasso, {"sparsity": 5}, {}),
        (itl.lasso, {"sparsity": 12, "groups": np.arange(N) % 20, "dtype": complex}, {}),
        (itl.nok_lasso, {}, {"p": 1.7, "sigma": 0.1}),
        (itl.nok_lasso, {"sparsity": 5, "positive": True}, {"p": 2.2, "sigma_scale": 1.3}),
    ],
)
def test_derivatives_match_central_differences(x64, solver, options, extra):
    options = dict(options)
    atoms = COMPLEX_DICTIONARY if options.pop("dtype", None) else DICTIONARY
    inputs = {"dictionary": atoms, "signal": noisy_signals(atoms), "weights": 1.5 * MASKS + 0.3}
    inputs |= {"penalty": np.linspace(0.03, 0.06, 20 if "groups" in options else N), "ridge": 0.05}
    inputs = {name: x * np.float64(1) for name, x in (inputs | extra).items()}

    @jax.jit
    @jax.value_and_grad
    def loss(inputs):
        solution = solver(**inputs, **options, mask=MASKS[0])
        fields = (solution.coef, solution.residual, solution.weights, solution.sigma)
        return sum(jnp.sum(jnp.sin(3 * x.real + x.imag)) for x in fields)

    for name, slope in loss(inputs)[1].items():
        step = 1e-7 * np.random.default_rng(3).normal(size=slope.shape)
        above, below = (loss(inputs | {name: inputs[name] + x})[0] for x in (step, -step))
        assert_allclose(np.sum(np.real(slope) * step), (above - below) / 2, 2e-3, err_msg=name)


@pytest.mark.slow
def test_gradients_are_finite_with_copies_a_zero_signal_and_an_invalid_row():
    atoms, signals = np.tile(DICTIONARY[:, :40], 2), SIGNALS * np.c_[[1, 0, np.nan, 1, 1]]

    def loss(atoms, penalty):
        return jnp.nansum(itl.nok_lasso(atoms, signals, penalty=penalty).values[:2, 0])

    for slope in jax.jit(jax.grad(loss, (0, 1)))(atoms, 0.02):
        assert np.isfinite(slope).all() and np.any(slope)


@pytest.mark.slow
def test_tune_learns_a_penalty_for_each_atom():
    rng = np.random.default_rng(4)
    codes = rng.normal(size=(2, 200, N)) * (rng.random((2, 200, N)) < np.geomspace(0.5, 0.005, N))
    signals = codes @ DICTIONARY.T + 0.2 * rng.normal(size=(2, 200, M))
    loss = jax.jit(partial(itl.recovery_loss, sparsity=None, solver=itl.lasso))
    each, _ = itl.tune(
        loss, {"penalty": np.full(N, 0.2)}, DICTIONARY, signals[0], codes[0], steps=20
    )
    tried = [np.full(N, x, np.float32) for x in (0.1, 0.15, 0.2, 0.3, 0.4)]
    best = min(loss({"penalty": x}, DICTIONARY, signals[1], codes[1]) for x in tried)
    assert loss(each, DICTIONARY, signals[1], codes[1]) < 0.95 * best


@pytest.mark.slow
@pytest.mark.parametrize("solver", [itl.lasso, itl.nok_lasso])
def test_they_serve_encode_classify_and_learning(solver):
    signals, _ = sparse_signals(5)
    solution = solver(DICTIONARY, signals, 8, penalty=0.1)
    coded = itl.encode(solver, DICTIONARY, signals, 8, penalty=0.1, chunk_size=16)
    assert_allclose(coded.coef, solution.coef, atol=1e-3)
    members = DICTIONARY.T[:40] + 0.1 * signals
    solution = solver(DICTIONARY, members, 8, penalty=0.1)
    assert_array_equal(itl.classify(DICTIONARY, np.arange(N), members, solution), np.arange(40))
    key, options = jax.random.key(0), {"solver": solver, "penalty": 0.05, "steps": 8}
    _, history = itl.learn_dictionary(key, signals, 20, 8, **options)
    assert history.loss[-1] < 0.9 * history.loss[0]


@pytest.mark.slow
@pytest.mark.parametrize("solver", [itl.lasso, itl.nok_lasso])
def test_an_operator_gets_the_answer_of_its_matrix(solver, monkeypatch):
    blur = operators.convolution(np.float32([[1, 3, -2, 1]]), M)
    expected = solver(blur.to_dense(), SIGNALS, penalty=0.2, mask=MASKS).coef
    monkeypatch.setattr(operators.operator, "MOST_DENSE", 0)
    found = solver(blur, SIGNALS, penalty=0.2, mask=MASKS, accuracy=1e-5).coef
    assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "culprit"),
    [
        ({"penalty": -1}, "penalty"),
        ({"penalty": np.ones(N - 1)}, "penalty"),
        ({"penalty": np.ones(N), "groups": GROUPS}, "20 groups"),
        ({"penalty": 1, "ridge": np.nan}, "ridge"),
        ({"penalty": 1, "groups": [[0, 1], [2]]}, "groups"),
        ({"penalty": 1, "max_steps": 0}, "max_steps"),
    ],
)
def test_bad_arguments_are_named(options, culprit):
    with pytest.raises(ValueError, match=culprit):
        itl.lasso(DICTIONARY, SIGNALS, **options)


def test_a_bad_traced_penalty_makes_only_its_own_rows_invalid():
    penalties = np.full((3, N), 0.1, np.float32)
    penalties[1:, 5] = -1, np.nan
    batch = jax.jit(jax.vmap(lambda x: itl.lasso(DICTIONARY, SIGNALS[0], penalty=x)))(penalties)
    assert batch.converged[0]
    assert_invalid(row(batch, slice(1, None)))
