"""`restore` beats the median filter on damage, leaves the rest alone, and takes any real array."""

import dataclasses
import tracemalloc
from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import itl_jax as itl
from experiments.harness import everyday, inputs
from experiments.harness.damage import best_median, damage_photograph, psnr
from itl_jax import restoration
from itl_jax.restoration.noise import white_noise

pytestmark = pytest.mark.xdist_group("restore")

PHOTO = inputs.photograph("astronaut")[80:144, 190:254]
WAVES = 0.5 + 0.2 * np.sin(np.arange(23) / 4)[:, None] * np.cos(np.arange(29) / 5)
TONE = np.sin(np.arange(701) / 5) * np.cos(np.arange(701) / 31)


def spoilt(clean, value, every=37):
    hit = (np.arange(clean.size) % every == 20).reshape(clean.shape)
    return np.where(hit, value, clean), hit


@pytest.mark.parametrize(
    ("damage", "gain"),
    [
        ("10% salt and pepper", 7),
        ("70% salt and pepper", 5),
        ("10% random-valued", 3),
        ("30% random-valued", 3),
        ("mixed", 1.5),
    ],
)
def test_a_photograph_comes_back_better_than_from_the_median(damage, gain):
    damaged, _ = damage_photograph(np.random.default_rng(0), PHOTO, damage)
    score = partial(psnr, clean=PHOTO)
    restored = itl.restore(damaged, denoise=damage == "mixed").restored
    assert score(restored) > score(best_median(damaged, score)) + gain


@pytest.mark.parametrize(("damage", "gain"), [("clicks", 8), ("bursts", 2)])
def test_so_does_a_recording(damage, gain):
    clean = everyday.pulses(30)
    damaged, hit = everyday.damage_series(np.random.default_rng(0), clean, damage)
    score, result = partial(everyday.snr, clean=clean), itl.restore(damaged)
    assert score(result.restored) > score(best_median(damaged, score)) + gain
    assert np.mean((result.weights < 0.5) == hit) > 0.99


SKY = np.minimum(1.3 * PHOTO, 1)
CLEAN = {
    "photograph": PHOTO,
    "texture": inputs.photograph("grass")[:64, :64],
    "saturated": SKY,
    "two-tone": ndimage.median_filter(1.0 * (PHOTO > 0.5), 3),
    "mosaic": PHOTO * np.tile([[1.3, 1], [1, 0.6]], (32, 32)),
    "heartbeats": everyday.pulses(8),
    "brassy": np.cos(np.outer(np.arange(2000) / 6.1, np.arange(1, 11))).mean(axis=1),
    "clipped": TONE.clip(-0.6, 0.6),
}


@pytest.mark.parametrize("kind", CLEAN)
def test_clean_signals_are_left_alone(kind):
    # A lone highlight, such as the glint in an eye, cannot be told from salt.
    assert np.sort(np.abs(itl.restore(CLEAN[kind]).restored - CLEAN[kind]), None)[-2] < 0.05


def test_hot_pixels_go_near_a_bright_star_which_stays():
    rng, squares = np.random.default_rng(0), np.sum((np.indices((64, 64)) - 31.3) ** 2, axis=0)
    clean = 1.0 * rng.poisson(200 + 3e4 * np.exp(-squares / 3.5))
    hot = (rng.random(clean.shape) < 0.01) & (squares > 40)
    errors = itl.restore(clean + 300 * hot, denoise=False).restored - clean
    assert np.mean(np.abs(errors[hot]) < 60) > 0.9
    assert abs(errors[squares < 25].sum()) < 0.01 * clean[squares < 25].sum()


def test_a_saturated_sky_is_not_salt():
    damaged, _ = damage_photograph(np.random.default_rng(0), SKY, "10% salt and pepper")
    assert np.mean(SKY == 1) > 0.3
    assert np.mean(itl.restore(damaged).restored[SKY == 1]) > 0.995


