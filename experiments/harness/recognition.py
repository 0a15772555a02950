"""The measurement behind Figures 7 and 8 and Table 3: recognising faces under the occluder."""

import functools
from typing import Any

import pandas as pd

from experiments.harness import inputs
from experiments.harness.methods import (
    METHODS,
    accuracy,
    compared,
    describe,
    footnoted,
    save_with_legend,
)
from experiments.harness.reports import markdown, panels
from experiments.harness.runs import Run, grid

ORDERS = [1.4, 1.6, 1.8, 2.0]
# Neighbouring cells differ only in the method.
_face_job = functools.lru_cache(maxsize=1)(inputs.face_job)


def measure(
    method: str,
    p: float | None,
    height: int,
    sparsity: int,
    percent: int,
    per_class: int | None,
    every: int,
    seed: int,
    **_: str,
) -> dict[str, float]:
    """Accuracy on every `every`-th face of the test half. A `p` replaces the method's own."""
    shape = inputs.face_shape(height)
    job = _face_job("halves", seed, fraction=percent / 100, shape=shape, per_class=per_class)
    job, chosen, order = job.every(every), METHODS[method], {} if p is None else {"p": p}
    solution = chosen.solve(
        job.dictionary, job.signals, sparsity, shape=shape, examples=job.dictionary.T, **order
    )
    score = accuracy(job, solution, rule=chosen.rule, p=p or chosen.p)
    return {"m": shape[0] * shape[1], "faces": len(job.signals), "accuracy": score}


def collect(run: Run, name: str, *, orders: bool, **settings: Any) -> pd.DataFrame:
    """Measures all methods, and INOK-OMP at other `orders`, at the paper's or these `settings`."""
    default = {"height": run.pick(16, 24, 48), "sparsity": run.pick(2, 10, 20), "percent": 20}
    settings = default | {"per_class": None, "seed": 0, "occluder": inputs.occluder()[1]} | settings
    cells = grid(**settings, method=compared(run), p=None)
    if orders:
        cells += grid(**settings, method="INOK-OMP", p=run.pick([2.0], ORDERS, ORDERS))
    for cell in cells:
        slow = METHODS[cell["method"]].thinning
        cell["every"] = run.pick(400, 12, 2 * slow if slow > 1 and cell["height"] > 48 else slow)
    return run.collect(name, measure, describe(cells), family="recognition")


def _counts(faces: pd.Series) -> str:
    return " or ".join(map(str, faces.unique()))


def draw(run: Run, name: str, axis: str, label: str) -> None:
    """The methods along `axis` above, and INOK-OMP along p below, for each sparsity."""
    by_sparsity = run.read(name).groupby("sparsity")
    figure, axes = panels(2, len(by_sparsity), (4.4, 3.6))
    for column, (sparsity, rows) in enumerate(by_sparsity):
        top, bottom = axes[column], axes[column + len(by_sparsity)]
        for method, line in rows[rows.p.isna()].groupby("method", sort=False):
            legend = f"{method} ({_counts(line.faces)})"
            top.plot(line[axis].astype(str), line.accuracy, "o-", ms=3, label=legend)
        for value, line in rows.dropna(subset="p").groupby(axis):
            bottom.plot(line.p, line.accuracy, "o-", ms=3, label=f"{value} ({line.faces.min()})")
        top.set(title=f"{sparsity} atoms", xlabel=label, ylabel="accuracy")
        bottom.set(xlabel="p of INOK-OMP", ylabel="accuracy")
    figure.legend(
        *bottom.get_legend_handles_labels(), loc="outside right lower", title=f"{label} (faces)"
    )
    save_with_legend(run, figure, name, "method (faces)")


def tables(run: Run, name: str, axis: str) -> dict[str, str]:
    """Accuracy along `axis` as a mean over the sparsities, for the methods and for the orders."""
    rows = run.read(name)
    methods = rows[rows.p.isna()].pivot_table("accuracy", "method", axis, sort=False)
    methods["faces"] = rows.groupby("method").faces.agg(_counts)
    orders = rows.pivot_table("accuracy", "p", axis)
    orders.index = orders.index.astype(str)
    table = footnoted(markdown(methods.T.rename_axis(axis), "{:.3f}"))
    return {name: table, f"{name}_p": markdown(orders, "{:.3f}")}
