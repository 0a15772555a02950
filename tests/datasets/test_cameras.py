"""Image files as cameras, scanners and archivers write them, and as damage leaves them."""

import io
import struct
import zipfile
import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image, ImageOps, PngImagePlugin
from scipy.io import savemat

from itl_jax import datasets
from itl_jax.datasets import _decode

BLOCKS = np.kron(np.uint8([[0, 50, 100], [150, 200, 250]]), np.ones((8, 8), np.uint8))
FORMATS = ("png", "jpeg", "tiff", "bmp", "gif", "webp", "ppm")


def encoded(pixels, kind, **options):
    stream = io.BytesIO()
    Image.fromarray(pixels).save(stream, kind, **options)
    return stream.getvalue()


@pytest.fixture
def load(tmp_path):
    def load(content, copies=1, **options):
        (tmp_path / "class").mkdir(exist_ok=True)
        for number in range(copies):
            (tmp_path / "class" / f"picture{number}.png").write_bytes(content)
        return datasets.load_image_folder(tmp_path, **options).images

    return load


def tiff(data, width, bits, photometric=1, sample_format=1):
    """One row of grey pixels, written from the TIFF 6.0 specification."""
    tags = {256: width, 257: 1, 258: bits, 259: 1, 262: photometric, 273: 8, 277: 1, 278: 1}
    tags |= {279: len(data), 339: sample_format}
    entries = b"".join(struct.pack("<HHIHH", tag, 3, 1, value, 0) for tag, value in tags.items())
    directory = struct.pack("<H", len(tags)) + entries + bytes(4)
    return b"II*\0" + struct.pack("<I", 8 + len(data)) + data + directory


def turned(place, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    xmp = f'<x:xmpmeta><rdf:Description tiff:Orientation="{orientation}"/></x:xmpmeta>'
    if place in ("jpeg", "png", "tiff", "webp"):
        return encoded(BLOCKS, place, exif=exif, **{} if place == "tiff" else {"quality": 100})
    if place == "jpeg xmp":
        return encoded(BLOCKS, "jpeg", xmp=xmp.encode(), quality=100)
    if place == "png xmp":
        info = PngImagePlugin.PngInfo()
        info.add_itxt("XML:com.adobe.xmp", xmp)
        return encoded(BLOCKS, "png", pnginfo=info)
    plain, body = encoded(BLOCKS, "png"), b"eXIf" + exif.tobytes()[6:]
    chunk = struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))
    return plain[:-12] + chunk + plain[-12:]


@pytest.mark.parametrize("place", ["jpeg", "png", "tiff", "webp", "jpeg xmp", "png xmp", "late"])
def test_every_orientation_comes_out_upright(load, place):
    for orientation in range(1, 9):
        image = Image.fromarray(BLOCKS)
        image.getexif()[274] = orientation
        expected = np.asarray(ImageOps.exif_transpose(image)) / 255
        assert_allclose(load(turned(place, orientation))[0], expected, atol=0.03)


@pytest.mark.parametrize("exif", [b"nonsense", b"II*\0\xff\xff\0\0", b"II*\0\x08\0\0\0\x09\0\x12"])
def test_damaged_exif_does_not_spoil_the_pixels(load, exif):
    content = encoded(BLOCKS, "jpeg", exif=b"Exif\0\0" + exif, quality=100)
    assert_allclose(load(content)[0], BLOCKS / 255, atol=0.01)


def test_only_the_pixels_that_are_held_count(load, monkeypatch):
    photograph = np.kron(BLOCKS, np.ones((64, 64), np.uint8))
    monkeypatch.setattr(_decode, "MAX_TOTAL_PIXELS", 100)
    # It passes this limit only if it is decoded small.
    monkeypatch.setattr(_decode, "MAX_PIXELS", photograph.size // 64)
    images = load(encoded(photograph, "jpeg"), copies=3, shape=(2, 3))
    assert_allclose(images[2], BLOCKS[::8, ::8] / 255, atol=0.01)


def test_a_resizing_that_would_exhaust_the_memory_is_refused(load):
    with pytest.raises(ValueError, match="`shape`.*GiB"):
        load(encoded(np.full((1, 90_001), 51, np.uint8), "png"), shape=(1, 50_000))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (tiff(b"\xff\xf0\x00", 2, 12), [1, 0]),
        (tiff(b"\xff\xff\x33\x33", 2, 16), [1, 0.2]),
        (tiff(b"\xff\xff\x33\x33", 2, 16, photometric=0), [0, 0.8]),
        (tiff(b"\xff\x33", 2, 8, photometric=0), [0, 0.8]),
        (tiff(b"\xf3", 2, 4), [1, 0.2]),
    ],
    ids=["12 bits", "16 bits", "16 bits, white is 0", "8 bits, white is 0", "4 bits"],
)
def test_the_white_level_of_a_tiff(load, content, expected):
    assert_allclose(load(content)[0, 0], expected, atol=1e-6)


