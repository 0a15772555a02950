"""Learning (p, sigma_scale) for the paper's six noises, occluded faces and a heartbeat with spikes.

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
from experiments.harness import everyday, inputs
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
    sparsity: int = SPARSITY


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


def heartbeat(source: str, n_train: int, n_test: int, seed: int) -> Task:
    """Frames with clicks as 32 of 512 cosines, judged by the distance from the clean frames."""
    job = everyday.frame_job(everyday.recordings()[source], "clicks", n_train + n_test, seed)
    order, atoms = (
        np.random.default_rng(seed).permutation(len(job.clean)),
        np.float32(job.dictionary),
    )
    signals, clean = (np.float32(x[order] / job.clean.std()) for x in (job.signals, job.clean))

    def distance(params: dict[str, Any], atoms: Any, signals: Any, clean: Any) -> Any:
        fits = itl.reconstruct(atoms, itl.inok_omp(atoms, signals, job.sparsity, **params))
        return jax.numpy.linalg.norm(fits - clean, axis=1).mean()

    train, test = ((atoms, signals[part], clean[part]) for part in np.s_[:n_train, n_train:])
    return Task(distance, train, train[:2], lambda params: distance(params, *test), job.sparsity)


def measure(
    case: str, way: str, n_train: int, n_test: int, size: int, keys: int, seed: int, **_: str
) -> list[dict[str, Any]]:
    """One row for each point that `way` tried, in `size` steps or on a grid with this side.

    The chosen one also has a held-out error. Without labels there is a run for each of the `keys`.
    """
    build = synthetic if case in itl.datasets.NOISES else heartbeat
    task = (faces if case == "faces" else partial(build, case))(n_train, n_test, seed)

    def rows_of(points: list[dict[str, Any]], losses: Any, key: int = 0) -> list[dict[str, Any]]:
        rows = [x | {"loss": loss, "key": key} for x, loss in zip(points, losses, strict=True)]
        best = np.nanargmin(losses)
        error = float(task.judge(points[best]))
        rows[best] |= {"error": error, "solves": len(points) * (way != "paper")}
        return rows

    if way in ("paper", "grid"):
        ps, scales = np.geomspace(*P_RANGE, size), np.geomspace(*SCALE_RANGE, size)
        points = [START] if way == "paper" else grid(p=list(ps), sigma_scale=list(scales))
        objective = jax.jit(task.objective)
        return rows_of(points, [float(objective(point, *task.data)) for point in points])
    objective, runs = task.objective, [task.data]
    if way == "holdout":
        objective = partial(itl.holdout_loss, sparsity=task.sparsity)
        runs = [(*task.unlabelled, jax.random.key(key)) for key in range(keys)]
    tune, rows = jax.jit(partial(itl.tune, objective, START, steps=size)), []
    for key, data in enumerate(runs):
        history = jax.device_get(tune(*data)[1])
        points = [{name: history.params[name][i] for name in START} for i in range(size)]
        rows += rows_of(points, history.loss, key)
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
            tried = rows[(rows.way == way) & (rows.key == 0)]
            records = tried[tried.loss == tried.loss.cummin()]
            ax.plot(tried.p, tried.sigma_scale, ".", color=colour, markersize=2)
            ax.plot(records.p, records.sigma_scale, color=colour, label=way)
            ax.plot(records.p.iloc[-1], records.sigma_scale.iloc[-1], "*", color=colour, ms=12)
        ax.plot(*START.values(), "ko", label="start")
        ax.set(title=case, xlabel="p", ylabel="sigma_scale", xscale="log", yscale="log")
        ax.set_xticks([0.5, 1, 2, 3], ["0.5", "1", "2", "3"])
        ax.xaxis.set_minor_formatter(NullFormatter())
    axes[0].legend(fontsize=8)
    run.save(figure, "learn_parameters")


def tables(run: Run) -> dict[str, str]:
    """The held-out error of each choice, with it and its batch solves. Of keys, the worst."""
    chosen = run.read("learn_parameters").dropna(subset="error")
    chosen = chosen.loc[chosen.groupby(["case", "way"], sort=False).error.idxmax()]
    chosen["way"] += [f", {solves:.0f} solves" for solves in chosen.solves]
    chosen["text"] = [
        f"{r.error:.3g} ({r.p:.2f}, {r.sigma_scale:.2f})" for r in chosen.itertuples()
    ]
    table = chosen.pivot_table("text", "case", "way", aggfunc="first", sort=False)
    return {"learn_parameters": markdown(table)}


def cells_of(run: Run) -> list[dict[str, Any]]:
    sizes = {"paper": 1, "grid": run.pick(2, 5, 15), "supervised": run.pick(2, 25, 60)}
    sizes["holdout"], n_train = run.pick(2, 25, 40), run.pick(4, 32, 128)
    noises = list(itl.datasets.NOISES[: run.pick(1, 6, 6)])
    cases = grid(case=noises, n_train=n_train, n_test=run.pick(4, 64, 256))
    if inputs.have_faces():
        n_test, occluder = run.pick(4, 256, 1077), inputs.occluder()[1]
        cases += grid(case="faces", n_train=n_train, n_test=n_test, occluder=occluder)
    if run.size != "tiny":
        source = "ecg" if "ecg" in everyday.recordings() else "generated pulses"
        cases += grid(case=source, n_train=32, n_test=run.pick(32, 128, 128))
    common = {"keys": run.pick(1, 1, 5), "seed": 0}
    return [
        case | {"way": way, "size": size} | common for case in cases for way, size in sizes.items()
    ]


def main(run: Run) -> None:
    run.collect("learn_parameters", measure, cells_of(run))
    draw(run)
    print(*tables(run).values())


if __name__ == "__main__":
    main(from_command_line(__doc__))
