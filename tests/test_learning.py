"""`learn_dictionary` finds known atoms, and no row spoils them."""

import chex
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import itl_jax as itl
from experiments.harness.learners import recovered
from experiments.harness.samples import write_samples
from experiments.parts import mixtures

pytestmark = pytest.mark.xdist_group("learning")
RNG, KEY = np.random.default_rng(0), jax.random.key(0)
TRUE = RNG.normal(size=(40, 24))
CODES = RNG.permuted(np.pad(RNG.uniform(1, 2, (600, 2)), ((0, 0), (0, 22))), axis=1)
CODES *= RNG.choice([-1, 1], CODES.shape)
CLEAN = np.float32(CODES @ TRUE.T + 0.05 * RNG.normal(size=(600, 40)))
LUCK = RNG.random(CLEAN.shape)


def learn(signals=CLEAN, solver=itl.omp, **options):
    atoms, history = itl.learn_dictionary(KEY, signals, 24, 2, solver=solver, **options)
    return np.asarray(atoms), history


@pytest.mark.parametrize("scale", [1.0, 1e-20, 1e20])
def test_it_finds_the_atoms_at_any_scale(scale):
    atoms, history = learn(scale * CLEAN)
    assert recovered(TRUE, atoms) == 1
    assert_allclose(np.linalg.norm(atoms, axis=0), 1, rtol=1e-5)
    assert history.loss.shape == (30,)
    assert_allclose(history.loss[-1] / scale, 0.05, rtol=0.1)
    assert_array_equal(learn(scale * CLEAN)[0], atoms)


@pytest.mark.slow
def test_outliers_ruin_least_squares_but_not_the_default():
    signals = np.float32(CLEAN + (LUCK < 0.1) * RNG.uniform(-20, 20, CLEAN.shape))
    signals[LUCK < 0.002] = 1e30
    assert recovered(TRUE, learn(signals)[0]) < 0.2
    assert recovered(TRUE, learn(signals, itl.robust_omp)[0]) > 0.95


def test_hidden_entries_have_no_influence():
    atoms, _ = learn(np.where(LUCK > 0.3, CLEAN, np.nan), mask=LUCK > 0.3)
    assert recovered(TRUE, atoms) > 0.95
    assert_array_equal(learn(np.ma.array(CLEAN, mask=LUCK <= 0.3))[0], atoms)


def test_bad_rows_are_counted_and_spoil_no_atom():
    signals = CLEAN.copy()
    signals[:30, 3], signals[30:35], signals[35:45] = np.nan, np.inf, 0
    signals[45] = 1e30 * LUCK[0]
    atoms, history = learn(signals)
    assert_array_equal(history.n_invalid, 5)
    assert recovered(TRUE, atoms) > 0.95


@pytest.mark.parametrize("place", [np.asarray, jax.device_put])
@pytest.mark.parametrize("batch_size", [None, 200])
def test_nan_counts_as_missing(place, batch_size):
    atoms, history = learn(place(np.where(LUCK < 0.05, np.nan, CLEAN)), batch_size=batch_size)
    assert not history.n_invalid.any()
    assert_allclose(atoms, learn(CLEAN, mask=LUCK >= 0.05, batch_size=batch_size)[0], atol=1e-5)


def test_the_result_passed_whole_is_named():
    with pytest.raises(TypeError, match="`dictionary`.*Unpack"):
        itl.omp(learn(), CLEAN, 2)


def test_one_step_approaches_weighted_least_squares():
    start, mask = np.float32(TRUE + 0.2 * RNG.normal(size=TRUE.shape)), LUCK > 0.3
    codes = np.asarray(itl.omp(start, CLEAN, 2, mask=mask).coef)
    exact = np.array(
        [np.linalg.lstsq(codes[seen], y[seen])[0] for y, seen in zip(CLEAN.T, mask.T, strict=True)]
    )
    atoms, _ = learn(start=start, mask=mask, steps=1)
    assert_allclose(atoms, exact / np.linalg.norm(exact, axis=0), atol=4e-3)


def test_twins_and_unused_atoms_are_replaced():
    start = np.tile(TRUE[:, :12], 2)
    assert recovered(TRUE, learn(start=start)[0]) == 1


