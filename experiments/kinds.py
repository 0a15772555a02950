"""`robust_omp` on many kinds of dictionary and damage, beside what a user would try instead."""

from typing import Any

import numpy as np
from sklearn.linear_model import QuantileRegressor

import itl_jax as itl
from experiments.harness.everyday import Approximation
from experiments.harness.kinds import KINDS, kind_job, mean_decibels
from experiments.harness.reports import markdown
from experiments.harness.runs import Run, from_command_line

# What a unit atom costs, where an error of 1 costs 1.
PENALTIES = (0.25, 0.5, 0.75, 1.0, 1.4)


def least_absolute_deviations(job: Approximation, penalty: float) -> np.ndarray:
    """The codes with the least Σ|e| + `penalty`·Σ|x|, by linear programming."""
    alpha = penalty / (2 * len(job.dictionary))
    model = QuantileRegressor(alpha=alpha, fit_intercept=False)
    return np.array([model.fit(job.dictionary, signal).coef_ for signal in job.signals])


def measure(dictionary: str, damage: str, count: int, seed: int) -> dict[str, float]:
    """Each method's SNR. The oracle and the penalty are the best against the truth."""
    job = kind_job(dictionary, damage, count, seed)

    def score(solver: Any, **options: Any) -> float:
        arrays = np.float32(job.dictionary), np.float32(job.signals)
        return mean_decibels(job, solver(*arrays, job.sparsity, **options).coef)

    return {
        "`omp`": score(itl.omp),
        "oracle": max(score(solver, mask=~job.hit) for solver in (itl.omp, itl.ols)),
        "refined oracle": score(itl.ols, mask=~job.hit, refine=True),
        "LAD": max(mean_decibels(job, least_absolute_deviations(job, one)) for one in PENALTIES),
        "`robust_omp`": score(itl.robust_omp),
    }


def tables(run: Run) -> dict[str, str]:
    rows = run.read("kinds").drop(columns=["count", "seed"]).set_index(["dictionary", "damage"])
    return {"kinds": markdown(rows, "{:.1f}")}


def main(run: Run) -> None:
    common = {"count": run.pick(2, 10, 50), "seed": 0}
    cells = [{"dictionary": atoms, "damage": damage} | common for atoms, damage in KINDS]
    run.collect("kinds", measure, cells[: run.pick(1, None, None)])
    print(*tables(run).values())


if __name__ == "__main__":
    main(from_command_line(__doc__))
