"""Whether other readings of the paper close the gaps to its Table 3, at 32 faces a person."""

import dataclasses
from functools import partial
from typing import Any

import numpy as np

import itl_jax as itl
from experiments.harness import inputs
from experiments.harness.methods import METHODS, accuracy, describe, footnoted
from experiments.harness.reports import markdown
from experiments.harness.runs import Run, from_command_line, grid
from experiments.table3_training import PRINTED

NARROW, SMALLER = {"sigma_scale": 2**-0.5}, {"fraction": 0.17}
INOK, BOTH = ["INOK-OMP"], ["INOK-OMP", "OMP"]
# The methods that a reading concerns, and keywords of the solver or of `_accuracy`.
READINGS: dict[str, tuple[list[str], dict[str, Any]]] = {
    "as documented": ([*BOTH, "GOMP", "CoSaMP", "LOMP†", "A*OMP†", "MMP†"], {}),
    "no occluder": (BOTH, {"fraction": 0.0}),
    "17% occluded": ([*BOTH, "A*OMP†", "MMP†"], SMALLER),
    "without the darkest tenth of the test faces": (BOTH, {"darkest": 0.1}),
    "one reweighting for each atom, as Algorithm 2 lists it": (INOK, {"max_reweights": 1}),
    "classes compared under the weights": (INOK, {"rule": "weighted"}),
    "a width of ‖e‖/√m": (INOK, {"sigma_scale": 2**0.5}),
    "a kernel of exp(−e²/σ²)": (INOK, NARROW),
    "that kernel, 17% occluded": (INOK, SMALLER | NARROW),
    "that kernel, without the darkest tenth": (INOK, {"darkest": 0.1} | NARROW),
    "20 steps of two atoms": (["GOMP"], {"sparsity": 40}),
    "20 steps, 17% occluded": (["GOMP"], {"sparsity": 40} | SMALLER),
    "no refit after pruning": (["CoSaMP"], {"refit": False}),
    "no refit, 17% occluded": (["CoSaMP"], {"refit": False} | SMALLER),
    "the network memorises the faces that it codes": (["LOMP†"], {"memorise": True}),
}


def measure(
    reading: str, method: str, height: int, every: int, seed: int, **_: str
) -> dict[str, float]:
    """The accuracy of one method under one reading."""
    shape = inputs.face_shape(height)
    options = {"fraction": 0.2, "darkest": 0.0} | READINGS[reading][1]
    job = inputs.face_job("halves", seed, fraction=options.pop("fraction"), shape=shape)
    job = job.every(every)
    brightness = job.clean.mean(axis=1)
    job = job.select(brightness >= np.quantile(brightness, options.pop("darkest")))
    return {"faces": len(job.signals), "accuracy": _accuracy(job, method, **options)}


def _accuracy(
    job: inputs.Job,
    method: str,
    *,
    sparsity: int = 20,
    rule: str | None = None,
    refit: bool = True,
    memorise: bool = False,
    **options: Any,
) -> float:
    chosen, examples = METHODS[method], job.dictionary.T
    if memorise:
        chosen = dataclasses.replace(chosen, train=partial(chosen.train, learning_rate=0.01))
        examples = job.signals
    if not refit:
        chosen = dataclasses.replace(chosen, solver=_cosamp_without_refit)
    solution = chosen.solve(job.dictionary, job.signals, sparsity, examples=examples, **options)
    return accuracy(job, solution, rule=rule or chosen.rule)


def _cosamp_without_refit(dictionary: Any, signals: Any, sparsity: int) -> itl.Solution:
    """CoSaMP that keeps the merged fit's values, for ten steps. Only its code is meaningful."""
    gram, supports, values = np.float64(dictionary.T @ dictionary), [], []
    for correlations in signals @ dictionary:
        support, kept = np.zeros(0, int), np.zeros(0)
        for _ in range(10):
            best = np.argsort(-np.abs(correlations - kept @ gram[support]))[: 2 * sparsity]
            merged = np.union1d(support, best)
            fit = np.linalg.solve(gram[np.ix_(merged, merged)], correlations[merged])
            largest = np.argsort(-np.abs(fit))[:sparsity]
            support, kept = merged[largest], fit[largest]
        supports.append(support)
        values.append(kept)
    code = {"support": np.int32(supports), "values": np.float32(values)}
    return dataclasses.replace(itl.omp(dictionary, signals, sparsity), **code)


def tables(run: Run) -> dict[str, str]:
    rows = run.read("table3_readings")
    table = rows.pivot_table("accuracy", "reading", "method", sort=False)
    table.loc["printed"] = [PRINTED[method][-1] for method in table.columns]
    table["faces in all"] = (
        rows.groupby(["reading", "method"]).faces.sum().groupby("reading").min().astype(str)
    )
    return {"table3_readings": footnoted(markdown(table, "{:.3f}"))}


def main(run: Run) -> None:
    common = {
        "seed": run.pick(0, 0, [0, 1, 2]),
        "height": run.pick(16, 24, 48),
        "every": run.pick(400, 12, 3),
        "occluder": inputs.occluder()[1],
    }
    cells = [
        cell
        for reading, (methods, changes) in list(READINGS.items())[: run.pick(1, None, None)]
        for cell in grid(
            reading=reading,
            changes=str(changes),
            method=methods[: run.pick(1, None, None)],
            **common,
        )
    ]
    run.collect("table3_readings", measure, describe(cells))
    print(*tables(run).values())


if __name__ == "__main__":
    main(from_command_line(__doc__))