@pytest.mark.parametrize(("bits", "kind"), [(8, 2), (16, 2), (32, 2), (32, 1), (32, 3), (64, 3)])
def test_a_tiff_without_a_white_level_is_refused(load, bits, kind):
    with pytest.raises(ValueError, match="picture0.*(no known white level|pixel format)"):
        load(tiff(bytes(bits // 4), 2, bits, sample_format=kind))


@pytest.mark.parametrize("kind", ["tiff", "gif", "png", "webp"])
def test_several_pages_are_refused(load, kind):
    with pytest.raises(ValueError, match="picture0.*several pages"):
        load(encoded(BLOCKS, kind, save_all=True, append_images=[Image.fromarray(255 - BLOCKS)]))


def test_previews_are_no_pages(load):
    for kind, options in (("mpo", {"quality": 100}), ("tiff", {"tiffinfo": {254: 1}})):
        preview = Image.fromarray(BLOCKS[::4, ::4])
        content = encoded(BLOCKS, kind, save_all=True, append_images=[preview], **options)
        assert_allclose(load(content)[0], BLOCKS / 255, atol=0.01)


@pytest.mark.parametrize(("name", "encoding"), [("Müller 猫", "utf-8"), ("Müller", "cp437")])
def test_names_in_a_zip_without_the_flag_for_utf8(tmp_path, name, encoding):
    path, raw = tmp_path / "data.zip", name.encode(encoding)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("#" * len(raw) + "/1.png", encoded(BLOCKS, "png"))
    path.write_bytes(path.read_bytes().replace(b"#" * len(raw), raw))
    assert datasets.load_image_folder(path).class_names == (name,)


def test_a_huge_member_is_never_opened(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        archive.writestr("class/huge.png", bytes(1000))
    monkeypatch.setattr(_decode, "MAX_FILE_BYTES", 999)
    monkeypatch.setattr(zipfile.ZipFile, "open", lambda *_: pytest.fail("it was opened"))
    with pytest.raises(ValueError, match="huge.png.*limit of 999"):
        datasets.load_image_folder(tmp_path / "data.zip")


def original(kind):
    stream = io.BytesIO()
    if kind == "zip":
        with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
            for name in ("ä/1.png", "b/1.png"):
                archive.writestr(name, encoded(BLOCKS, "png"))
    elif kind.startswith("mat"):
        arrays = {"fea": BLOCKS[:, :16][::8].astype(float), "gnd": np.uint8([1, 2])}
        savemat(stream, arrays, format=kind[3], do_compression=kind.endswith("z"))
    else:
        return turned(kind, 6) if kind in ("jpeg", "png", "tiff") else encoded(BLOCKS, kind)
    return stream.getvalue()


def damaged(rng, content):
    content = np.frombuffer(content, np.uint8).copy()
    if rng.random() < 0.25:
        return content[: rng.integers(len(content))].tobytes()
    # Headers are where damage does the most.
    places = rng.integers(min(len(content), rng.choice([64, 256, 10_000])), size=rng.integers(1, 4))
    content[places] = rng.choice([0, 255, rng.integers(256)], len(places))
    return content.tobytes()


@pytest.mark.parametrize("kind", [*FORMATS, "zip", "mat4", "mat5z"])
def test_damage_ends_in_a_result_or_an_error_that_names_the_file(tmp_path, kind, trials=150):
    suffix = {"zip": "zip", "mat": "mat"}.get(kind[:3], kind)
    path = tmp_path / "class" / f"victim.{suffix}"
    path.parent.mkdir()
    read = datasets.load_yale_b if suffix == "mat" else datasets.load_image_folder
    rng, whole, refused = np.random.default_rng(0), original(kind), 0
    for _ in range(trials):
        path.write_bytes(damaged(rng, whole))
        try:
            images = read(tmp_path if kind in FORMATS else path).images
        except ValueError as error:
            assert "victim" in str(error)
            refused += 1
        else:
            assert 0 <= images.min() <= images.max() <= 1
    assert 0 < refused < trials
