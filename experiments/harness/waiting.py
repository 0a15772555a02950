"""The benchmark's waiting times: those of a fresh process, with compiling."""

from functools import partial
from typing import Any

import jax
import numpy as np

import itl_jax as itl
from experiments.harness import peers
from experiments.harness.reports import markdown
from experiments.harness.runs import Run
from experiments.harness.scaling import in_fresh_processes, random_job
from experiments.harness.timing import seconds

BATCHES, SPARSITIES = (60, 350, 1100), (3, 6, 10, 16, 26)
SOLVERS = ("scikit-learn", "omp", "ols", "inok_omp", "robust_omp")


def sweep(job: tuple[str, int]) -> dict[str, Any]:
    """Dense codes for the first so many pairs of a batch size and a sparsity."""
    name, n_calls = job
    jax.config.update("jax_enable_compilation_cache", False)
    atoms, signals = random_job(120, 300, max(BATCHES))
    atoms /= np.linalg.norm(atoms, axis=0)

    def codes(count: int, sparsity: int) -> Any:
        if name == "scikit-learn":
            return peers.scikit_learn(atoms, signals[:count], sparsity, 1)
        return getattr(itl, name)(atoms, signals[:count], sparsity).coef

    calls = [partial(codes, count, sparsity) for count in BATCHES for sparsity in SPARSITIES]
    first, again = ([seconds(call) for call in calls[:n_calls]] for _ in range(2))
    return {"solver": name, "first answer": first[0], "sweep": sum(first), "again": sum(again)}


def measure(run: Run) -> None:
    names, n_calls, rounds = run.pick((SOLVERS[:1], 1, 1), (SOLVERS[:2], 15, 1), (SOLVERS, 15, 3))
    run.write("waiting", in_fresh_processes(sweep, [(name, n_calls) for name in names] * rounds))


def tables(run: Run) -> dict[str, str]:
    medians = run.read("waiting").groupby("solver", sort=False).median()
    return {"waiting": markdown(medians, "{:.2f} s")}
