"""Least squares beside robust sparse coding, on corrupted digits, a photograph and faces.

Run it with `make demo`. Only the faces need data of your own.
"""

from functools import partial
from pathlib import Path

import numpy as np
from jaxtyping import Float

import itl_jax as itl
from experiments.harness import inputs
from experiments.harness.damage import best_median, damage_photograph, psnr
from experiments.harness.methods import METHODS, accuracy
from experiments.harness.reports import panels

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


def save(pictures: dict[str, Picture], path: Path) -> None:
    """Draws the pictures side by side."""
    figure, axes = panels(1, len(pictures), (2.7, 3.0))
    for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
        ax.set(title=title, xticks=[], yticks=[])
        ax.imshow(picture, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"  Saved {path}")


def main() -> None:
    classify("Digits with 15% hot pixels", inputs.digits_job(SEED, hot_fraction=0.15), sparsity=5)
    save(restore("30% salt and pepper"), FIGURE)
    if inputs.have_faces():
        picture, name = inputs.occluder()
        job = inputs.face_job("halves", SEED, fraction=0.2, picture=picture).every(4)
        classify(f"Yale B faces, 20% covered by {name}", job, sparsity=20)
    else:
        print(f"To classify occluded faces too, set {inputs.FACES_VARIABLE} (see docs/data.md).")


if __name__ == "__main__":
    main()
