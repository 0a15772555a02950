"""The files that the manual's guides start from. All are generated, and their truth is known."""

import io
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from scipy.io import wavfile

import itl_jax as itl


def write_samples(folder: Path) -> dict[str, Any]:
    """Writes them, and returns what each holds without its damage."""
    folder.mkdir(parents=True, exist_ok=True)
    truth: dict[str, Any] = {}
    for write in (_series, _pictures, _spectra, _measurements, _patterns, _signals):
        truth |= write(folder, np.random.default_rng(0))
    return truth


def spectrum(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Three lines in noise, and the same with four cosmic rays."""
    t = np.arange(1000)
    lines = ((250, 900, 12), (450, 2000, 15), (720, 600, 20))
    clean = rng.normal(300 + sum(top / (1 + ((t - at) / wide) ** 2) for at, top, wide in lines), 5)
    damaged = clean.copy()
    for place, size in ((130, 1), (480, 1.5), (600, 2), (850, 0.6)):
        damaged[place : place + 5] += size * np.array([100, 500, 800, 500, 100])
    return clean, damaged


def _table(path: Path, rows: Any, header: str) -> None:
    np.savetxt(path, rows, "%.5g", ",", header=header, comments="")


def _series(folder: Path, rng: np.random.Generator) -> dict[str, Any]:
    t = np.arange(2000)
    music = rng.normal(6000 * np.sin(t / 19) + 3000 * np.sin(t / 7.1), 20)
    click = 15000 * np.exp(-(t % 700) / 6) * np.cos(t % 700) * rng.uniform(0.3, 1, 3)[t // 700]
    wavfile.write(folder / "record.wav", 16000, np.int16(music + np.roll(click, 250)))
    clean, counts = spectrum(rng)
    _table(folder / "spectrum.csv", np.c_[200 + 2 * np.arange(len(counts)), counts], "shift,counts")
    log = rng.normal(20 + np.sin(t / 150) + 3 * (t > 1200), 0.1)
    log[[300, 777, 1500]] += [4, -3, 2]
    log[600:640] = -9999
    _table(folder / "log.csv", np.c_[t, log], "minute,temperature")
    return {"record": music, "spectrum": clean}


def _pictures(folder: Path, rng: np.random.Generator) -> dict[str, Any]:
    y, x = np.indices((64, 64))
    wall = 100 + 60 * np.tanh(3 * np.sin((x + 2 * y) / 9)) + x
    damaged = np.where(rng.random(wall.shape) < 0.2, 255 * rng.integers(2, size=wall.shape), wall)
    Image.fromarray(np.uint8(damaged.round())).save(folder / "wall.png")
    sky = rng.poisson(200 + 5000 * np.exp(-((y - 44) ** 2 + (x - 31) ** 2) / 3.5))
    np.save(folder / "sky.npy", np.uint16(sky + 1500 * ((x + y == 75) & (y > 20) & (y < 30))))
    np.save(folder / "patches.npy", np.uint8(itl.extract_patches(wall, 8, stride=3)))
    return {"wall": wall}


def _spectra(folder: Path, rng: np.random.Generator) -> dict[str, Any]:
    bands = np.linspace(0, 1, 100)[:, None, None]
    dips = np.exp(-(((bands - rng.random((20, 6))) / rng.uniform(0.02, 0.12, (20, 6))) ** 2))
    library = rng.uniform(0.4, 0.9, 20) * np.exp(-0.4 * dips.sum(axis=2))
    shares = rng.permuted(np.pad(rng.dirichlet([4] * 3, 8), ((0, 0), (0, 17))), axis=1)
    pixels = rng.normal(shares @ library.T, 0.003)
    pixels = np.where(rng.random((8, 100)) < 0.15, rng.random(100), pixels)
    for file, name, columns in (("library", "material", library), ("pixels", "pixel", pixels.T)):
        header = ",".join(["band", *(f"{name}{i:02}" for i in range(columns.shape[1]))])
        _table(folder / f"{file}.csv", np.c_[np.arange(100), columns], header)
    return {"shares": shares}


def _measurements(folder: Path, rng: np.random.Generator) -> dict[str, Any]:
    time, error = np.sort(rng.random(150)), 10 ** rng.uniform(-1.5, 0.3, 150)
    value = rng.normal(np.cos(np.pi * np.outer(time, [2, 5, 11])) @ [2, -1, 0.6], error)
    _table(folder / "curve.csv", np.c_[time, value, error], "time,value,error")
    tones = np.exp(2j * np.pi * np.outer([20, 75], np.arange(60)) / 128)
    noise = rng.normal(size=(3, 60, 2)) @ [1, 1j] * np.where(rng.random((3, 60)) < 0.15, 12, 0.05)
    phases = np.exp(2j * np.pi * rng.random((3, 2)))
    np.save(folder / "antennas.npy", np.complex64(phases @ tones + noise))
    X = rng.normal(size=(120, 30))
    y = rng.normal(7 + 2 * X[:, 3] - 3 * X[:, 11], 0.3)
    y[:12] += rng.uniform(8, 25, 12)
    _table(folder / "table.csv", np.c_[X, y], ",".join([*(f"x{i}" for i in range(30)), "y"]))
    return {}


def _patterns(folder: Path, rng: np.random.Generator) -> dict[str, Any]:
    y, x = np.indices((16, 16)) - 7.5
    with zipfile.ZipFile(folder / "patterns.zip", "w") as archive:
        for name, phase in (("across", y), ("down", x), ("rings", np.hypot(x, y))):
            for index in range(6):
                light = rng.uniform(0.6, 1) + rng.uniform(-0.02, 0.02) * x
                grey = rng.normal(light * (110 + 90 * np.cos(1.2 * phase)), 2).clip(0, 255)
                Image.fromarray(np.uint8(grey)).save(file := io.BytesIO(), "PNG")
                # A `ZipInfo` has a fixed date, so the file is the same in every run.
                archive.writestr(zipfile.ZipInfo(f"{name}/{index}.png"), file.getvalue())
    return {}


def _signals(folder: Path, rng: np.random.Generator) -> dict[str, Any]:
    def codes(count: int, sparsity: int, n_atoms: int) -> np.ndarray:
        values = rng.uniform(1, 2, (count, sparsity)) * rng.choice([-1, 1], (count, sparsity))
        return rng.permuted(np.pad(values, ((0, 0), (0, n_atoms - sparsity))), axis=1)

    t = np.linspace(0, 1, 60)[:, None]
    shapes = np.sin(np.pi * t) * np.sin(np.pi * np.arange(2, 20, 2) * t**1.3)
    spikes = (rng.random((400, 60)) < 0.05) * rng.uniform(-8, 8, (400, 60))
    mixtures = rng.normal(codes(400, 2, 9) @ shapes.T, 0.03) + spikes
    np.save(folder / "mixtures.npy", np.float16(mixtures))

    t, places = np.arange(-20, 21) / 3, np.arange(20_000) % 100 == 50
    pulse = (1 - t**2) * np.exp(-(t**2) / 2)
    echoes = np.convolve(rng.uniform(1, 3, 20_000) * places, pulse, "same")
    spiked = rng.normal(echoes, 0.02) + 20 * (rng.random(20_000) < 0.01)
    np.save(folder / "echoes.npy", np.float16(spiked))

    atoms = np.float32(rng.normal(size=(64, 80)))
    signals = np.float32(codes(16, 5, 80) @ atoms.T + rng.normal(0, 0.5, (16, 64)))
    np.savez(folder / "problem.npz", dictionary=atoms, signals=signals)
    return {"shapes": shapes, "echoes": echoes}
