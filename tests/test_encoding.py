"""`encode`: chunks, compilation, what it keeps, and its progress bar."""

import sys

import chex
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import itl_jax as itl
from tests.cases import DICTIONARY, MASKS, SPARSITY, M, N, noisy_signals, solve

pytestmark = pytest.mark.xdist_group("encoding")
SIGNALS = noisy_signals(DICTIONARY, 23)
LABELS = np.arange(N) % 3


def encode(signals=SIGNALS, solver=itl.omp, **options):
    return itl.encode(solver, DICTIONARY, signals, SPARSITY, **{"chunk_size": 7} | options)


@pytest.mark.parametrize(("n_devices", "chunk_size"), [(4, 7), (3, 7), (1, None)])
def test_a_memory_map_in_chunks_equals_one_batch(tmp_path, n_devices, chunk_size):
    signals = SIGNALS.copy()
    signals[9, 0] = np.nan
    np.save(tmp_path / "signals.npy", signals)
    mapped = np.load(tmp_path / "signals.npy", mmap_mode="r")
    coded = encode(mapped, chunk_size=chunk_size, devices=jax.devices()[:n_devices])
    expected = solve("omp", signals)
    assert all(type(x) is np.ndarray for x in [*jax.tree.leaves(coded), coded.coef])
    assert (coded.residual, coded.weights, coded.mask) == (None, None, None)
    assert_array_equal(coded.status, expected.status)
    assert_allclose(coded.coef, expected.coef, atol=1e-6)


def test_it_reads_a_chunk_at_a_time_and_compiles_once():
    lengths = []

    class Lazy:
        shape = SIGNALS.shape

        def __getitem__(self, rows):
            lengths.append(len(SIGNALS[rows]))
            return SIGNALS[rows]

    chex.clear_trace_counter()
    solver = chex.assert_max_traces(lambda *args, **options: itl.omp(*args, **options), n=1)
    counts = [encode(Lazy(), solver, tol=tol).n_selected.sum() for tol in (0.0, 0.3)]
    assert counts[0] > counts[1]
    assert lengths == [8, 8, 7] * 2


def test_an_empty_data_set():
    assert encode(SIGNALS[:0]).coef.shape == (0, N)


def test_the_classifier_says_what_to_keep():
    expected = itl.classify(DICTIONARY, LABELS, SIGNALS, solve("omp", SIGNALS))
    assert_array_equal(itl.classify(DICTIONARY, LABELS, SIGNALS, encode(), rule="l2"), expected)
    with pytest.raises(ValueError, match="keep=.*weights"):
        itl.classify(DICTIONARY, LABELS, SIGNALS, encode())
    with pytest.raises(ValueError, match="keep=.*mask"):
        itl.classify(DICTIONARY, LABELS, SIGNALS, encode(mask=MASKS[0]), rule="l2")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"signals": SIGNALS[0]}, "signals"),
        ({"signals": SIGNALS.T}, "transpos"),
        ({"mask": np.ones((3, M), bool)}, "mask"),
        ({"chunk_size": 0}, "chunk_size"),
        ({"keep": ["coef"]}, "keep"),
        ({"devices": []}, "devices"),
        ({"tol": -1.0}, "tol"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        encode(**options)


def test_the_bar_shows_on_a_terminal_and_in_a_notebook_but_not_in_a_log(capsys, monkeypatch):
    def shows(**options):
        encode(**options)
        return "23/23" in capsys.readouterr().err

    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    assert shows(progress=True)
    assert not shows()
    with monkeypatch.context() as terminal:
        terminal.setattr(sys.stderr, "isatty", lambda: True)
        assert shows()
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    assert shows()
    assert not shows(progress=False)


def test_a_new_value_of_a_custom_parameter_compiles_nothing(caplog):
    def cauchy(z, params):
        return 1 / (1 + (z / params["c"]) ** 2)

    def encode(c):
        return itl.encode(itl.custom_omp, np.ones((9, 1)), [[1] * 8 + [9]], 1, weight=cauchy, c=c)

    narrow = encode(0.1)
    with jax.log_compiles():
        assert narrow.values < 1.1 < encode(50).values
    assert "Compiling" not in caplog.text


@pytest.mark.slow
def test_a_lasso_needs_no_sparsity():
    coded = itl.encode(itl.lasso, np.eye(2), [[3, 0.5], [0, -2]], penalty=1)
    np.testing.assert_allclose(coded.coef, [[2, 0], [0, -1]], atol=1e-5)
    with pytest.raises(TypeError, match="`sparsity`"):
        itl.encode(itl.omp, np.eye(2), np.eye(2))
