"""The methods that the experiments compare. A line in `METHODS` adds one to every table."""

import dataclasses
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import itl_jax as itl
from experiments.harness.inputs import Job
from experiments.harness.runs import Run


@dataclasses.dataclass(frozen=True)
class Method:
    """A solver with the library's signature, and the classifier that the paper pairs it with.

    Attributes:
        solver: may be a `partial` that sets options.
        rule: of the classifier.
        p: of the `"nok"` rule.
        thinning: face experiments use one test face in so many, to afford a slow method.
        train: `train(key, dictionary, signals, sparsity)` gives the solver its `network`.
    """

    solver: Callable[..., itl.Solution]
    rule: str = "l2"
    p: float = 1.7
    thinning: int = 1
    train: Callable[..., Any] | None = None

    def trained(self, dictionary: Any, examples: Any, sparsity: int) -> Callable[..., itl.Solution]:
        """The solver, with whatever it has to learn from `examples`."""
        if self.train is None:
            return self.solver
        network = self.train(jax.random.key(0), dictionary, examples, sparsity)
        return partial(self.solver, network=network)

    def solve(
        self, dictionary: Any, signals: Any, sparsity: int, *, examples: Any = None, **options: Any
    ) -> itl.Solution:
        """Calls the solver. Only those that take `shape` get it. A learner needs `examples`."""
        if "shape" not in inspect.signature(self.solver).parameters:
            options.pop("shape", None)
        return self.trained(dictionary, examples, sparsity)(
            dictionary, signals, sparsity, **options
        )


# A dagger marks a stand-in for a method whose published form is not openly described.
METHODS = {
    "OMP": Method(itl.omp),
    "GOMP": Method(itl.gomp),
    "CoSaMP": Method(itl.cosamp, thinning=3),
    "CMP": Method(itl.cmp, "nok", p=2.0, thinning=3),
    "LOMP†": Method(itl.lomp, train=itl.train_lomp),
    "A*OMP†": Method(itl.astar_omp, thinning=3),
    "MMP†": Method(itl.mmp, thinning=3),
    "KNS-OMP": Method(itl.kns_omp, "nok", thinning=3),
    "INOK-OMP": Method(itl.inok_omp, "nok", thinning=3),
    "robust_omp": Method(itl.robust_omp, "weighted", thinning=3),
}
STAND_INS = (
    "† A*OMP and MMP are the plain algorithms, in place of the paper's NR-A*OMP and Acc-MMP. "
    "LOMP is built from its abstract."
)


def compared(run: Run) -> list[str]:
    """All methods, or at the tiny size only the first."""
    return list(METHODS)[: run.pick(1, None, None)]


def describe(cells: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Adds each method's options to its cells, so that changing one measures them again."""
    return [cell | {"options": _options(METHODS[cell["method"]])} for cell in cells]


def accuracy(job: Job, solution: itl.Solution, **rule: Any) -> float:
    """The share of the job's signals that `solution` labels correctly."""
    labels = itl.classify(job.dictionary, job.labels, job.signals, solution, **rule)
    return float(np.mean(labels == job.true_labels))


def footnoted(table: str) -> str:
    """A table of methods, with the note on stand-ins."""
    return table + "\n\n" + STAND_INS.replace("*", r"\*")


def save_footnoted(run: Run, figure: Figure, name: str) -> None:
    """Saves a figure of methods, with the note on stand-ins."""
    figure.supxlabel(STAND_INS, fontsize="small")
    run.save(figure, name)


def save_with_legend(run: Run, figure: Figure, name: str, title: str | None = None) -> None:
    """`save_footnoted`, with the legend of the first axes beside the figure."""
    lines, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(lines, labels, loc="outside right upper", title=title)
    save_footnoted(run, figure, name)


def _options(method: Method) -> str:
    words = []
    for function in filter(None, (method.solver, method.train)):
        words.append(getattr(function, "func", function).__name__)
        for parameter in inspect.signature(function).parameters.values():
            if isinstance(parameter.default, int | float | str | tuple):
                words.append(f"{parameter.name}={parameter.default}")
    return " ".join([*words, f"rule={method.rule}:{method.p}"])
