"""Reading faces from folders and zips."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from PIL import Image

from itl_jax import datasets
from itl_jax.datasets import _decode, _files

# In the order of loading, which is not that of their names.
STEMS = ["yaleB13_P00A-035E+15", "yaleB13_P00A+000E-20", "yaleB15_P00A+110E+65"]
PIXELS = np.random.default_rng(0).integers(256, size=(3, 6, 4), dtype=np.uint8)
GREY = PIXELS[0]


def pgm(pixels, white=255):
    height, width = pixels.shape
    body = pixels.astype(">u2" if white > 255 else "u1").tobytes()
    return f"P5\n{width} {height}\n{white}\n".encode() + body


def face_file(folder, index=0):
    return folder / STEMS[index][:7] / f"{STEMS[index]}.pgm"


def zip_up(folder):
    return shutil.make_archive(str(folder), "zip", folder.parent, folder.name)


def assert_the_faces(faces, atol=1e-7):
    assert faces.images.dtype == np.float32
    np.testing.assert_allclose(faces.images, PIXELS / 255, atol=atol)
    assert faces.labels.tolist() == [0, 0, 1]
    assert faces.azimuth.tolist() == [-35, 0, 110]
    assert faces.elevation.tolist() == [15, -20, 65]


@pytest.fixture
def folder(tmp_path):
    root = tmp_path / "CroppedYale"
    for index, pixels in enumerate(PIXELS):
        face_file(root, index).parent.mkdir(parents=True, exist_ok=True)
        face_file(root, index).write_bytes(pgm(pixels))
    for clutter in [
        "yaleB13/yaleB13_P00_Ambient.pgm",
        "yaleB13/yaleB13_P00A+005E+10.pgm.bad",
        "yaleB13/yaleB13_P00.info",
        "yaleB13/WS_FTP.LOG",
        ".DS_Store",
        f"yaleB13/._{STEMS[0]}.pgm",
        f"__MACOSX/yaleB13/._{STEMS[0]}.pgm",
    ]:
        (root / clutter).parent.mkdir(parents=True, exist_ok=True)
        (root / clutter).write_bytes(b"no face")
    return root


@pytest.mark.parametrize("locate", [Path, str, zip_up, lambda folder: folder.parent])
def test_every_route_gives_the_same_faces(folder, locate):
    path = locate(folder)
    before = set(folder.parent.rglob("*"))
    assert_the_faces(datasets.load_yale_b(path))
    assert set(folder.parent.rglob("*")) == before


def test_home_is_expanded(folder, monkeypatch):
    monkeypatch.setenv("HOME", str(folder.parent))
    assert_the_faces(datasets.load_yale_b("~/CroppedYale"))


def test_links_are_followed_once(folder, tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "faces").symlink_to(folder)
    (folder / "loop").symlink_to(folder)
    assert_the_faces(datasets.load_yale_b(tmp_path / "data"))


def test_upper_case_and_backslashes(tmp_path):
    with zipfile.ZipFile(tmp_path / "FACES.ZIP", "w") as archive:
        for stem, pixels in zip(STEMS, PIXELS, strict=True):
            archive.writestr(f"CROPPED\\{stem.upper()}.PGM", pgm(pixels))
    assert_the_faces(datasets.load_yale_b(tmp_path / "FACES.ZIP"))


@pytest.mark.parametrize("suffix", [".png", ".pgm.png", ".bmp", ".jpg"])
def test_converted_faces(folder, suffix):
    for index, pixels in enumerate(PIXELS):
        Image.fromarray(pixels).save(face_file(folder, index).with_suffix(suffix), quality=100)
    assert_the_faces(datasets.load_yale_b(folder))  # The originals win while they are there.
    for index in range(3):
        face_file(folder, index).unlink()
    assert_the_faces(datasets.load_yale_b(folder), atol=0.01 if suffix == ".jpg" else 1e-7)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"P5\n# a comment\n4 6\n# another\n255\n" + GREY.tobytes(), GREY / 255),
        (b"P2\n4 6\n255\n" + " ".join(map(str, GREY.ravel())).encode(), GREY / 255),
        (pgm(GREY * np.uint16(200), 65535), GREY / 65535 * 200),
        (pgm(GREY * np.uint16(4), 1023), GREY / 1023 * 4),
        (pgm(GREY // 16, 15), GREY // 16 / 15),
    ],
    ids=["comments", "ascii", "16 bits", "10 bits", "4 bits"],
)
def test_kinds_of_pgm(folder, content, expected):
    face_file(folder).write_bytes(content)
    np.testing.assert_allclose(datasets.load_yale_b(folder).images[0], expected, atol=1e-5)


@pytest.mark.parametrize("mode", ["RGB", "RGBA", "LA", "P", "I;16"])
def test_kinds_of_png(tmp_path, mode):
    image = Image.fromarray(GREY * np.uint16(257) if mode == "I;16" else GREY).convert(mode)
    if "A" in mode:
        image.putalpha(100)
    options = {"transparency": bytes([100] * 256)} if mode == "P" else {}
    image.save(tmp_path / f"{STEMS[0]}.png", **options)
    np.testing.assert_allclose(datasets.load_yale_b(tmp_path).images[0], GREY / 255, atol=1e-6)


def test_colour_becomes_luma(tmp_path):
    Image.fromarray(np.eye(3, dtype=np.uint8)[None] * 255).save(tmp_path / f"{STEMS[0]}.png")
    images = datasets.load_yale_b(tmp_path).images
    np.testing.assert_allclose(images[0, 0], [0.299, 0.587, 0.114], atol=1 / 255)


@pytest.mark.parametrize("shape", [(3, 2), (4, 3), (1, 1), (7, 9)])
def test_resizing_averages_areas(folder, shape):
    # On a grid that both sizes divide, area averaging is a plain mean of blocks.
    fine = np.kron(PIXELS / 255, np.ones((1, *shape)))
    expected = fine.reshape(3, shape[0], 6, shape[1], 4).mean(axis=(2, 4))
    np.testing.assert_allclose(datasets.load_yale_b(folder, shape=shape).images, expected, 1e-6)


def test_different_sizes_need_a_shape(folder):
    face_file(folder, 2).write_bytes(pgm(np.full((7, 5), 255)))
    with pytest.raises(ValueError, match=r"yaleB15.* is \(7, 5\).*`shape`"):
        datasets.load_yale_b(folder)
    assert np.all(datasets.load_yale_b(folder, shape=(3, 3)).images[2] == 1)


@pytest.mark.parametrize("locate", [Path, zip_up])
@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (pgm(GREY)[:-5], "truncated"),
        (b"", "not a PGM"),
        (b"P5 10000 10000 255 ", "limit of 67,108,864"),
        (b"P5 90000 90000 255 ", "limit of 67,108,864"),
    ],
)
def test_a_bad_image_is_named(folder, locate, content, cause):
    face_file(folder, 2).write_bytes(content)
    with pytest.raises(ValueError, match=f"yaleB15_P00A.*{cause}"):
        datasets.load_yale_b(locate(folder))


def test_damaged_and_unsupported_zips(tmp_path):
    path = tmp_path / "faces.zip"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(f"{STEMS[0]}.pgm", pgm(GREY))
    whole = path.read_bytes()
    path.write_bytes(whole.replace(GREY.tobytes(), bytes(GREY.size)))
    with pytest.raises(ValueError, match="yaleB13.*CRC"):
        datasets.load_yale_b(path)
    path.write_bytes(whole[:-30])
    with pytest.raises(ValueError, match="faces.zip is neither a folder nor a whole zip"):
        datasets.load_yale_b(path)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_BZIP2) as archive:
        archive.writestr(f"{STEMS[0]}.pgm", pgm(GREY))
    with pytest.raises(ValueError, match="unpack this one first"):
        datasets.load_yale_b(path)


def test_missing_empty_and_doubled_folders(folder, tmp_path):
    with pytest.raises(FileNotFoundError, match="nowhere does not exist"):
        datasets.load_yale_b(tmp_path / "nowhere")
    (tmp_path / "empty").mkdir()
    with pytest.raises(ValueError, match="empty holds no face"):
        datasets.load_yale_b(tmp_path / "empty")
    shutil.copytree(folder, tmp_path / "backup")
    with pytest.raises(ValueError, match="twice.*backup"):
        datasets.load_yale_b(tmp_path)


@pytest.mark.parametrize("shape", [48, (48,), (0, 4), (4.5, 4), (100_000, 100_000)])
def test_bad_shapes(folder, shape):
    with pytest.raises(ValueError, match="`shape`"):
        datasets.load_yale_b(folder, shape=shape)


@pytest.mark.parametrize(
    ("module", "limit", "locate"),
    [
        (_files, "MAX_ENTRIES", Path),
        (_files, "MAX_ENTRIES", zip_up),
        (_files, "MAX_ARCHIVE_BYTES", zip_up),
        (_decode, "MAX_FILE_BYTES", zip_up),
        (_decode, "MAX_TOTAL_PIXELS", Path),
    ],
)
def test_limits_are_stated(folder, monkeypatch, module, limit, locate):
    monkeypatch.setattr(module, limit, 5)
    with pytest.raises(ValueError, match="limit of 5"):
        datasets.load_yale_b(locate(folder), shape=(1, 2))


def test_missing_pillow_names_the_extra(folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "PIL.Image", None)
    with pytest.raises(ImportError, match=r"itl_jax\[files\]"):
        datasets.load_yale_b(folder)


def test_importing_needs_no_extras():
    code = "import sys, itl_jax.datasets; assert not {'PIL', 'scipy'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


@pytest.mark.slow
def test_the_real_database(yale_b_path):
    faces = datasets.load_yale_b(yale_b_path, shape=(12, 10))
    assert faces.images.shape == (2414, 12, 10)
    assert 0 <= faces.images.min() < faces.images.max() <= 1
    assert np.unique(faces.labels).tolist() == list(range(38))
    assert list(map(len, datasets.split_halves(jax.random.key(0), faces.labels))) == [1209, 1205]
    assert list(map(len, datasets.split_wright(faces.azimuth, faces.elevation))) == [719, 455]
