"""The inputs that the experiments share."""

import numpy as np
import pytest
from PIL import Image
from scipy import fft

from experiments.harness import inputs, patches


def assert_consistent(job, n_atoms, n_signals, shape):
    m = shape[0] * shape[1]
    assert job.shape == shape
    assert job.dictionary.shape == (m, n_atoms)
    assert job.signals.shape == job.clean.shape == job.occluded.shape == (n_signals, m)
    assert job.dictionary.dtype == job.signals.dtype == job.clean.dtype == np.float32
    np.testing.assert_allclose(np.linalg.norm(job.dictionary, axis=0), 1, rtol=1e-4)
    np.testing.assert_array_equal(job.signals[~job.occluded], job.clean[~job.occluded])
    nearest = job.labels[(job.clean @ job.dictionary).argmax(axis=1)]
    assert np.mean(nearest == job.true_labels) > 0.5


def test_digits_job():
    job = inputs.digits_job(0, hot_fraction=0.15)
    assert_consistent(job, 1000, 797, (8, 8))
    assert np.all(job.signals[job.occluded] == 48)
    assert job.occluded.mean() == pytest.approx(0.15, abs=0.01)


@pytest.mark.parametrize(("protocol", "counts"), [("halves", (1209, 1205)), ("wright", (719, 455))])
@pytest.mark.slow
def test_face_job(yale_b_path, protocol, counts):
    job = inputs.face_job(protocol, 0, fraction=0.2, shape=(48, 42))
    assert_consistent(job, *counts, (48, 42))
    assert np.all(job.occluded.sum(axis=1) == 400)


def test_face_job_says_how_to_get_faces(monkeypatch):
    monkeypatch.delenv("ITL_JAX_YALEB", raising=False)
    assert not inputs.have_faces()
    with pytest.raises(RuntimeError, match="ITL_JAX_YALEB"):
        inputs.face_job("halves", 0, fraction=0.2)


@pytest.mark.parametrize("name", inputs.PHOTOGRAPHS)
def test_photographs_are_grey(name):
    picture = inputs.photograph(name)
    assert (picture.ndim, picture.dtype) == (2, np.float32)
    assert 0 <= picture.min() < picture.max() <= 1


def test_the_occluder_is_named_without_its_path(tmp_path, monkeypatch):
    monkeypatch.delenv("ITL_JAX_OCCLUDER", raising=False)
    assert inputs.occluder()[1] == "chelsea (scikit-image)"
    Image.new("RGBA", (7, 5), (51, 51, 51, 9)).save(tmp_path / "slate.png")
    monkeypatch.setenv("ITL_JAX_OCCLUDER", str(tmp_path / "slate.png"))
    picture, name = inputs.occluder()
    assert name == "slate"
    np.testing.assert_allclose(picture, np.full((5, 7), 0.2), rtol=1e-6)


def test_cosine_atoms_have_their_frequencies():
    dictionary = patches.dct_dictionary()
    assert dictionary.shape == (64, 256)
    assert np.linalg.matrix_rank(dictionary) == 64
    np.testing.assert_allclose(np.linalg.norm(dictionary, axis=0), 1, rtol=1e-6)
    np.testing.assert_allclose(dictionary.sum(axis=0), [8] + [0] * 255, atol=1e-5)
    # One cycle down and two across.
    spectrum = np.abs(fft.fft2(dictionary[:, 4 * 16 + 8].reshape(8, 8)))
    assert np.argwhere(spectrum > 1e-4).tolist() == [[1, 2], [1, 6], [7, 2], [7, 6]]


def test_impulses_are_black_or_white():
    picture, hit = patches.salt_and_pepper(0, np.full((200, 200), 0.5, np.float32), fraction=0.2)
    np.testing.assert_array_equal(hit, picture != 0.5)
    assert [np.mean(picture == 0), np.mean(picture == 1)] == pytest.approx([0.1, 0.1], abs=0.01)
