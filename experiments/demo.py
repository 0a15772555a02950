"""Plain methods beside robust sparse coding, on digits, a photograph, a spectrum and faces.

Run it with `make demo`. Only the faces need data of your own.
"""

from functools import partial
from pathlib import Path

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

import itl_jax as itl
from experiments.harness import inputs
from experiments.harness.damage import best_median, damage_photograph, psnr
from experiments.harness.methods import METHODS, accuracy
from experiments.harness.samples import spectrum

SHOWN = {name: METHODS[name] for name in ("OMP", "INOK-OMP", "robust_omp")}
SEED = 0
FIGURE = Path("output/demo.png")

Picture = Float[np.ndarray, "h w"]


def classify(title: str, job: inputs.Job, sparsity: int) -> None:
    """Prints the share of the job's signals that each method labels correctly."""
    print(f"{title}, {sparsity} atoms: accuracy on {len(job.signals):,} images")
    for name, method in SHOWN.items():
        solution = method.solve(job.dictionary, job.signals, sparsity, shape=job.shape)
        print(f"  {name:<12}{accuracy(job, solution):7.1%}", flush=True)


def restore(damage: str) -> dict[str, Picture]:
    """Removes impulses from a photograph, prints how well, and returns pictures by title."""
    clean = inputs.photograph("coffee")[20:276, 160:416]
    damaged, _ = damage_photograph(np.random.default_rng(SEED), clean, damage)
    score, result = partial(psnr, clean=clean), itl.restore(damaged)
    repairs = {
        "damaged": damaged,
        "best median filter": best_median(damaged, score),
        "restore": result.restored,
    }
    print(f"A photograph with {damage} noise: PSNR")
    for name, picture in repairs.items():
        print(f"  {name:<20}{score(picture):5.1f} dB", flush=True)
    titled = {f"{name}, {score(picture):.1f} dB": picture for name, picture in repairs.items()}
    return titled | {"its weights": result.weights}


def despike() -> dict[str, np.ndarray]:
    """The same for a spectrum with cosmic rays. Its score is the largest error."""
    clean, damaged = spectrum(np.random.default_rng(SEED))

    def worst(estimate: np.ndarray) -> float:
        return float(np.abs(estimate - clean).max())

    result = itl.restore(damaged, width=8)
    repairs = {
        "damaged": damaged,
        "best median filter": best_median(damaged, lambda estimate: -worst(estimate)),
        "restore": result.restored,
    }
    titled = {f"{name}, off by up to {worst(x):,.0f}": x for name, x in repairs.items()}
    return titled | {"its weights": result.weights}


def save(pictures: dict[str, Picture], curves: dict[str, np.ndarray], path: Path) -> None:
    """Draws the pictures side by side, and the curves below them."""
    figure = Figure(figsize=(11.2, 4.8), layout="constrained")
    above, below = figure.subplots(2, len(pictures), height_ratios=(1.7, 1))
    for ax, (title, picture) in zip(above, pictures.items(), strict=True):
        ax.imshow(picture, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
        ax.set_title(title, fontsize=10)
    for ax, (title, curve) in zip(below, curves.items(), strict=True):
        ax.plot(curve, linewidth=0.8)
        ax.set_title(title, fontsize=10)
    for ax in below[1:-1]:
        ax.set_ylim(below[0].get_ylim())
    for ax in figure.axes:
        ax.set(xticks=[], yticks=[])
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"  Saved {path}")


def main() -> None:
    classify("Digits with 15% hot pixels", inputs.digits_job(SEED, hot_fraction=0.15), sparsity=5)
    save(restore("30% salt and pepper"), despike(), FIGURE)
    if inputs.have_faces():
        picture, name = inputs.occluder()
        job = inputs.face_job("halves", SEED, fraction=0.2, picture=picture).every(4)
        classify(f"Yale B faces, 20% covered by {name}", job, sparsity=20)
    else:
        print(
            f"To classify occluded faces too, set {inputs.FACES_VARIABLE} to their folder or zip."
        )


if __name__ == "__main__":
    main()
