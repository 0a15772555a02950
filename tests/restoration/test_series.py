"""The model of a series against independent answers, and the kinds of signal that it must keep."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, signal

import itl_jax as itl
from experiments.harness import everyday
from itl_jax.restoration.series import detection
from itl_jax.restoration.series.autoregression import Model, burg, interpolate, yule_walker

TIME, TAPS = np.arange(2000), np.array([1, -1.2, 0.6])
TONE = np.sin(TIME / 5) * np.cos(TIME / 31)


def noise(seed, n=2000):
    return np.random.default_rng(seed).normal(size=n)


def test_both_estimators_find_a_known_filter():
    samples = 7 + signal.lfilter([2], TAPS, noise(0, 20000))
    known = np.arange(20000) % 500 > 80
    for model in (*yule_walker([samples], 16, 1.0), burg(samples * known, known, 2)):
        assert_allclose(model.taps, TAPS, atol=0.03)
        assert (model.level, model.deviation) == pytest.approx((7, 2), abs=0.1)


@pytest.mark.parametrize("places", [[5, 6, 7, 9, 30, 50, 51], range(10, 50)])
@pytest.mark.parametrize("taps", [TAPS, 0.8 ** np.arange(20)])
def test_interpolation_is_least_squares_on_the_innovations(taps, places):
    samples, lost = noise(1, 60), np.isin(np.arange(60), places)
    matrix = linalg.convolution_matrix(taps, 60)
    best = np.linalg.lstsq(matrix[:, lost], -matrix[:, ~lost] @ (samples[~lost] - 3))[0] + 3
    assert_allclose(interpolate(Model(taps, 3, 1), samples, lost)[lost], best)


UNDAMAGED = {
    "white noise": noise(2),
    "counts": np.random.default_rng(3).poisson(9, 2000),
    "rare events": np.random.default_rng(3).random(2000) < 0.05,
    "wind": np.random.default_rng(4).weibull(2, 1461),
    **{f"a period of {n}": np.sin(2 * np.pi * TIME / n) for n in (4, 7, 8)},
    "chirp": signal.chirp(TIME, 0.001, 2000, 0.4),
    "sawtooth": TIME % 37 / 37,
    "square wave": 1.0 * (TIME % 90 < 40),
    "steps": np.repeat(5 * noise(5, 10), 200) + 0.03 * noise(6),
    "onset": signal.lfilter([1], TAPS, noise(7)) * (1 + 50 * (TIME >= 700) * 0.997 ** (TIME - 700)),
    "drum": 0.98 ** (TIME % 400) * np.sin(TIME % 400 / 3) + 1e-3 * noise(8),
    "a coarse sensor": np.round(20 + np.sin(TIME / 300) + 0.02 * noise(9), 1),
}


@pytest.mark.parametrize("kind", UNDAMAGED)
def test_an_undamaged_series_comes_back_exactly(kind):
    assert_array_equal(itl.restore(UNDAMAGED[kind]).restored, UNDAMAGED[kind])


@pytest.mark.parametrize("giant", [0.5 * TIME, -9999.0 * (np.abs(TIME - 1003) < 3)])
def test_clicks_are_found_beside_something_far_larger(giant):
    hit = TIME % 89 == 50
    assert_array_equal(itl.restore(TONE + 3 * hit + giant).weights[hit], 0)


@pytest.mark.parametrize("fill", [1e10, -1e20, 9.97e36, 1e300])
@pytest.mark.parametrize("n", [40, 2000])
def test_a_run_of_huge_fill_values_is_repaired_as_a_gap_is(fill, n):
    given, run = (TONE + 3 * (TIME % 89 == 50))[:n], np.abs(TIME[:n] - 20.5) < 3
    found, masked = itl.restore(np.where(run, fill, given)), itl.restore(given, mask=~run)
    assert_allclose(found.restored, masked.restored, atol=1e-9)
    assert_allclose(found.restored, TONE[:n], atol=0.3)


@pytest.mark.parametrize("place", range(9))
def test_nine_samples_are_enough(place):
    clean = np.array([3, 3.1, 2.9, 3, 3, 3.1, 3, 2.9, 3])
    assert_allclose(
        itl.restore(np.where(np.arange(9) == place, 40, clean)).restored, clean, atol=0.2
    )


@pytest.mark.parametrize("crowd", [0, 7])
def test_dense_clicks_do_not_take_a_heartbeat_with_them(crowd):
    clean = everyday.pulses(40)
    damaged, _ = everyday.damage_series(np.random.default_rng(5), clean, "clicks")
    places = 1000 + np.argmax(clean[1000:2000]) + 2 * np.arange(crowd) - 6
    damaged[places] = clean[places] + 4 * clean.std() * np.array([1, -1, -1, 1, -1, 1, 1])[:crowd]
    assert_allclose(itl.restore(damaged).restored, clean, atol=0.1)


@pytest.mark.parametrize("gap", [slice(0, 60), slice(900, 1100), slice(1950, None)], ids=str)
def test_a_long_gap_in_a_chord_is_bridged(gap):
    given = TONE + 1e-4 * noise(0)
    given[gap] = np.nan
    assert_allclose(itl.restore(given).restored, TONE, atol=0.02 if gap.start == 900 else 0.1)


def test_a_gap_longer_than_any_model_stays_in_range():
    given = np.concatenate([TONE, np.full(9000, np.nan), TONE])
    assert np.abs(itl.restore(given).restored).max() < 1.5


def test_a_channel_fills_its_gap_from_the_others_only_if_they_are_related():
    sources = signal.lfilter([1], [1, -0.9], noise(0, (3, 2000)))
    clean = np.column_stack([sources[0] + 2 * sources[1], *sources])
    given = clean.copy()
    given[500:600, 0] = given[1200:1300, 3] = np.nan
    restored = itl.restore(given, channel_axis=1, detect=False).restored
    assert_allclose(restored[:, :3], clean[:, :3], atol=1e-6)
    assert_allclose(restored[:, 3], itl.restore(given[:, 3], detect=False).restored)


def test_all_frames_at_once_get_the_filters_that_scipy_solves_for():
    frames = [
        signal.lfilter([1], TAPS, noise(0, 512)),
        TONE[:512] + noise(1, 512) / 9,
        0 * TONE[:512],
    ]
    *models, flat = yule_walker(frames, 64, 0.3)
    assert (len(flat.taps), flat.deviation) == (1, 0)
    for frame, model in zip(frames, models, strict=False):
        tapered, order = np.hanning(514)[1:-1] * (frame - model.level), len(model.taps) - 1
        lags = np.correlate(tapered, tapered, "full")[511:]
        expected = linalg.solve_toeplitz(lags[:order], lags[1 : order + 1])
        assert_allclose(model.taps[1:], -expected, atol=1e-6)


@pytest.mark.parametrize(
    ("width", "places", "seed"),
    [(12, [80, 82], 1), (8, [120, 122, 124], 4), (8, [120, 122, 124], 5)],
)
def test_close_bursts_do_not_pass_for_a_loud_stretch(width, places, seed):
    clean = TONE + 0.003 * noise(99)
    damaged = clean + 2 * np.isin(TIME // width, places) * noise(seed)
    assert_allclose(itl.restore(damaged).restored, clean, atol=0.05)


@pytest.mark.parametrize("width", [None, 24])
def test_frames_and_suspects_are_judged_in_a_group_as_they_are_alone(width, monkeypatch):
    clean = signal.lfilter([1], TAPS, noise(3, 6000))
    given, _ = everyday.damage_series(np.random.default_rng(3), clean, "bursts")
    given[2000:3400] = np.where(np.arange(1400) % 300 < 6, given[2000:3400], np.nan)
    together = itl.restore(given, width=width)
    monkeypatch.setattr(detection, "_MOST_NUMBERS", 1)
    alone = itl.restore(given, width=width)
    assert np.sum(together.weights[:2000] == 0) > 10
    assert_array_equal(together.weights, alone.weights)
    assert_allclose(together.restored, alone.restored, atol=1e-6)
