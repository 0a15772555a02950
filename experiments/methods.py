"""The methods that the experiments compare. A line in `METHODS` adds one to every table."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

import itl_jax as itl
from experiments.inputs import Job


@dataclasses.dataclass(frozen=True)
class Method:
    """A solver with the library's signature, and the classifier that the paper pairs it with."""

    solver: Callable[..., itl.Solution]
    rule: str = "l2"
    p: float = 1.7

    def solve(self, dictionary: Any, signals: Any, sparsity: int, **options: Any) -> itl.Solution:
        """Calls the solver. `shape` goes only to those that take it."""
        if "shape" not in inspect.signature(self.solver).parameters:
            options.pop("shape", None)
        return self.solver(dictionary, signals, sparsity, **options)


METHODS = {
    "OMP": Method(itl.omp),
    "CMP": Method(itl.cmp, "nok", p=2.0),
    "INOK-OMP": Method(itl.inok_omp, "nok"),
    "robust_omp": Method(itl.robust_omp, "weighted"),
}


def describe(cells: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Adds each method's options to its cells, so that changing one measures them again."""
    return [cell | {"options": _options(METHODS[cell["method"]])} for cell in cells]


def accuracy(job: Job, solution: itl.Solution, **rule: Any) -> float:
    """The share of the job's signals that `solution` labels correctly."""
    labels = itl.classify(job.dictionary, job.labels, job.signals, solution, **rule)
    return float(np.mean(labels == job.true_labels))


def _options(method: Method) -> str:
    solver = method.solver
    name = (solver.func if isinstance(solver, functools.partial) else solver).__name__
    parameters = inspect.signature(solver).parameters.values()
    numbers = [
        f"{p.name}={p.default}" for p in parameters if isinstance(p.default, int | float | str)
    ]
    return " ".join([name, *numbers, f"rule={method.rule}:{method.p}"])
