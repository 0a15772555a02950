"""Figure 4: each person's reconstruction error under a random block and under a picture."""

from typing import Any

import numpy as np

from experiments.harness import blocks, inputs
from experiments.harness.methods import METHODS, compared, describe, footnoted, save_with_legend
from experiments.harness.reports import markdown, panels
from experiments.harness.runs import Run, from_command_line, grid


def measure(method: str, height: int, each: int, seed: int, **_: str) -> list[dict[str, Any]]:
    """The distance from the clean face, for `each` test faces of every person under both blocks."""
    job = blocks.faces(height, seed)
    chosen = np.concatenate(
        [
            np.random.default_rng([seed, person]).permutation(
                np.flatnonzero(job.true_labels == person)
            )[:each]
            for person in np.unique(job.true_labels)
        ]
    )
    clean = job.clean[chosen]
    signals = np.vstack(
        [blocks.cover(clean, job.shape, kind, inputs.occluder()[0], seed) for kind in blocks.SIZES]
    )
    solution = METHODS[method].solve(
        job.dictionary, signals, 20, shape=job.shape, examples=job.dictionary.T
    )
    errors = np.linalg.norm(signals - solution.residual - np.vstack([clean, clean]), axis=1)
    return [
        {"block": kind, "person": person + 1, "error": error}
        for kind, by_person in zip(
            blocks.SIZES, errors.reshape(2, -1, each).mean(axis=2), strict=True
        )
        for person, error in enumerate(by_person)
    ]


def tables(run: Run) -> dict[str, str]:
    rows = run.read("figure4")
    table = rows.pivot_table("error", "method", "block", sort=False)
    papers = rows[rows.method != "robust_omp"]
    lowest = papers.groupby(["block", "person"]).error.transform("min")
    wins = (papers.error <= lowest * (1 + 1e-4)).groupby(papers.method).sum()
    table["lowest of the paper's nine"] = wins.astype(str)
    return {"figure4": footnoted(markdown(table.T.rename_axis("block")))}


def main(run: Run) -> None:
    common = {"height": run.pick(16, 24, 192), "seed": 0, "occluder": inputs.occluder()[1]}
    cells = grid(method=compared(run), each=run.pick(1, 1, 4), **common)
    rows = run.collect("figure4", measure, describe(cells))
    figure, axes = panels(2, 1, (11, 3.2))
    for ax, (kind, lines) in zip(axes, rows.groupby("block", sort=False), strict=True):
        for method, line in lines.groupby("method", sort=False):
            ax.plot(line.person, line.error, ".-", linewidth=0.8, label=method)
        ax.set(
            title=f"{kind} block, mean of {rows.each.min()} for each person",
            xlabel="person",
            ylabel="error",
        )
    save_with_legend(run, figure, "figure4")


if __name__ == "__main__":
    main(from_command_line(__doc__))
