"""The part of the robustness experiment that asks what `robust_omp` costs on ordinary jobs."""

import numpy as np

import itl_jax as itl
from experiments.harness import everyday, regression
from experiments.harness.methods import accuracy
from experiments.harness.outliers import synthetic
from experiments.harness.reports import markdown
from experiments.harness.runs import Run, grid

PICTURES = ["camera", "chelsea", "coffee", "moon"]


def approximate(source: str, damage: str, count: int, seed: int) -> dict[str, float]:
    """The fit's SNR against the clean signals."""
    if source in PICTURES:
        job = everyday.patch_job(source, damage, 7 * count, seed)
    elif source in everyday.BUMPS:
        job = everyday.peak_job(source, damage, count, seed)
    else:
        job = everyday.frame_job(everyday.recordings()[source], damage, count, seed)
    robust = job.decibels(itl.robust_omp, shape=job.shape)
    return {"omp": job.decibels(itl.omp), "oracle": job.oracle(), "robust_omp": robust}


def decide(job: str, trials: int, seed: int) -> dict[str, float]:
    """The share of right answers."""
    solvers = {"omp": itl.omp, "inok_omp": itl.inok_omp, "robust_omp": itl.robust_omp}
    if job == "topics from word counts":
        words = everyday.word_job(seed)
        return {
            name: accuracy(words, solver(words.dictionary, words.signals, 10))
            for name, solver in solvers.items()
        }
    problem, signals, _ = synthetic("gaussian", 10 * ("outliers" in job), "100", trials, seed)
    return {
        name: np.mean(solver(problem.dictionary, signals, 40, tol="auto").n_selected == 10)
        for name, solver in solvers.items()
    }


def regress(job: str, seed: int) -> dict[str, float]:
    """Each estimator's error over the oracle's."""
    case = regression.regression_job(job, seed)
    return {name: case.error(name) / case.oracle() for name in regression.ESTIMATORS}


def collect(run: Run) -> None:
    """Measures this part's three tables."""
    common, few = {"count": run.pick(2, 60, 300), "seed": 0}, slice(run.pick(0, 1, None))
    cells = grid(
        source=list(everyday.recordings())[few], damage=["none", "clicks", "bursts"], **common
    )
    cells += grid(source=PICTURES[few], damage=["none", "impulses"], **common)
    cells += grid(
        source=list(everyday.BUMPS)[: run.pick(1, 1, 3)], damage=["none", "spikes"], **common
    )
    run.collect("everyday", approximate, cells)
    jobs = ["topics from word counts", "count of atoms", "count of atoms, 10% outliers"]
    cells = grid(job=jobs[: run.pick(1, 3, 3)], trials=run.pick(2, 50, 200), seed=0)
    run.collect("decisions", decide, cells)
    jobs = ["diabetes", *list(regression.GENERATED)[: run.pick(0, None, None)]]
    cells = grid(job=jobs, seed=list(range(run.pick(1, 2, 10))))
    run.collect("regression", regress, cells + grid(job=list(regression.table_paths()), seed=0))


def tables(run: Run) -> dict[str, str]:
    """Means over the seeds."""
    fits = run.read("everyday").drop(columns=["count", "seed"]).set_index("source")
    clean = fits.query("damage == 'none'")[["omp", "robust_omp"]].add_prefix("clean, ")
    fits = fits.query("damage != 'none'").join(clean).set_index("damage", append=True)
    decisions = run.read("decisions").drop(columns=["trials", "seed"]).set_index("job")
    ratios = run.read("regression").drop(columns="seed").groupby("job", sort=False).mean()
    return {
        "everyday": markdown(fits, "{:.1f}"),
        "decisions": markdown(decisions),
        "regression": markdown(ratios),
    }
