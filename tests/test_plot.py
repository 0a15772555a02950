"""The pictures hold the data that they are given."""

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

from itl_jax import plot
from itl_jax.tuning import History

IMAGES = np.random.default_rng(0).random((3, 4, 5))


@pytest.fixture
def ax():
    return Figure().subplots()


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_xydata()


def test_code_marks_both_supports(ax):
    assert plot.code([0, 2, 0, -1], [3, 0, 0, -1], ax=ax) is ax
    assert_array_equal(line(ax, "found"), [[1, 2], [3, -1]])
    assert_array_equal(line(ax, "true"), [[0, 3], [3, -1]])
    with pytest.raises(ValueError, match="one row"):
        plot.code(np.eye(3), ax=ax)


@pytest.mark.parametrize("count", [1, 3])
def test_restoration_takes_one_axes_or_three(count):
    axes = plot.restoration(*IMAGES.reshape(3, -1), shape=(4, 5), ax=Figure().subplots(1, count))
    assert_array_equal([panel.images[0].get_array() for panel in axes], IMAGES)


def test_restoration_is_not_blinded_by_an_outlier_and_asks_for_a_shape(ax):
    images = IMAGES.copy()
    images[0, 0, 0] = 1e6
    assert plot.restoration(*images, ax=ax)[0].images[0].get_clim()[1] <= 1
    with pytest.raises(ValueError, match="shape"):
        plot.restoration(*IMAGES.reshape(3, -1), ax=ax)


def test_restoration_draws_colour_and_series(ax):
    colour = np.uint8(np.arange(18).reshape(2, 3, 3) * 15)
    shown = plot.restoration(colour, colour, np.ones(colour.shape), ax=ax)[0].images[0].get_array()
    assert_allclose(shown, colour / 255)
    panels = plot.restoration(*IMAGES[0, :3], shape=(5,), ax=ax)
    assert_array_equal([panel.lines[0].get_ydata() for panel in panels], IMAGES[0, :3])


def test_a_complex_code_shows_its_magnitudes(ax):
    assert_array_equal(line(plot.code([0, 3 + 4j], ax=ax), "found"), [[1, 5]])


def test_history_makes_its_own_axes_and_skips_nan():
    matplotlib.use("agg")
    ax = plot.history(History(loss=np.array([3, np.nan, 1, 2]), params={}))
    assert_array_equal(line(ax, "best so far")[:, 1], [3, 3, 1, 1])
    matplotlib.pyplot.close(ax.figure)


def test_atoms_are_tiles_or_curves(ax):
    dictionary = np.array([[2, 0, 0, -2], [0, 0, 0, 0], [1, 1, 1, 1]]).T
    tiles = plot.atoms(dictionary, ax=ax).images[0].get_array()
    assert_allclose(tiles[:2], [[0.9, 0.5, 1, 0.5, 0.5], [0.5, 0.1, 1, 0.5, 0.5]])
    assert len(plot.atoms(dictionary, shape=4, ax=ax).lines) == 3
    assert_allclose(plot.atoms(dictionary, shape=(2, 2, 1), ax=ax).images[1].get_array(), tiles)
    with pytest.raises(ValueError, match="`shape`"):
        plot.atoms(dictionary, shape=(3, 3))


AWKWARD = {
    "masked": (np.ma.masked_less(IMAGES, 0.2), np.where(IMAGES < 0.2, np.nan, IMAGES)),
    "complex": (IMAGES * 1j, IMAGES),
    "nothing known": (IMAGES * np.inf, IMAGES * np.nan),
    "wide integers": (np.int16(IMAGES > 0.5) * 32767 - np.int16(IMAGES < 0.5) * 32767,) * 2,
    "true and false": (IMAGES > 0.5,) * 2,
}


@pytest.mark.parametrize("kind", AWKWARD)
def test_restoration_draws_any_samples(kind, ax):
    given, shown = AWKWARD[kind]
    panels = plot.restoration(*given, ax=ax)
    assert_allclose([panel.images[0].get_array().filled(np.nan) for panel in panels], shown)
    panels = plot.restoration(*given[:, 0], shape=(5,), ax=ax)
    assert_allclose([panel.lines[0].get_ydata() for panel in panels], shown[:, 0])
    ax.figure.draw_without_rendering()


def test_a_band_of_nan_and_a_result_beyond_the_inputs_dtype_are_drawn(ax):
    colour = np.stack([IMAGES[0], IMAGES[1], np.full((4, 5), np.nan)], axis=-1)
    shown = plot.restoration(colour, colour, np.ones(colour.shape), ax=ax)[1].images[0].get_array()
    assert_array_equal(shown[..., 2], 1)
    clipped, peak = np.int16([0, 32767, 0]), np.array([0, 5e4, 0])
    assert plot.restoration(clipped, peak, [1, 0, 1], shape=3, ax=ax)[0].get_ylim()[1] > 5e4


def test_an_alpha_channel_is_left_out_and_bare_losses_are_drawn(ax):
    rgba = np.linspace(0, 1, 24).reshape(2, 3, 4)
    assert_allclose(
        plot.restoration(rgba, rgba, rgba, ax=ax)[2].images[0].get_array(), rgba[..., :3]
    )
    assert_array_equal(line(plot.history([3, 1, 2], ax=ax), "best so far")[:, 1], [3, 1, 1])
