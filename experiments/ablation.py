"""What each ingredient of `robust_omp` adds, seen by leaving it out."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from experiments.harness import inputs
from experiments.harness.methods import accuracy
from experiments.harness.outliers import oracle_error, synthetic
from experiments.harness.reports import markdown
from experiments.harness.runs import Run, from_command_line, grid
from itl_jax.engine.driver import solve
from itl_jax.engine.inputs import check_problem
from itl_jax.pursuit.atoms import Atoms, square_norms, sweep
from itl_jax.pursuit.selection import Selector, on_target
from itl_jax.solvers.robust.search import SCHEDULE, Recipe, robust_method


def weighted_correlation(atoms: Atoms, gain: jax.Array) -> Selector:
    """OMP's selection rule under the weights."""
    lengths = jnp.sqrt(square_norms(atoms, gain**2)) + 1e-30
    return on_target(lambda residual: jnp.abs(sweep(atoms, gain * residual)) / lengths)


VARIANTS = {
    "the whole method": Recipe(),
    "no `shape`": Recipe(),
    "OMP's selection rule": Recipe(selection=weighted_correlation),
    "no short passes": Recipe(SCHEDULE[:1] + SCHEDULE[-2:]),
    "no first weights from the signal": Recipe(
        (SCHEDULE[0]._replace(entry=1e9, region=1e9), *SCHEDULE[1:])
    ),
    "the width stays narrow": Recipe(tuple(p._replace(adaptive=False) for p in SCHEDULE)),
    "all entries count in the scale": Recipe(relevance=lambda row, *_: jnp.ones_like(row.signal)),
}


def measure(variant: str, trials: int, every: int, seed: int, occluder: str) -> dict[str, float]:
    """Errors over the oracle's, and accuracies."""

    def code(dictionary: Any, signals: Any, sparsity: int, shape: Any = None) -> Any:
        method = robust_method(None if variant == "no `shape`" else shape, 50, VARIANTS[variant])
        params = {"tol": 0.0, "sigma_scale": 1.0, "reweight_tol": 1e-4}
        return solve(method, check_problem(dictionary, signals, None), sparsity, **params)

    result = {}
    for name, percent in (("Gaussian", 0), ("30% outliers", 30)):
        problem, signals, hit = synthetic("gaussian", percent, "10 to 1e6", trials, seed)
        errors = np.linalg.norm(code(problem.dictionary, signals, 10).coef - problem.coef, axis=1)
        result[name] = errors.mean() / oracle_error(problem, signals, hit)
    jobs = {"clean digits": (inputs.digits_job(seed, hot_fraction=0), 5)}
    if occluder:
        jobs["faces, 40%"] = (inputs.face_job("halves", seed, fraction=0.4).every(every), 20)
    for name, (job, sparsity) in jobs.items():
        result[name] = accuracy(job, code(job.dictionary, job.signals, sparsity, job.shape))
    return result


def tables(run: Run) -> dict[str, str]:
    rows = run.read("ablation").drop(columns=["trials", "every", "seed", "occluder"])
    return {"ablation": markdown(rows.set_index("variant"))}


def main(run: Run) -> None:
    names = list(VARIANTS)
    cells = grid(
        variant=run.pick(names[2:3], names[:3], names),
        trials=run.pick(2, 50, 200),
        every=run.pick(600, 20, 4),
        seed=0,
        occluder=inputs.occluder()[1] if inputs.have_faces() else "",
    )
    run.collect("ablation", measure, cells)
    print(*tables(run).values())


if __name__ == "__main__":
    main(from_command_line(__doc__))
