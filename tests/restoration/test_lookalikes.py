"""Without a keyword, signal that looks like damage comes back as it is."""

import numpy as np
import pandas as pd
import pytest
import skimage
from numpy.testing import assert_allclose, assert_array_equal

import itl_jax as itl

pytestmark = pytest.mark.xdist_group("restore")

RNG, TIME = np.random.default_rng(7), np.arange(1500)
Y, X = np.indices((64, 64))


def lines(shape, least, most):
    centres = np.arange(60, 1450, 115) + RNG.random(13)
    return np.geomspace(least, most, 13) @ shape(TIME - centres[:, None])


def stars():
    places = RNG.random((9, 2)) + np.mgrid[12:60:18, 12:60:18].reshape(2, -1).T
    return sum(4e3 * np.exp(-((Y - y) ** 2 + (X - x) ** 2) / 0.8) for y, x in places)


KEPT = {
    "rainfall": (RNG.random(1500) < 0.3) * RNG.gamma(0.8, 12, 1500),
    "narrow lines": RNG.normal(lines(lambda t: np.exp(-(t**2) / 1.2), 20, 3000)),
    "Lorentzian dips": RNG.normal(-lines(lambda t: 1 / (1 + t**2), 30, 300)),
    "waiting times": RNG.exponential(size=1500),
    "stars": 1.0 * RNG.poisson(200 + stars()),
    "drawing": RNG.normal(np.where((X == Y) | (X // 2 + Y == 45) | (Y == 9), 40, 230), 3),
    "dashes": RNG.normal(np.where((Y % 16 == 3) & (X % 8 < 4), 40, 220), 3),
    "dither": 1.0 * (RNG.random((64, 64)) < X / 64),
    "photons": 1.0 * RNG.poisson(0.05, (64, 64)),
    "mosaic": skimage.data.coffee()[60:124, 180:244][Y, X, Y % 2 + X % 2],
}


@pytest.mark.parametrize("kind", KEPT)
def test_it_is_kept(kind):
    given = KEPT[kind]
    assert_allclose(itl.restore(given).restored, given, atol=0.1 * np.ptp(given))


@pytest.mark.parametrize(
    ("kind", "places"),
    [
        ("narrow lines", [100, 800]),
        ("waiting times", [300]),
        ("stars", [1300, 2600]),
        ("mosaic", [999]),
    ],
)
def test_damage_beside_it_still_goes(kind, places):
    given = np.float64(KEPT[kind])
    given.flat[places] += 3000
    changes = np.abs(itl.restore(given).restored - given)
    assert_array_equal(np.flatnonzero(changes > 0.03 * np.ptp(KEPT[kind])), places)


def test_a_frame_has_a_channel_in_each_column():
    waves = np.sin(TIME[:200, None] / [30, 45, 11]) + RNG.normal([12, 1013, 5], 0.1, (200, 3))
    frame = pd.DataFrame(waves, columns=["temperature", "pressure", "wind"], copy=True)
    frame.iloc[70, 1] = 900
    result = itl.restore(frame)
    assert_allclose(result.restored, waves, atol=0.4)
    assert np.argwhere(result.restored != frame.to_numpy()).tolist() == [[70, 1]]
