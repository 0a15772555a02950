"""Splits, occlusion, synthetic problems and noise."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy import stats

from itl_jax.datasets import (
    NOISES,
    add_noise,
    add_outliers,
    occlude,
    sparse_problem,
    split_halves,
    split_wright,
)

KEY = jax.random.key(0)
LABELS = np.random.default_rng(0).permutation(np.repeat([2, 5, 9], [7, 8, 11]))
IMAGES = np.full((600, 6, 5), -1, np.float32)
ONES = np.ones((50, 200), np.float32)


def follows(sample, distribution):
    return stats.kstest(np.ravel(sample), distribution.cdf).pvalue > 1e-3


@pytest.mark.parametrize(("per_class", "expected"), [(None, [4, 4, 6]), (3, [3, 3, 3])])
def test_halves_partition_each_class(per_class, expected):
    train, test = split_halves(KEY, LABELS, per_class=per_class)
    assert np.unique(LABELS[train], return_counts=True)[1].tolist() == expected
    assert sorted([*train, *test]) == list(range(len(LABELS)))


def test_halves_depend_on_the_key_alone():
    first, again, other = (split_halves(jax.random.key(s), LABELS)[0].tolist() for s in (0, 0, 1))
    assert first == again != other


@pytest.mark.parametrize("dtype", [np.int8, np.int32, np.float32])
def test_wright_keeps_its_boundaries(dtype):
    lights = np.array([(25, 0), (-25, 0), (0, 25), (26, 0), (52, 0), (53, 0), (110, 65)], dtype)
    train, test = split_wright(*lights.T)
    assert (train.tolist(), test.tolist()) == ([0, 1, 2], [3, 4])


def test_random_blocks_are_uniform_in_place_and_value():
    images, covered = map(np.asarray, occlude(KEY, IMAGES, size=(4, 2)))
    np.testing.assert_array_equal(covered, images != IMAGES)
    tops, lefts = covered.any(axis=2).argmax(axis=1), covered.any(axis=1).argmax(axis=1)
    for pixels, top, left in zip(covered, tops, lefts, strict=True):
        assert pixels.sum() == pixels[top : top + 4, left : left + 2].sum() == 8
    assert stats.chisquare(np.bincount(4 * tops + lefts, minlength=12)).pvalue > 1e-3
    assert follows(images[covered], stats.uniform())


def test_the_whole_occluder_is_averaged_into_the_block():
    picture = np.random.default_rng(0).random((3, 5))
    expected = np.kron(picture, np.ones((2, 3))).reshape(2, 3, 3, 5).mean(axis=(1, 3))
    image, covered = jax.jit(partial(occlude, size=(2, 3)))(KEY, IMAGES[0], occluder=picture)
    assert image.dtype == np.float32
    np.testing.assert_allclose(np.asarray(image)[covered], expected.ravel(), rtol=1e-6)


@pytest.mark.parametrize(("fraction", "side"), [(0, 0), (0.4, 28), (0.875, 42)])
def test_a_fraction_gives_a_square(fraction, side):
    images, covered = occlude(KEY, np.zeros((48, 42)), fraction=fraction, occluder=ONES)
    assert covered.any(axis=0).sum() == covered.any(axis=1).sum() == side
    np.testing.assert_allclose(images, np.asarray(covered, float), atol=1e-6)


def test_the_problem_is_the_papers():
    problem = jax.device_get(sparse_problem(KEY, 300))
    assert problem.dictionary.shape == (200, 400)
    assert follows(problem.dictionary, stats.norm())
    assert np.all(np.count_nonzero(problem.coef, axis=1) == 10)
    assert stats.chisquare(np.count_nonzero(problem.coef, axis=0)).pvalue > 1e-3
    values = problem.coef[problem.coef != 0]
    assert np.abs(values).min() >= 1
    assert follows(values - np.sign(values), stats.uniform(-1, 2))
    np.testing.assert_allclose(problem.signals, problem.coef @ problem.dictionary.T, atol=1e-5)


def test_unit_norm_problems_under_vmap():
    draw = partial(sparse_problem, n_signals=2, shape=(5, 7), sparsity=7, unit_norm=True)
    problems = jax.device_get(jax.jit(jax.vmap(draw))(jax.random.split(KEY, 3)))
    np.testing.assert_allclose(np.linalg.norm(problems.dictionary, axis=1), 1, rtol=1e-6)
    np.testing.assert_allclose(problems.signals, problems.coef @ problems.dictionary.mT, atol=1e-5)


@pytest.mark.parametrize(
    ("kind", "distribution"),
    [
        ("chi2", stats.chi2(1)),
        ("exponential", stats.expon()),
        ("t", stats.t(3)),
        ("gaussian", stats.norm(0, 0.5)),
        ("wgn", stats.norm(0, 10**-0.1)),
    ],
)
def test_noise_follows_its_distribution(kind, distribution):
    assert follows(add_noise(KEY, ONES, kind) - ONES, distribution)


def test_white_noise_follows_each_signals_power():
    scales = np.geomspace(1e-3, 1e3, 50, dtype=np.float32)[:, None]
    noise = add_noise(KEY, scales * ONES, "wgn", snr_db=20) - scales
    assert follows(noise / scales, stats.norm(0, 0.1))


def test_a_tenth_of_each_signal_goes_missing():
    signals = np.asarray(add_noise(KEY, ONES, "missing"))
    assert np.all((signals == 0).sum(axis=1) == 20)
    assert np.all((signals == 1).sum(axis=1) == 180)
    assert len(np.unique(signals, axis=0)) == 50


@pytest.mark.parametrize("kind", NOISES)
def test_noise_under_jit_on_integers(kind):
    signal = jax.jit(partial(add_noise, kind=kind))(KEY, np.full(20, 255, np.uint8), snr_db=40.0)
    assert signal.dtype == jax.dtypes.canonicalize_dtype(float)
    assert abs(np.median(signal) - 255) < 5


@pytest.mark.parametrize("count", [0, 6, 200])
def test_outliers_have_their_count_and_size(count):
    sizes = np.arange(1, 51)[:, None]
    signals, hit = map(np.asarray, add_outliers(KEY, ONES, count, sizes))
    assert np.all(hit.sum(axis=1) == count)
    np.testing.assert_array_equal(np.abs(signals - ONES), hit * sizes)
    assert abs(np.sign(signals - ONES).sum()) <= 4 * np.sqrt(hit.sum())


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: split_halves(KEY, LABELS, per_class=8), ValueError, "class 2 has only 7"),
        (lambda: split_halves(KEY, LABELS, per_class=0.5), TypeError, "`per_class`"),
        (lambda: split_halves(KEY, [[0, 1]]), ValueError, "`labels`"),
        (lambda: split_wright(None, None), ValueError, "split_halves"),
        (lambda: split_wright([0, 1], [0]), ValueError, "one length"),
        (lambda: occlude(KEY, IMAGES), ValueError, "exactly one"),
        (lambda: occlude(KEY, IMAGES, fraction=0.1, size=(1, 1)), ValueError, "exactly one"),
        (lambda: occlude(KEY, IMAGES, fraction=20), ValueError, "`fraction` must"),
        (lambda: occlude(KEY, IMAGES[:, :3], fraction=1), ValueError, "side 4.*does not fit"),
        (lambda: occlude(KEY, IMAGES, size=(5, 6)), ValueError, "`size`.*does not fit"),
        (lambda: occlude(KEY, ONES[0], size=(1, 1)), ValueError, "`images`"),
        (lambda: occlude(KEY, ONES.astype(np.uint8), size=(1, 1)), TypeError, "255"),
        (lambda: occlude(KEY, ONES, size=(1, 1), occluder=IMAGES), ValueError, "`occluder`"),
        (lambda: sparse_problem(KEY, -1), ValueError, "`n_signals`"),
        (lambda: sparse_problem(KEY, 1, shape=(4, 8)), ValueError, "is 10.*only 8"),
        (lambda: add_noise(KEY, ONES, "pink"), ValueError, "`kind`.*chi2"),
        (lambda: add_noise(KEY, ONES * 1j, "t"), TypeError, "real"),
        (lambda: add_outliers(KEY, ONES, 201, 1), ValueError, "is 201.*only 200"),
        (lambda: add_outliers(KEY, ONES, 1, np.ones(50)), ValueError, r"size\[:, None\]"),
    ],
)
def test_bad_input_is_explained(call, error, message):
    with pytest.raises(error, match=message):
        call()
