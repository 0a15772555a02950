"""Folders of a user's own images, and Yale B's MATLAB files."""

import shutil
import unicodedata

import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image
from scipy.io import savemat

from itl_jax import datasets
from itl_jax.datasets import _matlab

CLASSES = ("Émile Zola", "s2", "s10")
PIXELS = np.random.default_rng(0).integers(256, size=(6, 6, 4), dtype=np.uint8)


@pytest.fixture
def folder(tmp_path):
    root = tmp_path / "my faces"
    for index, pixels in enumerate(PIXELS):
        owner = root / unicodedata.normalize("NFD", CLASSES[index // 2])
        owner.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(owner / ("9.PNG", "10.tif")[index % 2])
    for clutter in ("README.txt", "preview.png", "s2/Thumbs.db", "s2/._9.png", ".git/a.png"):
        (root / clutter).parent.mkdir(exist_ok=True)
        (root / clutter).write_text("no image")
    return root


@pytest.mark.parametrize("route", ["path", "parent", "zip", "home", "dot"])
def test_every_route_gives_the_same_images_in_natural_order(folder, route, monkeypatch):
    monkeypatch.setenv("HOME", str(folder.parent))
    monkeypatch.chdir(folder)
    path = {"path": folder, "parent": folder.parent, "home": "~/my faces", "dot": "."}.get(route)
    path = path or shutil.make_archive(str(folder), "zip", folder.parent, folder.name)
    loaded = datasets.load_image_folder(path)
    assert loaded.class_names == CLASSES
    assert loaded.labels.tolist() == [0, 0, 1, 1, 2, 2]
    assert_allclose(loaded.images, PIXELS / 255, atol=1e-7)


@pytest.mark.parametrize(("orientation", "turns"), [(3, 2), (6, 1), (8, -1)])
def test_exif_rotation_is_undone(folder, orientation, turns):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(np.rot90(PIXELS[2], turns)).save(folder / "s2/9.PNG", exif=exif)
    assert_allclose(datasets.load_image_folder(folder).images, PIXELS / 255, atol=1e-7)


def test_errors_name_the_file_and_the_cause(folder):
    with pytest.raises(ValueError, match="s10.*no subfolder"):
        datasets.load_image_folder(folder / "s10")
    Image.new("L", (3, 3)).save(folder / "s2/small.png")
    with pytest.raises(ValueError, match="small.png.*`shape`"):
        datasets.load_image_folder(folder)
    assert datasets.load_image_folder(folder, shape=(2, 2)).images.shape == (7, 2, 2)
    (folder / "s2/phone.HEIC").write_bytes(b"0" * 99)
    with pytest.raises(ValueError, match="phone.HEIC.*not a"):
        datasets.load_image_folder(folder, shape=(2, 2))


@pytest.mark.parametrize("dtype", [np.uint8, float])
def test_both_matlab_layouts_give_upright_faces(tmp_path, dtype):
    rng = np.random.default_rng(0)
    square, tall = (
        rng.integers(256, size=(6, *size)).astype(dtype) for size in ((32, 32), (48, 42))
    )
    fea = np.array([image.ravel("F") for image in square])
    savemat(tmp_path / "a.mat", {"fea": fea, "gnd": [[1], [1], [1], [2], [2], [2]]})
    stack = np.empty((2016, 3, 2), dtype)
    for index, image in enumerate(tall):
        stack[:, index % 3, index // 3] = image.ravel("F")
    savemat(tmp_path / "b.MAT", {"Y": stack, "s": np.array([[1], "a"], object)}, appendmat=False)
    for name, images in (("a.mat", square), ("b.MAT", tall)):
        faces = datasets.load_yale_b(tmp_path / name)
        assert_allclose(faces.images, images / 255, atol=1e-7)
        assert faces.labels.tolist() == [0, 0, 0, 1, 1, 1]
        assert (faces.azimuth, faces.images.dtype) == (None, np.float32)
    assert datasets.load_yale_b(tmp_path / "b.MAT", shape=(24, 21)).images.shape == (6, 24, 21)


def test_bad_matlab_files_are_named(tmp_path, monkeypatch):
    path = tmp_path / "faces.mat"
    for content in ({"x": 1}, {"fea": np.ones((2, 5)), "gnd": [1, 2]}, {"Y": np.ones((9, 2, 2))}):
        savemat(path, content)
        with pytest.raises(ValueError, match="faces.mat holds neither"):
            datasets.load_yale_b(path)
    savemat(path, {"Y": np.ones((2016, 2, 2))})
    whole = path.read_bytes()
    for length in (0, 100, len(whole) // 2):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="Cannot read.*faces.mat"):
            datasets.load_yale_b(path)
    path.write_bytes(whole)
    monkeypatch.setattr(_matlab, "MAX_NUMBERS", 100)
    with pytest.raises(ValueError, match="limit of 100"):
        datasets.load_yale_b(path)


def test_files_are_listed_and_a_jfif_is_among_them(folder):
    Image.fromarray(PIXELS[0]).save(folder / "s2/web.jfif", "JPEG")
    assert datasets.load_image_folder(folder).files[2:5] == ("s2/9.PNG", "s2/10.tif", "s2/web.jfif")


@pytest.mark.parametrize("ink", [0, 255])
def test_a_drawing_in_one_colour_shows_through_its_transparency(folder, ink):
    Image.fromarray(np.dstack([np.full_like(PIXELS[2], ink), PIXELS[2]])).save(folder / "s2/9.PNG")
    expected = PIXELS[2] / 255 if ink else 1 - PIXELS[2] / 255
    assert_allclose(datasets.load_image_folder(folder).images[2], expected, atol=1e-6)


def test_a_drawing_with_one_coloured_pixel_shows_too(folder):
    pixels = np.zeros((*PIXELS[2].shape, 4), np.uint8)
    pixels[1, :, 3], pixels[0, 0] = 255, (255, 0, 0, 255)
    Image.fromarray(pixels).save(folder / "s2/9.PNG")
    expected = np.where(pixels[..., 3], 0.299 * (pixels[..., 0] > 0), 1)
    assert_allclose(datasets.load_image_folder(folder).images[2], expected, atol=0.01)


def test_splits_in_place_of_classes_are_refused(folder):
    for split in ("train", "test"):
        shutil.copytree(folder / "s2", folder.parent / "data" / split / "s2")
    with pytest.raises(ValueError, match="splits.*such as .*data/train"):
        datasets.load_image_folder(folder.parent / "data")
