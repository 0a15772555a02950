"""The examples in the manual run, and give the answers that their files hide."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import ExifTags, Image
from scipy.io import wavfile

import itl_jax as itl
import itl_jax.plot
import itl_jax.sklearn
from experiments import guides
from experiments.guides import examples, run_page
from experiments.harness.learners import recovered
from experiments.harness.samples import write_samples

ROOT = Path(__file__).parent.parent
PAGES = sorted((ROOT / "docs").rglob("*.md"))

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def truth(tmp_path_factory):
    return SimpleNamespace(**write_samples(tmp_path_factory.mktemp("samples")))


@pytest.fixture
def run(tmp_path):
    def run_guide(name):
        (page,) = (page for page in guides.GUIDES if page.stem == name)
        names = run_page(page, tmp_path)
        assert (tmp_path / f"{name}.png").stat().st_size > 3000
        return SimpleNamespace(**names)

    return run_guide


def test_start(run):
    page = run("start")
    assert page.solution.support.tolist() == [17, 3]
    assert_allclose(itl.reconstruct(page.dictionary, page.robust), page.clean, atol=1e-3)
    assert_array_equal(page.outliers, page.signal == 8)


def test_recording(run, truth, tmp_path):
    page = run("recording")
    assert np.abs(wavfile.read(tmp_path / "restored.wav")[1] - truth.record).max() < 700
    assert np.abs(page.declipped - truth.record).max() < 700


def test_series(run, truth):
    page = run("series")
    assert np.abs(page.result.restored - truth.spectrum).max() < 60
    assert page.result.restored[450] == page.counts[450]
    assert np.sum(page.repaired.weights < 0.5) == 3 + 40


def test_picture(run, truth):
    page = run("picture")
    assert np.std(page.result.restored - truth.wall) < 2
    assert_array_equal(page.filled[page.good], page.result.restored[page.good])
    assert np.abs(page.filled - truth.wall).max() < 35
    assert page.cleaned[25, 50] < 260
    assert page.cleaned[44, 31] > 0.98 * page.sky[44, 31]


def test_unmixing(run, truth):
    assert_allclose(run("unmixing").shares, truth.shares, atol=0.02)


def test_error_bars(run):
    page = run("error_bars")
    assert page.sweep.n_selected.tolist() == [1, 2, 3, 4, 5, 6, 7, 8]
    assert page.best.n_selected == 3
    assert_allclose(np.asarray(page.best.coef)[[2, 5, 11]], [2, -1, 0.6], atol=0.05)


@pytest.fixture
def samples(tmp_path_factory, monkeypatch):
    """A copy that the guides then read."""
    folder = shutil.copytree(guides.SAMPLES, tmp_path_factory.mktemp("saved") / "samples")
    monkeypatch.setattr(guides, "SAMPLES", folder)
    return folder


def test_files_as_a_spreadsheet_saves_them_give_the_same_answers(run, truth, samples):
    for path in samples.glob("*.csv"):
        text = pd.read_csv(path).iloc[:, ::-1].to_csv(sep=";")
        path.write_text(text.replace("\n", "\n\n", 2), "utf-8-sig")
    test_series(run, truth)
    test_unmixing(run, truth)
    test_error_bars(run)
    page = run("table")
    assert set(page.X.columns[page.model.coef_ != 0]) == {"x3", "x11"}


def test_a_rotated_palette_picture_is_repaired_as_it_is_shown(run, truth, samples):
    order = np.uint8(np.random.default_rng(0).permutation(256))
    image = Image.fromarray(order[np.rot90(np.asarray(Image.open(samples / "wall.png")))])
    image.putpalette(np.repeat(np.uint8(np.argsort(order)), 3).tobytes())
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    image.save(samples / "wall.png", exif=exif)
    assert np.std(run("picture").result.restored - truth.wall[..., None]) < 2


def test_frequencies(run):
    assert np.sort(run("frequencies").solution.support).tolist() == [[20, 75]] * 3


def test_table(run):
    page = run("table")
    model = page.model
    assert_allclose(page.lasso.coef_, model.coef_, atol=0.1)
    assert abs(page.intercept - 7) < 0.5
    assert not page.lasso.weights_[:12].any()
    assert np.flatnonzero(model.coef_).tolist() == [3, 11]
    assert_array_equal(np.flatnonzero(model.weights_ < 0.1), np.arange(12))
    assert abs(model.intercept_ - 7) < 0.1


def test_classify(run):
    page = run("classify")
    assert_array_equal(page.found, page.data.labels[page.test])


def test_dictionary(run, truth):
    page = run("dictionary")
    assert recovered(truth.shapes, page.dictionary) == 1
    assert recovered(page.parts.T, page.learned) == 1
    assert np.std(page.restored - truth.wall) < 3


def test_operators(run, truth):
    page = run("operators")
    assert np.std(np.asarray(page.fit) - truth.echoes) < 0.02
    assert page.scan.shape == (page.keep.sum(), 4096)
    assert page.steps_and_waves.shape == (5000, 10_000)
    assert np.asarray(page.slope) @ (page.pulse - page.too_wide) < 0


def test_tuning(run):
    page = run("tuning")
    assert page.history.loss.min() < page.history.loss[0]
    without = jax.grad(page.misfit)(page.dictionary, page.signals[1:])
    assert_allclose(page.gradient, without, atol=1e-3)


def test_training(run):
    with jax.numpy_dtype_promotion("standard"):  # optax needs it.
        page = run("training")
    assert page.after < 0.8 * page.before
    moved = np.asarray(page.model.atoms != page.problem.dictionary)
    assert moved.any(axis=0).all(), "every atom gets a gradient"
    assert page.entropies[-1] < page.entropies[0] / 2
    assert np.median(np.linalg.norm(page.solution.coef - page.problem.coef, axis=1)) < 1e-3


def test_large(run):
    solution = run("large").solution
    norms = solution.residual_norms[solution.n_selected < 12]
    assert len(norms) > 300
    assert (norms[:, -1] <= 0.03 * norms[:, 0]).all()
    assert solution.residual is None
    assert solution.weights.shape[1] == 64


def test_every_guide_has_its_test():
    assert [page.stem for page in guides.GUIDES if f"test_{page.stem}" not in globals()] == []


OTHER_PAGES = [page for page in PAGES if examples(page) and page not in guides.GUIDES]


@pytest.mark.parametrize("page", OTHER_PAGES, ids=lambda page: page.name)
def test_the_examples_of_another_page_keep_their_own_assertions(
    page, tmp_path, monkeypatch, request
):
    code = "".join(examples(page))
    if "ITL_JAX_YALEB" in code:
        monkeypatch.setenv("ITL_JAX_YALEB", str(request.getfixturevalue("yale_b_path").resolve()))
    assert "\nassert " in code
    run_page(page, tmp_path)
