"""Unmixing spectra: which few materials of a library make up a pixel, and in what shares.

ITL_JAX_SPECTRA may point to a `.npy` file with one spectrum in each column. Without it, the library
is generated.
"""

import os
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import nnls

import itl_jax as itl
from experiments.harness.reports import markdown, panels
from experiments.harness.runs import Run, from_command_line, grid
from itl_jax import plot

LIBRARY_VARIABLE = "ITL_JAX_SPECTRA"
MATERIALS, SPARSITY, NOISE_DB, BAD_SHARE = 3, 12, 40, 0.2
BANDS = ("clean", "bad bands vary", "bad bands fixed")


def library() -> np.ndarray:
    """The user's spectra, or 240 sloping ones of 224 bands with a few absorption dips each."""
    if path := os.environ.get(LIBRARY_VARIABLE):
        return np.load(Path(path).expanduser()).astype(float)
    rng, bands = np.random.default_rng(0), np.linspace(0, 1, 224)[:, None, None]
    centres, widths = rng.random((240, 8)), 10 ** rng.uniform(-2.2, -0.8, (240, 8))
    dips = rng.uniform(0, 0.5, (240, 8)) * np.exp(-(((bands - centres) / widths) ** 2))
    levels = rng.uniform(0.3, 0.8, 240) + rng.uniform(-0.2, 0.2, 240) * bands[..., 0]
    return levels * np.exp(-dips.sum(axis=2))


def mixtures(spectra: np.ndarray, count: int, bands: str, seed: int) -> tuple[np.ndarray, ...]:
    """The shares, the pixels, and which of their bands are good. Bad ones are uniform on [0, 1]."""
    rng, (m, n_atoms) = np.random.default_rng(seed), spectra.shape
    shares = np.pad(rng.dirichlet(np.ones(MATERIALS), count), ((0, 0), (0, n_atoms - MATERIALS)))
    shares = rng.permuted(shares, axis=1)
    clean = shares @ spectra.T
    pixels = clean + np.sqrt(np.mean(clean**2) / 10 ** (NOISE_DB / 10)) * rng.normal(
        size=clean.shape
    )
    good = rng.random(pixels.shape).argsort(axis=1) >= round(BAD_SHARE * m) * (bands != BANDS[0])
    if bands == BANDS[2]:
        good[:] = good[0]
    return shares, np.where(good, pixels, rng.random(pixels.shape)), good


def by_nnls(spectra: np.ndarray, pixels: np.ndarray, good: Any = True) -> np.ndarray:
    pairs = zip(pixels, np.broadcast_to(good, pixels.shape), strict=True)
    return np.array([nnls(spectra[k], pixel[k], maxiter=50 * len(k))[0] for pixel, k in pairs])


def measure(bands: str, count: int, seed: int, source: str) -> list[dict[str, Any]]:
    """Each method's signal to reconstruction error of the shares, in dB."""
    spectra = library()
    shares, pixels, good = mixtures(spectra, count, bands, seed)
    found = {
        "`nnls`": by_nnls(spectra, pixels),
        "`nnls`, told the bad bands": by_nnls(spectra, pixels, good),
        "`omp`": itl.omp(spectra, pixels, SPARSITY).coef,
    }
    for solver in (itl.omp, itl.ols, itl.inok_omp, itl.robust_omp):
        for name, shared in (("positive", False), ("`sum_to_one`", True)):
            solution = solver(spectra, pixels, SPARSITY, positive=True, sum_to_one=shared)
            found[f"`{solver.__name__}`, {name}"] = solution.coef
    told = itl.ols(spectra, pixels, SPARSITY, mask=good, positive=True)
    found["`ols`, positive, told the bad bands"] = told.coef
    return [
        {
            "method": name,
            "dB": 10 * np.log10(np.sum(shares**2) / np.sum((shares - np.asarray(x)) ** 2)),
        }
        for name, x in found.items()
    ]


def tables(run: Run) -> dict[str, str]:
    table = run.read("unmixing").pivot_table("dB", "method", "bands", sort=False)
    return {"unmixing": markdown(table, "{:.1f} dB")}


def draw(run: Run) -> None:
    """The first damaged pixel, and the shares that two methods find in it."""
    spectra = library()
    (shares,), (pixel,), _ = mixtures(spectra, 1, BANDS[1], 0)
    solution = itl.robust_omp(spectra, pixel, SPARSITY, positive=True)
    figure, axes = panels(1, 3, (4, 3))
    axes[0].plot(pixel, ".", color="grey", markersize=3, label="pixel")
    fits = {"nnls": by_nnls(spectra, pixel[None])[0], "robust_omp": np.asarray(solution.coef)}
    for ax, (name, coef) in zip(axes[1:], fits.items(), strict=True):
        axes[0].plot(spectra @ coef, linewidth=1, label=name)
        plot.code(coef, shares, ax=ax).set(title=name, xlabel="material", ylabel="share")
    axes[0].set(xlabel="band", ylabel="reflectance")
    axes[0].legend(fontsize="x-small")
    run.save(figure, "unmixing")


def main(run: Run) -> None:
    source = Path(os.environ.get(LIBRARY_VARIABLE) or "generated").name
    cells = grid(
        bands=list(BANDS),
        count=run.pick(2, 200, 500),
        seed=run.pick([0], [0], [0, 1, 2, 3]),
        source=source,
    )
    run.collect("unmixing", measure, cells)
    draw(run)
    print(*tables(run).values())


if __name__ == "__main__":
    main(from_command_line(__doc__))
