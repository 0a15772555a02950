"""What each keyword of `restore` promises, in a series and in a picture."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from skimage.restoration import inpaint_biharmonic
from threadpoolctl import threadpool_info, threadpool_limits

import itl_jax as itl
from experiments.harness import inputs
from experiments.harness.damage import best_median, damage_photograph, psnr
from itl_jax.restoration.threads import one_blas_thread

pytestmark = pytest.mark.xdist_group("restore")

TIME = np.arange(3000)
TONE = np.sin(TIME / 5) * np.cos(TIME / 31)
PHOTO = inputs.photograph("astronaut")[80:144, 190:254]
both = pytest.mark.parametrize("clean", [TONE, PHOTO], ids=["series", "picture"])


def noise(shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


@both
@pytest.mark.parametrize("fill", [0, -9999, 1e300])
def test_without_detecting_or_denoising_only_the_masked_samples_change(clean, fill):
    given = clean + 0.05 * noise(clean.shape) + 9 * (noise(clean.shape, 1) > 2.5)
    seen = noise(clean.shape, 2) < 1.5
    seen[..., :7] = False
    options = {"mask": seen, "detect": False, "denoise": False}
    result = itl.restore(np.where(seen, given, fill), **options)
    assert_array_equal(result.restored[seen], given[seen])
    assert_array_equal(result.weights, seen)
    assert_array_equal(result.restored, itl.restore(given, **options).restored)


def test_a_smooth_bump_is_damage_only_if_it_fits_into_the_width():
    def bump(centre, deviation):
        return np.exp(-(((TIME - centre) / deviation) ** 2) / 2)

    ground = 50 * bump(2000, 12) + 0.2 * ndimage.gaussian_filter1d(noise(len(TIME)), 1)
    given = ground + 30 * bump(700, 1.3)
    assert_allclose(itl.restore(given, width=12).restored, ground, atol=1.5)
    assert_array_equal(itl.restore(given, width=2).restored[1950:2050], given[1950:2050])


def test_a_plateau_wider_than_the_width_stays():
    given = 0.01 * noise(len(TIME)) + (np.abs(TIME - 500) < 3) + (np.abs(TIME - 1500) < 20)
    restored = itl.restore(given, width=8).restored
    assert_allclose(restored, np.abs(TIME - 1500) < 20, atol=0.05)


def test_a_thick_track_goes_with_a_width():
    rows, columns = np.indices((64, 64))
    track = (np.abs(rows - 2 * columns + 30) < 4) & (np.abs(rows - 32) < 15)
    clean = 100 + 40 * np.sin(columns / 3) + noise((64, 64))
    given = clean + 500 * track * (2 + np.tanh(noise((64, 64), 1)))
    assert_allclose(itl.restore(given, width=4, denoise=False).restored, clean, atol=8)


@pytest.mark.parametrize("damage", ["scratches", "text"])
def test_white_strokes_go_with_a_width(damage):
    clean = inputs.photograph("astronaut")[40:168, 160:288]
    damaged, _ = damage_photograph(np.random.default_rng(0), clean, damage)
    score = partial(psnr, clean=clean)
    assert score(itl.restore(damaged, width=2).restored) > score(best_median(damaged, score)) + 4


@pytest.mark.parametrize("shape", [(3000,), (80, 80)])
def test_the_threshold_counts_deviations(shape):
    given, places = noise(shape), np.arange(410, 2900, 333)
    given.flat[places] = 10
    for threshold, found in ((5, True), (16, False)):
        weights = itl.restore(given, threshold=threshold).weights.ravel()
        assert_array_equal(weights[places] < 0.5, found)
        assert np.sum(np.delete(weights, places) < 0.5) <= 3


@both
def test_denoising_is_done_on_request_and_left_on_request(clean):
    slight, plain = (clean + level * noise(clean.shape) for level in (0.015, 0.08))
    assert_array_equal(itl.restore(slight, detect=False, denoise="auto").restored, slight)
    assert_array_equal(itl.restore(plain, detect=False).restored, plain)
    for given, denoise in ((slight, True), (plain, "auto")):
        calm = itl.restore(given, detect=False, denoise=denoise).restored
        assert psnr(calm, clean) > psnr(given, clean) + 1


def test_left_to_itself_it_does_not_take_much_of_a_series():
    given = TONE + 0.3 * noise(len(TIME))
    assert_array_equal(itl.restore(given, detect=False, denoise="auto").restored, given)


@pytest.mark.parametrize(
    ("low", "high", "clipped"), [(-0.7, 0.6, True), (-np.inf, 0.6, (-np.inf, 0.6))]
)
def test_clipped_peaks_come_back_beyond_their_levels(low, high, clipped):
    given = TONE.clip(low, high)
    result = itl.restore(given, clipped=clipped, detect=False)
    assert_allclose(result.restored, TONE, atol=0.02)
    assert_array_equal(result.weights == 0, (given == low) | (given == high))
    assert result.restored[given == high].min() >= high - 1e-6


def test_clipped_integers_are_not_held_to_their_dtype():
    given = np.int16((45000 * TONE).clip(-32768, 32767))
    assert_allclose(itl.restore(given, clipped=True).restored, 45000 * TONE, atol=900)


def test_a_clipped_picture_is_at_least_as_bright_there():
    clean = 0.5 + 0.5 * np.sin(np.arange(40) / 2)[:, None] * np.cos(np.arange(50) / 2.5)
    given = np.minimum(clean, 0.9)
    restored = itl.restore(given, clipped=(-np.inf, 0.9), detect=False).restored
    assert restored[given == 0.9].min() >= 0.9 - 1e-6
    assert psnr(restored, clean) > psnr(given, clean) + 6


def test_wide_holes_are_filled_better_than_by_biharmonic_inpainting():
    clean, lost = inputs.photograph("brick")[:96, :96], np.zeros((96, 96), bool)
    lost[20:36, 25:41] = lost[60:76, 50:66] = True
    restored = itl.restore(clean * ~lost, mask=~lost, detect=False, denoise=False).restored
    assert psnr(restored, clean) > psnr(inpaint_biharmonic(clean * ~lost, lost), clean) + 1


@pytest.mark.parametrize(
    "options",
    [
        {"width": 0},
        {"width": 2.5},
        {"width": 10**4},
        {"threshold": 0},
        {"threshold": np.nan},
        {"threshold": "high"},
        {"detect": "no"},
        {"denoise": 0.1},
        {"denoise": "always"},
        {"clipped": 0.9},
        {"clipped": (1, -1)},
    ],
    ids=str,
)
def test_a_bad_keyword_is_named(options):
    with pytest.raises((TypeError, ValueError), match=f"`{next(iter(options))}`"):
        itl.restore(TONE, **options)


@pytest.mark.parametrize(
    ("given", "axis", "cure"),
    [
        (np.ones((1000, 6)), None, 1),
        (np.ones((3, 40)), None, 0),
        (noise((200, 40)) + 100 * noise(40)[None], None, 1),
        (np.ones((5, 88200)), -1, 0),
    ],
)
def test_a_doubtful_reading_of_the_axes_is_refused(given, axis, cure):
    with pytest.raises(ValueError, match=f"`channel_axis={cure}`"):
        itl.restore(given, channel_axis=axis)


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8"])
def test_the_levels_of_clipping_are_met_in_the_samples_own_digits(dtype):
    given = np.float32(TONE).clip(-0.9, 0.9).astype(dtype)
    assert_allclose(itl.restore(given, clipped=(-0.9, 0.9), detect=False).restored, TONE, atol=0.02)


def test_overlapping_calls_give_blas_its_threads_back():
    def counts():
        return [one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"]

    first, second = one_blas_thread(), one_blas_thread()
    with threadpool_limits(2, "blas"):
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert set(counts()) == {1}
        second.__exit__(None, None, None)
        assert set(counts()) == {2}
