"""Ordinary jobs, clean and damaged, on which a robust solver must lose little to a plain one."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.io import wavfile

import itl_jax as itl
from experiments.harness import inputs, patches

RECORDINGS_VARIABLE = "ITL_JAX_RECORDINGS"
FRAME = 256
BUMPS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "Gaussian peaks": lambda t: np.exp(-((t / 4) ** 2) / 2),
    "Lorentzian peaks": lambda t: 1 / (1 + (t / 3) ** 2),
    "Ricker wavelets": lambda t: (1 - (t / 3) ** 2) * np.exp(-((t / 3) ** 2) / 2),
}


class Approximation(NamedTuple):
    """Signals to approximate. `hit` marks the entries in which they differ from `clean`."""

    dictionary: np.ndarray
    signals: np.ndarray
    clean: np.ndarray
    hit: np.ndarray
    sparsity: int
    shape: tuple[int, ...] | None = None

    def decibels(self, solver: Callable[..., itl.Solution], **options: Any) -> float:
        """How near to `clean` the solver's fit comes."""
        code = solver(
            np.float32(self.dictionary), np.float32(self.signals), self.sparsity, **options
        )
        return snr(np.asarray(code.coef) @ self.dictionary.T, self.clean)

    def oracle(self) -> float:
        """The same for `omp`, told which entries are bad."""
        return self.decibels(itl.omp, mask=~self.hit)


def snr(estimate: Any, clean: np.ndarray) -> float:
    """In dB."""
    return float(-10 * np.log10(np.mean((estimate - clean) ** 2) / np.mean(clean**2)))


def recordings() -> dict[str, np.ndarray]:
    """A generated pulse train, and the WAV files in the folder that ITL_JAX_RECORDINGS names."""
    found, folder = {"generated pulses": pulses()}, os.environ.get(RECORDINGS_VARIABLE)
    if folder:
        paths = sorted(Path(folder).expanduser().glob("*.wav"))
        if not paths:
            raise FileNotFoundError(f"{RECORDINGS_VARIABLE} is {folder}, which holds no .wav file.")
        for path in paths:
            samples = wavfile.read(path)[1].astype(float)
            found[path.stem] = samples.reshape(len(samples), -1).mean(axis=1)
    return found


def pulses(frames: int = 300) -> np.ndarray:
    """Sharp beats and their slow echoes on a wandering baseline, like a heart's."""
    rng, time = np.random.default_rng(0), np.arange(frames * FRAME)
    beats = np.isin(time, np.cumsum(rng.integers(170, 260, 2 * frames)))
    lag = np.arange(-120, 121)
    beat = BUMPS["Ricker wavelets"](lag / 2) + 0.25 * BUMPS["Gaussian peaks"]((lag - 70) / 4)
    return (
        np.convolve(beats, beat, "same") + 0.2 * np.sin(time / 190) + rng.normal(0, 0.01, len(time))
    )


def damage_series(rng: Any, clean: np.ndarray, damage: str) -> tuple[np.ndarray, np.ndarray]:
    """The damaged samples, and which they are.

    Clicks move 5% of the samples by 2 to 6 deviations. Bursts add noise of 4 deviations to 12
    samples in a row, once in every 256.
    """
    hit, sizes = np.zeros(clean.size, bool), rng.normal(0, 4, clean.size)
    if damage == "clicks":
        hit, sizes = rng.random(clean.size) < 0.05, np.sign(sizes) * rng.uniform(2, 6, clean.size)
    elif damage == "bursts":
        starts = np.arange(clean.size // FRAME) * FRAME
        hit[(starts + rng.integers(FRAME - 12, size=len(starts)))[:, None] + np.arange(12)] = True
    return clean + (hit * sizes * clean.std()).reshape(clean.shape), hit.reshape(clean.shape)


def frame_job(samples: np.ndarray, damage: str, count: int, seed: int) -> Approximation:
    """The first `count` frames of 256 samples, as 32 of 512 cosines."""
    clean = samples[: min(count, len(samples) // FRAME) * FRAME].reshape(-1, FRAME)
    cosines = np.cos(np.pi / (2 * FRAME) * (np.arange(FRAME)[:, None] + 0.5) * np.arange(2 * FRAME))
    signals, hit = damage_series(np.random.default_rng(seed), clean, damage)
    return Approximation(cosines, signals, clean, hit, 32, (FRAME,) if damage == "bursts" else None)


def patch_job(picture: str, damage: str, count: int, seed: int) -> Approximation:
    """8×8 patches as 8 of 256 cosines. Impulses give a tenth of the pixels uniform values."""
    rng = np.random.default_rng(seed)
    clean = rng.choice(patches.extract_patches(inputs.photograph(picture)), count)
    hit = rng.random(clean.shape) < 0.1 * (damage == "impulses")
    signals = np.where(hit, rng.random(clean.shape), clean)
    return Approximation(patches.dct_dictionary(), signals, clean, hit, 8)


def peak_job(bump: str, damage: str, count: int, seed: int) -> Approximation:
    """Four bumps anywhere between the samples, as 6 of 256 shifted ones. Spikes hit 4%."""
    rng, places = np.random.default_rng(seed), np.arange(FRAME)
    centres, heights = rng.uniform(10, FRAME - 10, (count, 4, 1)), rng.uniform(1, 5, (count, 4, 1))
    clean = np.sum(heights * BUMPS[bump](places - centres), axis=1)
    hit = rng.random(clean.shape) < 0.04 * (damage == "spikes")
    signals = clean + rng.normal(0, 0.05, clean.shape) + hit * rng.uniform(1, 8, clean.shape)
    return Approximation(BUMPS[bump](places[:, None] - places), signals, clean, hit, 6)


def word_job(seed: int) -> inputs.Job:
    """Documents of 20 words from 5 topics over 1,000 words: 300 as atoms, and 200 to classify."""
    rng, labels = np.random.default_rng(seed), np.arange(500) % 5
    counts = np.float32(rng.multinomial(20, rng.dirichlet([0.3] * 1000, 5)[labels]))
    atoms, tests = counts[:300], counts[300:]
    return inputs.Job(
        dictionary=atoms.T,
        labels=labels[:300],
        signals=tests,
        true_labels=labels[300:],
        clean=tests,
        occluded=tests < 0,
        shape=(1, 1000),
    )
