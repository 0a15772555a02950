"""Learning (p, sigma_scale) for the paper's six noises and for occluded faces.

The paper's values, a grid search, learning from the truth and learning without it all choose on
the same signals, and are judged on others.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.ticker import NullFormatter

import itl_jax as itl
from experiments.harness import inputs
from experiments.harness.reports import markdown, panels
from experiments.harness.runs import Run, from_command_line, grid

START = {"p": 1.7, "sigma_scale": 1.0}
P_RANGE, SCALE_RANGE = (0.5, 3.0), (0.5, 8.0)
SPARSITY, FACE_SHAPE = 10, inputs.face_shape(24)
_recovery = partial(itl.recovery_loss, sparsity=SPARSITY)


class Task(NamedTuple):
    """An objective that sees the truth with its data, the same without labels, and the judge."""

    objective: Callable[..., Any]
    data: tuple[Any, ...]
    unlabelled: tuple[Any, Any]
    judge: Callable[[dict[str, Any]], Any]


def synthetic(noise: str, n_train: int, n_test: int, seed: int) -> Task:
    """The 200x400 problem with unit-variance atoms, judged by the recovery error."""
    keys = jax.random.split(jax.random.key(seed))
    problem = itl.datasets.sparse_problem(keys[0], n_train + n_test)
    signals = itl.datasets.add_noise(keys[1], problem.signals, noise)
    train = (problem.dictionary, signals[:n_train], problem.coef[:n_train])
    test = (problem.dictionary, signals[n_train:], problem.coef[n_train:])
    return Task(_recovery, train, train[:2], lambda params: _recovery(params, *test))


def faces(n_train: int, n_test: int, seed: int) -> Task:
    """Yale B halves at 24x21 with 20% occlusion, judged by the share of wrong labels."""
    job = inputs.face_job("halves", seed, fraction=0.2, shape=FACE_SHAPE)
    order = np.random.default_rng(seed).permutation(len(job.signals))
    train, test = order[:n_train], order[n_train:][:n_test]

    def judge(params: dict[str, Any]) -> float:
        solution = itl.inok_omp(job.dictionary, job.signals[test], SPARSITY, **params)
        labels = itl.classify(job.dictionary, job.labels, job.signals[test], solution)
        return np.mean(labels != job.true_labels[test])

    data = (job.dictionary, job.labels, job.signals[train], job.true_labels[train])
    objective = partial(itl.classification_loss, sparsity=SPARSITY)
    return Task(objective, data, (job.dictionary, job.signals[train]), judge)


def measure(
    case: str, way: str, n_train: int, n_test: int, side: int, steps: int, seed: int, **_: str
) -> list[dict[str, Any]]:
    """One row for each point that `way` tried. The chosen one also has a held-out error."""
    task = (faces if case == "faces" else partial(synthetic, case))(n_train, n_test, seed)
    if way in ("paper", "grid"):
        ps, scales = np.geomspace(*P_RANGE, side), np.geomspace(*SCALE_RANGE, side)
        points = [START] if way == "paper" else grid(p=list(ps), sigma_scale=list(scales))
        losses = [task.objective(point, *task.data) for point in points]
    else:
        objective, data = task.objective, task.data
        if way == "holdout":
            objective = partial(itl.holdout_loss, sparsity=SPARSITY)
            data = (*task.unlabelled, jax.random.key(seed + 1))
        _, history = itl.tune(objective, START, *data, steps=steps)
        points = [{name: history.params[name][i] for name in START} for i in range(steps)]
        losses = history.loss
    rows = [point | {"loss": loss} for point, loss in zip(points, losses, strict=True)]
    best = np.nanargmin(losses)
    rows[best] |= {"error": task.judge(points[best]), "solves": len(points) * (way != "paper")}
    return rows


def draw(run: Run) -> None:
    """The descents over the surface that the grid search measured."""
    cases = run.read("learn_parameters").groupby("case", sort=False)
    figure, axes = panels(2, 4, (3.8, 3.2), used=len(cases))
    for ax, (case, rows) in zip(axes, cases, strict=True):
        surface = rows[rows.way == "grid"].pivot(index="sigma_scale", columns="p", values="loss")
        mesh = ax.contourf(surface.columns, surface.index, np.log10(surface), 14, cmap="Blues")
        figure.colorbar(mesh, format="%.2f", label="log10 of the training loss")
        for way, colour in (("supervised", "tab:red"), ("holdout", "tab:orange")):
            tried = rows[rows.way == way]
            records = tried[tried.loss == tried.loss.cummin()]
            ax.plot(tried.p, tried.sigma_scale, ".", color=colour, markersize=2)
            ax.plot(records.p, records.sigma_scale, color=colour, label=way)
            ax.plot(records.p.iloc[-1], records.sigma_scale.iloc[-1], "*", color=colour, ms=12)
        ax.plot(*START.values(), "ko", label="start")
        ax.set(title=case, xlabel="p", ylabel="sigma_scale", xscale="log", yscale="log")
        ax.set_xticks([0.5, 1, 2, 3], ["0.5", "1", "2", "3"])
        ax.xaxis.set_minor_formatter(NullFormatter())
    figure.legend(*axes[0].get_legend_handles_labels(), loc=(0.84, 0.2))
    run.save(figure, "learn_parameters")


def tables(run: Run) -> dict[str, str]:
    """The held-out error of each choice, with the choice and its number of batch solves."""
    chosen = run.read("learn_parameters").dropna(subset="error")
    chosen["way"] += [f", {solves:.0f} solves" for solves in chosen.solves]
    chosen["text"] = [
        f"{r.error:.3g} ({r.p:.2f}, {r.sigma_scale:.2f})" for r in chosen.itertuples()
    ]
    table = chosen.pivot_table("text", "case", "way", aggfunc="first", sort=False)
    return {"learn_parameters": markdown(table)}


def main(run: Run) -> None:
    common = {
        "way": ["paper", "grid", "supervised", "holdout"],
        "n_train": run.pick(4, 32, 128),
        "side": run.pick(2, 5, 15),
        "steps": run.pick(2, 25, 100),
        "seed": 0,
    }
    noises = list(itl.datasets.NOISES[: run.pick(1, 6, 6)])
    cells = grid(case=noises, n_test=run.pick(4, 64, 256), **common)
    if inputs.have_faces():
        n_test = run.pick(4, 256, 1077)
        cells += grid(case="faces", n_test=n_test, occluder=inputs.occluder()[1], **common)
    run.collect("learn_parameters", measure, cells)
    draw(run)
    print(*tables(run).values())


if __name__ == "__main__":
    main(from_command_line(__doc__))
