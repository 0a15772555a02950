"""Figures 3, 5 and 6: one image under both blocks, its codes, and the methods' weight images.

With Yale B, the pictures and data that show a face go to the subfolder `faces`, which is never
published. A relit photograph under scikit-image's gravel stands in for them in the manual.
"""

from typing import Any

import numpy as np

import itl_jax as itl
from experiments.harness import blocks, inputs
from experiments.harness.methods import METHODS, compared, describe, footnoted, save_footnoted
from experiments.harness.reports import markdown, panels
from experiments.harness.runs import Run, from_command_line, grid, read_array, write_array
from itl_jax import plot

MOST_ATOMS = 20


def image(source: str, height: int, seed: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The dictionary, and the image when clean and under each block."""
    shape = inputs.face_shape(height)
    if source == "face":
        job = blocks.faces(height, seed)
        dictionary, clean, occluder = job.dictionary, job.clean[8], inputs.occluder()[0]
    else:
        dictionary, clean = blocks.relit_photographs(height, seed)
        occluder = inputs.photograph("gravel")
    covered = {kind: blocks.cover(clean, shape, kind, occluder, seed) for kind in blocks.SIZES}
    return dictionary, {"clean": clean} | covered


def measure_code(method: str, tol: float, height: int, seed: int, **_: str) -> dict[str, Any]:
    """Figure 5: the code at which the method meets `tol`."""
    dictionary, images = image("face", height, seed)
    options = {"tol": tol, "shape": inputs.face_shape(height), "examples": dictionary.T}
    solution = METHODS[method].solve(dictionary, images["picture"], MOST_ATOMS, **options)
    met = solution.status == itl.Status.TOLERANCE_REACHED
    return {"atoms": solution.n_selected, "met tol": met, "coef": write_array(solution.coef)}


def measure_weights(method: str, source: str, height: int, seed: int, **_: str) -> dict[str, Any]:
    """Figure 6: the weights γ, and how much of the block their lowest tenth covers."""
    dictionary, images = image(source, height, seed)
    chosen, signal = METHODS[method], images["picture"]
    solution = chosen.solve(dictionary, signal, MOST_ATOMS, shape=inputs.face_shape(height))
    gamma = solution.weights
    if chosen.rule == "nok":
        gamma = itl.nok_weights(solution.residual, solution.sigma, chosen.p)
    kept = np.argsort(np.argsort(gamma)) >= len(gamma) // 10
    return {
        "block found": 1 - kept[signal != images["clean"]].mean(),
        "kept": write_array(kept),
        "restored": write_array(signal - solution.residual, 2),
    }


def show_image(run: Run, source: str, names: list[str], common: dict[str, Any]) -> None:
    """Figures 3 and 6."""
    rows = run.collect(
        "figure6", measure_weights, describe(grid(method=names, source=source, **common))
    )
    _, images = image(source, common["height"], common["seed"])
    shape = inputs.face_shape(common["height"])
    figure, axes = panels(1, 3, (2.2, 2.7))
    for ax, (title, pixels) in zip(axes, images.items(), strict=True):
        ax.imshow(pixels.reshape(shape), cmap="gray", vmin=0, vmax=1)
        ax.set(title=title, xticks=[], yticks=[])
    run.save(figure, "figure3")
    figure, axes = panels(len(rows), 3, (2.2, 2.5))
    for row, three in zip(rows.itertuples(), np.reshape(axes, (-1, 3)), strict=True):
        plot.restoration(
            images["picture"], read_array(row.restored), read_array(row.kept), shape=shape, ax=three
        )
        three[0].set_ylabel(row.method)
    run.save(figure, "figure6")


def tables(run: Run) -> dict[str, str]:
    table = run.read("figure5").set_index("method")[["atoms", "met tol"]]
    table["block found"] = run.read("figure6_found").set_index("method")["block found"]
    return {"figure5": footnoted(markdown(table.T.rename_axis("method")))}


def main(run: Run) -> None:
    robust = [name for name in METHODS if METHODS[name].rule != "l2"][: run.pick(1, None, None)]
    show_image(run, "photograph", robust, {"height": run.pick(16, 48, 96), "seed": 0})
    if not inputs.have_faces():
        return
    common = {"height": run.pick(16, 24, 192), "seed": 0, "occluder": inputs.occluder()[1]}
    private = Run(run.size, run.folder / "faces")
    show_image(private, "face", robust, common)
    run.write(
        "figure6_found",
        private.read("figure6").drop(columns=["kept", "restored"]).to_dict("records"),
    )
    rows = run.collect(
        "figure5", measure_code, describe(grid(method=compared(run), tol=0.1, **common))
    )
    figure, axes = panels(-(-len(rows) // 4), 4, (3.4, 2.3), used=len(rows))
    for ax, row in zip(axes, rows.itertuples(), strict=True):
        plot.code(read_array(row.coef), ax=ax).set_title(f"{row.method}, atoms: {row.atoms}")
    save_footnoted(run, figure, "figure5")


if __name__ == "__main__":
    main(from_command_line(__doc__))