def test_batches_are_slices_of_sorted_data_and_compile_once():
    signals, lengths = CLEAN[np.argsort(np.abs(CODES).argmax(axis=1))], []

    class OnDisk:
        shape = signals.shape

        def __getitem__(self, rows):
            assert isinstance(rows, slice)
            lengths.append(len(signals[rows]))
            return signals[rows]

    chex.clear_trace_counter()
    solver = chex.assert_max_traces(lambda *args, **options: itl.omp(*args, **options), n=1)
    atoms, _ = learn(OnDisk(), solver, batch_size=100, steps=100, tol=1e-3)
    assert recovered(TRUE, atoms) > 0.95
    assert sum(lengths) == 100 * 100 + 4 * 24


@pytest.mark.slow
def test_complex_atoms():
    true = TRUE * np.exp(1j * RNG.uniform(0, 6, TRUE.shape))
    atoms, _ = learn(CODES * np.exp(6j * LUCK[:, :24]) @ true.T)
    assert np.abs(true.conj().T @ atoms).max(axis=1) == pytest.approx(
        np.linalg.norm(true, axis=0), rel=0.01
    )


@pytest.mark.parametrize(
    ("signals", "options", "message"),
    [
        (CLEAN[:20], {}, "`n_atoms` is 24.*only 20"),
        (CLEAN, {"start": TRUE.T}, "`start`.*Transpose"),
        (CLEAN, {"start": 0 * TRUE}, "`start`.*zero atom"),
        (CLEAN, {"batch_size": 0}, "`batch_size`"),
        (CLEAN, {"joint": True}, "not offered"),
        (CLEAN.reshape(-1, 5, 8), {}, "`signals`.*Flatten"),
        (np.nan * CLEAN, {}, "No row.*mask"),
        (np.where(LUCK < 0.01, np.nan, CLEAN), {"mask": LUCK < 0.01}, "No row.*true where"),
    ],
)
def test_mistakes_are_named(signals, options, message):
    with pytest.raises(ValueError, match=message):
        learn(signals, **options)


@pytest.mark.slow
def test_positive_atoms_are_the_parts_of_mixtures():
    parts, signals = mixtures(3000, 0.0, seed=0)
    options = {"solver": itl.omp, "positive": True, "positive_atoms": True}
    atoms = np.asarray(itl.learn_dictionary(KEY, signals, 12, 3, **options)[0])
    assert atoms.min() == 0
    assert recovered(parts, atoms) >= 0.9


@pytest.mark.parametrize("steps", [0, 30])
def test_they_stay_positive_even_if_the_signals_are_not(steps):
    atoms = learn(positive_atoms=True, steps=steps)[0]
    assert atoms.min() == 0
    assert_allclose(np.linalg.norm(atoms, axis=0), 1, rtol=1e-5)


def test_positive_atoms_refuse_what_cannot_be_positive():
    with pytest.raises(ValueError, match="`start`.*Clip"):
        learn(positive_atoms=True, start=TRUE)
    with pytest.raises(ValueError, match="`positive_atoms`.*complex"):
        learn(1j * CLEAN, positive_atoms=True)
    with pytest.raises(ValueError, match="`sum_to_one`"):
        learn(positive=True, sum_to_one=True)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_positive_codes_end_at_the_edges_of_the_datas_cone(seed):
    stains, rng = np.array([[0.65, 0.70, 0.29], [0.07, 0.99, 0.11]]), np.random.default_rng(seed)
    pixels = np.float32(rng.exponential(1, (2000, 2)) @ stains + 0.01 * rng.normal(size=(2000, 3)))
    key = jax.random.key(seed)
    atoms, _ = itl.learn_dictionary(key, pixels, 2, 2, solver=itl.omp, positive=True)
    assert recovered(stains.T, atoms) == 1


@pytest.mark.slow
def test_a_wrong_part_of_an_atom_does_not_stay_an_outlier(tmp_path):
    shapes = write_samples(tmp_path)["shapes"]
    signals = np.load(tmp_path / "mixtures.npy")
    found = [itl.learn_dictionary(jax.random.key(seed), signals, 9, 2)[0] for seed in range(12)]
    assert sum(recovered(shapes, atoms) == 1 for atoms in found) >= 10
