"""An array that is on a device stays there."""

import contextlib
from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import itl_jax as itl
from experiments.harness.accelerator import accelerator_path
from tests.cases import DICTIONARY, SPARSITY, M, noisy_signals, solve

SIGNALS = noisy_signals(DICTIONARY, 40)
MASKS = np.random.default_rng(0).random(SIGNALS.shape) > 0.1


def on_second_device(*arrays):
    return jax.device_put(arrays, jax.devices()[1])


def assert_on_second_device(tree):
    assert {device for x in jax.tree.leaves(tree) for device in x.devices()} == {jax.devices()[1]}


@contextlib.contextmanager
def no_transfers(monkeypatch, most):
    """A CPU's guard lets the host read anything, so what is fetched or sent is measured too."""
    sizes, get, put = [], jax.device_get, jax.device_put

    def fetch(tree):
        sizes.extend(x.size for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))
        return get(tree)

    def send(tree, *place):
        sizes.extend(x.size for x in jax.tree.leaves(tree) if isinstance(x, np.ndarray) and x.any())
        return put(tree, *place)

    with monkeypatch.context() as patch, jax.transfer_guard("disallow"):
        patch.setattr(jax, "device_get", fetch)
        patch.setattr(jax, "device_put", send)
        yield
    assert max(sizes, default=0) <= most


def test_a_small_call_on_an_accelerator_is_padded_there(monkeypatch):
    limits, weights = np.arange(len(SIGNALS)) % SPARSITY + 1, np.float32(MASKS)
    expected = solve("omp", SIGNALS, sparsity=limits, max_sparsity=SPARSITY, weights=weights)
    atoms, signals, weights = jax.device_put((DICTIONARY, SIGNALS, weights))
    with accelerator_path(), no_transfers(monkeypatch, len(SIGNALS)):
        solution = itl.omp(atoms, signals, limits, max_sparsity=SPARSITY, weights=weights)
    assert_array_equal(solution.support, expected.support)
    assert_allclose(solution.coef, expected.coef, atol=1e-5)


@pytest.mark.parametrize("rows", [0, slice(None)], ids=["one signal", "a batch"])
def test_a_solution_is_where_its_signals_are(rows):
    atoms, signals = on_second_device(DICTIONARY, SIGNALS[rows])
    with jax.transfer_guard("disallow"):
        solution = itl.omp(atoms, signals, SPARSITY, mask=MASKS[0])
        assert_on_second_device((solution, solution.coef))


def test_tune_works_where_its_data_is():
    def loss(params, target, scale):
        return scale * ((params["w"] - target) ** 2).sum()

    target = np.linspace(1, 2, 50, dtype=np.float32)
    data = (*on_second_device(target), np.ones((), np.float32))
    with jax.transfer_guard("disallow"):
        best, history = itl.tune(loss, {"w": np.ones(50)}, *data)
    assert_on_second_device(best)
    assert_allclose(best["w"], target, rtol=0.02)
    assert history.params["w"].shape == (100, 50)


@pytest.mark.parametrize("batch_size", [None, 16])
def test_atoms_are_learned_where_the_signals_are(batch_size, monkeypatch):
    key, options = jax.random.key(0), {"solver": itl.omp, "steps": 3, "batch_size": batch_size}
    learn = partial(itl.learn_dictionary, key, n_atoms=4, sparsity=2, **options)
    expected, (signals, masks) = learn(SIGNALS, mask=MASKS)[0], on_second_device(SIGNALS, MASKS)
    with no_transfers(monkeypatch, M - 1):
        atoms = learn(signals, mask=masks)[0]
        again = learn(signals, mask=masks, start=atoms)[0]
    assert_on_second_device((atoms, again))
    assert_allclose(atoms, expected, atol=1e-5)


def test_encode_sends_a_chunk_before_it_solves_the_last_and_fetches_late(monkeypatch):
    events, get = [], jax.device_get

    class Source:
        shape = SIGNALS.shape

        def __getitem__(self, rows):
            events.append("send")
            return SIGNALS[rows]

    def fetch(tree):
        events.extend(["fetch"] * isinstance(tree, itl.Solution))
        return get(tree)

    def solve_noted(*arguments, **options):
        events.append("solve")
        return itl.omp(*arguments, **options)

    monkeypatch.setattr(jax, "device_get", fetch)
    itl.encode(solve_noted, DICTIONARY, Source(), SPARSITY, chunk_size=16)
    assert " ".join(events) == "send send solve send solve fetch solve fetch fetch"
