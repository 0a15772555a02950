"""Least squares beside robust sparse coding, on corrupted digits, a photograph and faces.

Run it with `make demo`. Only the faces need data of your own.
"""

from pathlib import Path

import numpy as np
from jaxtyping import Float
from skimage.metrics import peak_signal_noise_ratio

from experiments.harness import inputs, patches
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


def restore(fraction: float, sparsity: int) -> dict[str, Picture]:
    """Removes impulses from a photograph, prints how well, and returns pictures by title."""
    clean = inputs.photograph("coffee")[20:276:2, 160:416:2]
    corrupted, _ = patches.salt_and_pepper(SEED, clean, fraction=fraction)
    dictionary, signals = patches.dct_dictionary(), patches.extract_patches(corrupted)

    def report(name: str, picture: Picture) -> str:
        decibels = peak_signal_noise_ratio(clean, picture, data_range=1)
        print(f"  {name:<12}{decibels:6.1f} dB", flush=True)
        return f"{name}, {decibels:.1f} dB"

    print(f"A photograph with {fraction:.0%} impulses, {sparsity} atoms a patch: PSNR")
    pictures = {report("corrupted", corrupted): corrupted}
    for name, method in SHOWN.items():
        solution = method.solve(dictionary, signals, sparsity)
        restored = patches.average_patches(signals - solution.residual, clean.shape).clip(0, 1)
        pictures[report(name, restored)] = restored
        # Least squares trusts every pixel, so its weights would be a blank panel.
        if np.any(solution.weights < 1):
            pictures[f"{name}'s weights"] = patches.average_patches(solution.weights, clean.shape)
    return pictures


def save(pictures: dict[str, Picture], path: Path) -> None:
    """Draws the pictures side by side."""
    figure, axes = panels(1, len(pictures), (2.2, 2.5))
    for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
        ax.set(title=title, xticks=[], yticks=[])
        ax.imshow(picture, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"  Saved {path}")


def main() -> None:
    classify("Digits with 15% hot pixels", inputs.digits_job(SEED, hot_fraction=0.15), sparsity=5)
    save(restore(fraction=0.1, sparsity=4), FIGURE)
    if inputs.have_faces():
        picture, name = inputs.occluder()
        job = inputs.face_job("halves", SEED, fraction=0.2, picture=picture).every(4)
        classify(f"Yale B faces, 20% covered by {name}", job, sparsity=20)
    else:
        print(f"To classify occluded faces too, set {inputs.FACES_VARIABLE} (see docs/data.md).")


if __name__ == "__main__":
    main()
