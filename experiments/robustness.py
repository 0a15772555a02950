"""What `robust_omp` costs on ordinary data, and how far it withstands occlusion and outliers."""

from typing import Any

import numpy as np
from sklearn.metrics import roc_auc_score

from experiments.harness import inputs, no_harm
from experiments.harness.methods import METHODS, accuracy, describe
from experiments.harness.outliers import oracle_error, synthetic
from experiments.harness.reports import markdown, panels
from experiments.harness.runs import Run, from_command_line, grid

COMPARED = ["OMP", "CMP", "INOK-OMP", "robust_omp"]
# Percent occluded and accuracy under Wright's protocol. The manual gives the sources.
PUBLISHED = {
    "SRC": {40: 0.903, 50: 0.653},
    "CESR": {40: 0.755, 50: 0.574},
    "RSC": {40: 0.969, 50: 0.839},
    "RRC-L2": {40: 0.976, 50: 0.878},
    "NMR": {40: 0.98, 50: 0.96, 60: 0.82},
}


def recover(method: str, options: str, **case: Any) -> dict[str, float]:
    """The mean recovery error, and the oracle's."""
    problem, signals, hit = synthetic(**case)
    coef = METHODS[method].solve(problem.dictionary, signals, 10).coef
    error = np.linalg.norm(coef - problem.coef, axis=1).mean()
    return {"error": error, "oracle": oracle_error(problem, signals, hit)}


def recognise(
    method: str, protocol: str, percent: int, every: int, seed: int, **_: str
) -> dict[str, float]:
    """Accuracy on every `every`-th test face, and how well the weights find the occluder."""
    job = inputs.face_job(protocol, seed, fraction=percent / 100).every(every)
    solution = METHODS[method].solve(job.dictionary, job.signals, 20, shape=job.shape)
    result = {"faces": len(job.signals), "accuracy": accuracy(job, solution)}
    if percent == 20:
        result["auc"] = np.mean(list(map(roc_auc_score, job.occluded, -np.array(solution.weights))))
    return result


def recognise_noisy(method: str, percent: int, every: int, seed: int, **_: str) -> dict[str, float]:
    """Accuracy under Wright's protocol with random pixels."""
    job = inputs.noisy_face_job(seed, percent / 100).every(every)
    solution = METHODS[method].solve(job.dictionary, job.signals, 20)
    return {"faces": len(job.signals), "accuracy": accuracy(job, solution)}


def read_digits(method: str, percent: int, shape: bool, seed: int, **_: str) -> dict[str, float]:
    """Accuracy with hot pixels."""
    job = inputs.digits_job(seed, hot_fraction=percent / 100)
    shaped = {"shape": job.shape} if shape else {}
    return {
        "accuracy": accuracy(job, METHODS[method].solve(job.dictionary, job.signals, 5, **shaped))
    }


def draw(run: Run) -> None:
    figure, axes = panels(2, 2, (5, 3.6))
    for ax, (sizes, rows) in zip(
        axes[2:], run.read("outliers").groupby("sizes", sort=False), strict=False
    ):
        for method, line in rows.groupby("method", sort=False):
            ax.semilogy(line.percent, line.error, "o-", markersize=3, label=method)
        ax.semilogy(line.percent, line.oracle, "k--", label="oracle")
        ax.set(title=f"Outliers of size {sizes}", xlabel="% of entries", ylabel="recovery error")
    axes[2].legend(fontsize=8)
    if inputs.have_faces():
        for ax, (protocol, rows) in zip(
            axes, run.read("occlusion").groupby("protocol"), strict=False
        ):
            for _, line in rows.groupby("method", sort=False):
                ax.plot(line.percent, line.accuracy, "o-", markersize=3)
            title = f"Yale B, {protocol}: {rows.faces.min()} faces"
            ax.set(title=title, xlabel="% occluded", ylabel="accuracy", ylim=(0, 1.02))
        for (name, points), marker in zip(PUBLISHED.items(), "x+1*d", strict=True):
            axes[1].plot(points.keys(), points.values(), f"k{marker}", label=f"{name}, published")
        axes[1].legend(fontsize=8, loc="lower left")
    run.save(figure, "robustness")


def tables(run: Run) -> dict[str, str]:
    """Means over the seeds."""
    digits = run.read("robust_digits")
    outliers = run.read("outliers").query("percent in (30, 40)")
    outliers["ratio"] = outliers.error / outliers.oracle
    made = {
        "robust_outliers": outliers.pivot_table(
            "ratio", ["sizes", "percent"], "method", sort=False
        ),
        "robust_digits": digits.pivot_table("accuracy", ["percent", "shape"], "method", sort=False),
    }
    if (run.folder / "robust_faces.csv").exists():
        made["robust_faces"] = (
            run.read("robust_faces")
            .groupby(["protocol", "percent", "faces"])
            .agg(accuracy=("accuracy", "mean"), worst=("accuracy", "min"), AUC=("auc", "mean"))
        )
        made["random_pixels"] = run.read("random_pixels").pivot_table(
            "accuracy", ["percent", "faces"], "method", sort=False
        )
    return no_harm.tables(run) | {name: markdown(table) for name, table in made.items()}


def main(run: Run) -> None:
    no_harm.collect(run)
    seeds, trials = run.pick([0], [0], [0, 1, 2]), run.pick(2, 50, 200)
    names = run.pick(["OMP"], COMPARED, COMPARED)
    percents = run.pick([30], [0, 3, 15, 30, 40, 50], [0, 3, 10, 15, 20, 25, 30, 35, 40, 45, 50])
    sizes = ["10 to 1e6", "100", "10"][: run.pick(1, 2, 3)]
    cells = grid(
        method=names, noise="gaussian", percent=percents, sizes=sizes, seed=0, trials=trials
    )
    run.collect("outliers", recover, describe(cells))
    cells = grid(method=names, percent=[0, 15], shape=[False, True], seed=seeds)
    run.collect("robust_digits", read_digits, describe(cells))
    if inputs.have_faces():
        faces = {"occluder": inputs.occluder()[1]}
        percents = run.pick([20], [0, 40, 60, 80], list(range(0, 81, 10)))
        cells = grid(
            protocol="halves",
            every=run.pick(600, 40, 8),
            method=names,
            percent=percents,
            seed=0,
            **faces,
        )
        cells += grid(
            protocol="wright",
            every=run.pick(600, 40, 5),
            method=names,
            percent=percents,
            seed=0,
            **faces,
        )
        run.collect("occlusion", recognise, describe(cells))
        common = faces | {"method": names[-1], "every": run.pick(600, 40, 1), "seed": seeds}
        cells = grid(protocol="halves", percent=[0, 20, 40], **common)
        cells += grid(protocol="wright", percent=[50, 60, 70, 80], **common)
        run.collect("robust_faces", recognise, describe(cells))
        cells = grid(
            method=names[:1] + names[2:], percent=[70, 80, 90], every=run.pick(600, 40, 1), seed=0
        )
        run.collect("random_pixels", recognise_noisy, describe(cells))
    draw(run)
    print(*tables(run).values(), sep="\n\n")


if __name__ == "__main__":
    main(from_command_line(__doc__))
