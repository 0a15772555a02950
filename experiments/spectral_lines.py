"""Spectral lines: three complex tones from 90 of 256 samples, of which some are wild."""

from typing import Any

import numpy as np

import itl_jax as itl
from experiments.harness.reports import markdown, panels
from experiments.harness.runs import Run, from_command_line, grid

LENGTH, SAMPLES, TONES, NOISE, WILD_SIZE = 256, 90, 3, 0.05, 10.0
FOURIER = np.exp(2j * np.pi / LENGTH * np.outer(np.arange(LENGTH), np.arange(LENGTH)))
SOLVERS = (itl.omp, itl.inok_omp, itl.robust_omp)


def recordings(count: int, wild: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The spectra, the series, and which samples were taken. Amplitudes run from 0.5 to 1.5."""
    rng, shape = np.random.default_rng(seed), (count, LENGTH)
    lines, ranks = rng.permuted(np.broadcast_to(np.arange(LENGTH), (2, *shape)), axis=2)
    spectra = (
        (lines < TONES) * rng.uniform(0.5, 1.5, shape) * np.exp(2j * np.pi * rng.random(shape))
    )
    noise = rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)
    return (
        spectra,
        spectra @ FOURIER.T + np.where(ranks < wild, WILD_SIZE, NOISE) * noise,
        ranks < SAMPLES,
    )


def measure(wild: int, count: int, seed: int) -> dict[str, Any]:
    """The share of the recordings in which a method finds all three frequencies."""
    spectra, series, taken = recordings(count, wild, seed)
    supports = {"largest peaks of the FFT": np.argsort(abs(np.fft.fft(series * taken)))[:, -TONES:]}
    for solver in SOLVERS:
        supports[f"`{solver.__name__}`"] = solver(FOURIER, series, TONES, mask=taken).support
    truth = np.nonzero(spectra)[1].reshape(count, TONES)
    return {
        name: np.mean((np.sort(found) == truth).all(axis=1)) for name, found in supports.items()
    }


def tables(run: Run) -> dict[str, str]:
    rows = run.read("spectral_lines").drop(columns=["count", "seed"])
    return {
        "spectral_lines": markdown(
            rows.set_index("wild").rename_axis("wild samples").astype(float), "{:.2f}"
        )
    }


def draw(run: Run) -> None:
    """The first recording with a seventh of its samples wild."""
    (spectrum,), (series,), (taken,) = recordings(1, round(SAMPLES / 7), 0)
    solution = itl.robust_omp(FOURIER, series, TONES, mask=taken)
    figure, (left, right) = panels(1, 2, (5.5, 3))
    left.plot(
        (FOURIER @ np.asarray(solution.coef)).real, linewidth=0.6, color="C3", label="robust_omp"
    )
    left.plot(np.flatnonzero(taken), series[taken].real, ".", color="grey", label="samples")
    left.set(xlabel="time", ylabel="real part")
    right.plot(abs(np.fft.fft(series * taken)) / SAMPLES, linewidth=0.6, color="grey", label="FFT")
    for values, style, label in (
        (spectrum, "oC0", "true"),
        (np.asarray(solution.coef), "xC3", "robust_omp"),
    ):
        right.plot(
            np.flatnonzero(values), abs(values[values != 0]), style, fillstyle="none", label=label
        )
    right.set(xlabel="frequency", ylabel="amplitude")
    for ax in (left, right):
        ax.legend(fontsize="x-small")
    run.save(figure, "spectral_lines")


def main(run: Run) -> None:
    wild = run.pick([13], [0, 13, 30], [0, 13, 22, 30, 40])
    run.collect("spectral_lines", measure, grid(wild=wild, count=run.pick(1, 100, 500), seed=0))
    draw(run)
    print(*tables(run).values())


if __name__ == "__main__":
    main(from_command_line(__doc__))