@pytest.mark.parametrize("damage", ["10% random-valued", "30% random-valued"])
@pytest.mark.parametrize(("end", "edge", "gain"), [(0, 14, 2), (1, 14, 2), (1, 0.1, 0)])
@pytest.mark.slow
def test_a_small_saturated_area_full_of_impulses_is_not_paint(end, edge, gain, damage):
    spot = np.clip((np.hypot(*(np.indices((64, 64)) - 32)) - 14) / edge, 0, 1)
    clean = end + spot * (0.2 + 0.6 * PHOTO - end)
    assert 0.1 < np.mean(clean == end) < 0.2
    damaged, _ = damage_photograph(np.random.default_rng(0), clean, damage)
    score = partial(psnr, clean=clean)
    assert score(itl.restore(damaged).restored) > score(best_median(damaged, score)) + gain


@pytest.mark.parametrize("shape", [(9000,), (96, 96)])
def test_the_noise_level_is_found(shape):
    level, whiteness = white_noise(np.random.default_rng(0).normal(3, 0.1, shape), np.ones(shape))
    assert (level, whiteness) == pytest.approx((0.1, 1), rel=0.15)


@pytest.mark.parametrize("clean", [WAVES, TONE], ids=["image", "series"])
@pytest.mark.parametrize(
    ("dtype", "scale", "offset"),
    [
        ("u1", 80, 90),
        ("u2", 2e4, 2e4),
        ("i2", 1e4, 0),
        ("f2", 1, 0),
        ("f4", 1e-25, 0),
        ("f4", 1e30, 0),
        ("f8", 1, 1e9),
    ],
)
def test_any_dtype_and_range_keeps_its_units(clean, dtype, scale, offset):
    damaged, hit = spoilt(clean, 2)
    given = (damaged * scale + offset).astype(dtype)
    result = itl.restore(given)
    assert result.restored.dtype == (np.float64 if dtype == "f8" else np.float32)
    assert_allclose((result.restored - offset) / scale, clean, atol=0.04)
    assert result.weights[hit].max() == 0
    assert np.mean(result.restored[~hit] == given[~hit]) > 0.95


@pytest.mark.parametrize("clean", [WAVES, TONE], ids=["image", "series"])
def test_every_way_to_say_missing_agrees(clean):
    junk, hit = spoilt(clean, 0.5, every=21)
    expected = itl.restore(junk, mask=~hit)
    assert_allclose(expected.restored, clean, atol=0.02)
    for given in (
        np.where(hit, np.nan, clean),
        np.where(hit, np.inf, clean),
        np.ma.array(junk, mask=hit),
    ):
        jax.tree.map(assert_array_equal, itl.restore(given), expected)


@pytest.mark.parametrize("clean", [WAVES, TONE], ids=["image", "series"])
def test_fill_values_and_outliers_of_all_sizes_go(clean):
    wild = np.geomspace(5, 3e38, clean.size).reshape(clean.shape)
    assert_allclose(itl.restore(spoilt(clean, wild)[0]).restored, clean, atol=0.02)


@pytest.mark.parametrize(("clean", "axis"), [(WAVES, -1), (WAVES, 0), (TONE, 1)])
def test_channels_are_restored_by_themselves(clean, axis):
    channels = [spoilt(clean, 3)[0], 100 * clean]
    mask = ~spoilt(clean, 0, every=50)[1]
    result = itl.restore(np.stack(channels, axis), mask=mask, channel_axis=axis)
    assert_array_equal(
        result.restored, np.stack([itl.restore(x, mask=mask).restored for x in channels], axis)
    )


@pytest.mark.parametrize(
    "given", [np.full((9, 20), 7), np.zeros(300), [3.0], [[2]], [1, 2, 3], WAVES[:3, :5]]
)
def test_constant_and_tiny_signals_come_back(given):
    assert_allclose(itl.restore(given).restored, given, atol=1e-3)


@pytest.mark.parametrize("shape", [(20, 20), (400,)])
def test_impulses_on_a_constant_go_only_with_a_width(shape):
    given = np.where(np.random.default_rng(0).random(shape) < 0.02, 200, 7)
    assert_array_equal(itl.restore(given).restored, given)
    assert_allclose(itl.restore(given, width=1).restored, 7, atol=1e-3)


def test_tiles_leave_no_seams_and_holes_stay_in_range(monkeypatch):
    monkeypatch.setitem(restoration._TILES, 2, (16, 8))
    assert_allclose(itl.restore(spoilt(WAVES, 1)[0]).restored, WAVES, atol=0.01)
    restored = itl.restore(np.pad(WAVES, ((0, 0), (0, 40)), constant_values=np.nan)).restored
    assert_allclose(restored[:, :29], WAVES, atol=3e-3)
    assert 0.29 < restored.min() < restored.max() < 0.71


def test_the_callers_atoms_predict_what_cosines_cannot():
    period = np.random.default_rng(0).normal(size=9)
    clean = np.tile(period, 40)
    atoms = 50 * itl.extract_patches(clean[:40], 32).T
    given = spoilt(clean, np.nan)[0]
    assert_allclose(itl.restore(given, dictionary=atoms).restored, clean, atol=0.05)


def test_the_cosines_given_are_the_default_and_transposed_are_refused():
    given, cosines = spoilt(PHOTO, 1.0)[0], itl.dct_dictionary((8, 8))
    explicit = itl.restore(given, dictionary=cosines).restored
    assert_allclose(explicit, itl.restore(given).restored, atol=5e-3)
    with pytest.raises(ValueError, match="64 atoms of 16 × 16.*transpose"):
        itl.restore(np.ones((20, 20)), dictionary=cosines.T)


@pytest.mark.slow
def test_atoms_learned_from_a_damaged_texture_beat_the_cosines():
    clean = inputs.photograph("gravel")[:128, :128]
    given, _ = damage_photograph(np.random.default_rng(1), clean, "30% random-valued")
    first = itl.restore(given)
    patches, trust = (np.asarray(itl.extract_patches(x, 8)) for x in jax.tree.leaves(first))
    patches = patches - patches.mean(axis=1, keepdims=True)
    options = {"solver": itl.omp, "mask": trust > 0.5, "batch_size": 2048}
    atoms, _ = itl.learn_dictionary(jax.random.key(0), patches, 128, 4, **options)
    second = itl.restore(given, dictionary=atoms)
    assert psnr(second.restored, clean) > psnr(first.restored, clean) + 0.2


@pytest.mark.slow
def test_memory_is_flat(monkeypatch):
    monkeypatch.setitem(restoration._TILES, 1, (4096, 256))

    def peak(length):
        given = np.zeros(length, np.float32)
        given[: len(TONE)] = spoilt(TONE, 3)[0]
        tracemalloc.start()
        itl.restore(given)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most - 2 * given.nbytes

    peak(1000)
    assert peak(1 << 18) < 1.3 * peak(1 << 14)


def test_a_new_size_compiles_nothing(caplog):
    itl.restore(spoilt(WAVES, 1)[0])
    with jax.log_compiles():
        itl.restore(spoilt(PHOTO[:37], 1)[0])
    assert "Compiling" not in caplog.text


def test_progress_is_shown_on_request_and_the_result_is_frozen(capsys):
    result = itl.restore(TONE)
    assert not capsys.readouterr().err
    itl.restore(TONE, progress=True)
    assert "1/1" in capsys.readouterr().err
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.restored = None


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (np.ones((9, 9, 3)), {}, "channel_axis=2"),
        (np.ones((2, 9000)), {}, "channel_axis=0"),
        (np.ones((9, 9, 9, 3)), {"channel_axis": -1}, "one series or one image"),
        (np.ones(0), {}, "one series or one image"),
        (WAVES, {"channel_axis": 2}, "`channel_axis` must be an axis"),
        (WAVES, {"dictionary": np.eye(64), "patch": 6}, "Pass the `patch`"),
        (WAVES, {"dictionary": np.ones((100, 64)), "patch": 8}, "Transpose"),
        (WAVES, {"dictionary": np.eye(30)}, "Pass the `patch`"),
        (WAVES, {"dictionary": np.ones((40, 64))}, "8 × 8 patches, transpose"),
        ("photo.png", {}, "Read the file"),
        (WAVES, {"dictionary": np.full((64, 9), np.nan)}, "finite matrix"),
        (WAVES, {"patch": 1}, "`patch` must hold"),
        (WAVES, {"mask": np.ones((29, 23), bool)}, "`mask` must have the shape"),
        (WAVES, {"mask": np.ones((23, 29))}, "`mask` must be boolean"),
        (WAVES * np.nan, {}, "no observed sample"),
        (WAVES * 1j, {}, "real numbers"),
    ],
)
def test_mistakes_get_their_cure(given, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        itl.restore(given, **options)


def test_under_jit_it_says_so():
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(itl.restore)(TONE)
