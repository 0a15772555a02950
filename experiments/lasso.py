"""The lassos: their speed, when they beat a pursuit, and `RobustLasso` on tables with wild rows.

SPAMS joins in if it is installed, and R's sparseLTS if Rscript is on the path.
"""

import warnings
from functools import partial
from typing import Any

import numpy as np
from sklearn.decomposition import sparse_encode
from sklearn.linear_model import LassoCV

import itl_jax as itl
from experiments.harness import lasso_tables, peers
from experiments.harness.everyday import snr
from experiments.harness.reports import markdown
from experiments.harness.runs import Run, from_command_line, grid
from experiments.harness.timing import compiled, interleaved
from itl_jax.sklearn import RobustLasso

# Signals, entries, atoms and the atoms of a code.
SHAPES = {"64 × 256": (4000, 64, 256, 8), "200 × 400": (1000, 200, 400, 10)}
SHAPES |= {"128 × 4096": (300, 128, 4096, 16)}
PENALTY = 0.1
# The atoms of a code, and the noise over the signal's deviation.
CODES = {"sparse": (8, 0.1), "sparse, at 3 dB": (8, 0.7), "crowded": (35, 0.1)}
CODES |= {"decaying": (0, 0.1)}
PENALTIES, SPARSITIES = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0), (4, 8, 16, 35)


def problem(
    seed: int, count: int, m: int, n_atoms: int, used: int, noise: float, outliers: float = 0.0
) -> tuple[np.ndarray, ...]:
    """Gaussian unit atoms, signals and codes. With `used` at 0 the values only decay."""
    rng, ranks = np.random.default_rng(seed), np.arange(1, n_atoms + 1)
    atoms = rng.normal(size=(m, n_atoms))
    atoms /= np.linalg.norm(atoms, axis=0)
    sizes = rng.uniform(1, 2, (count, n_atoms)) * (ranks <= used) if used else 2 / ranks**0.8
    codes = rng.permuted(sizes * rng.choice([-1, 1], (count, n_atoms)), axis=1)
    clean = codes @ atoms.T
    spread = clean.std() * np.where(rng.random(clean.shape) < outliers, 10, noise)
    return np.float32(atoms), np.float32(rng.normal(clean, spread)), codes


def speed(shape: str, step: int) -> list[dict[str, Any]]:
    """Each method's seconds, and by what share its objective exceeds the least."""
    atoms, signals, _ = problem(0, SHAPES[shape][0] // step, *SHAPES[shape][1:], 0.1)
    ours = compiled(lambda a, b: itl.lasso(a, b, penalty=PENALTY).coef, atoms, signals)[0]
    calls = {"`lasso`": ours} | {
        f"`{way}`": partial(sparse_encode, signals, atoms.T, algorithm=way, alpha=PENALTY)
        for way in ("lasso_lars", "lasso_cd")
    }
    if peers.have_spams() and step == 1:
        solve, columns = peers.load_spams().lasso, (signals.T, np.asfortranarray(atoms))
        calls["SPAMS"] = lambda: solve(*columns, lambda1=PENALTY, numThreads=2).T.toarray()

    def objective(codes: Any) -> float:
        misfit = np.sum((signals - np.float64(codes) @ atoms.T) ** 2) / 2
        return (misfit + PENALTY * np.sum(np.abs(np.float64(codes)))) / len(signals)

    with warnings.catch_warnings(action="ignore"):  # scikit-learn warns of each early stop.
        objectives = {name: objective(call()) for name, call in calls.items()}
        times = interleaved(calls, 3 if step == 1 else 1)
    least = min(objectives.values())
    return [{"method": k, "seconds": times[k], "excess": objectives[k] / least - 1} for k in calls]


def recovery(codes: str, outliers: float, solvers: list[str]) -> dict[str, float]:
    """The SNR of the codes. The penalty or the sparsity is chosen on another draw."""

    def score(solver: str, seed: int, setting: float) -> float:
        atoms, signals, truth = problem(seed, 100, 100, 300, *CODES[codes], outliers)
        options = {"penalty": setting}
        if "omp" in solver:
            options = {"sparsity": setting, "max_sparsity": max(SPARSITIES)}
        return snr(getattr(itl, solver)(atoms, signals, **options).coef, truth)

    settings = {name: SPARSITIES if "omp" in name else PENALTIES for name in solvers}
    return {f"`{k}`": score(k, 1, max(x, key=partial(score, k, 0))) for k, x in settings.items()}


def regression(table: str, damage: str, seed: int, with_r: bool) -> dict[str, float]:
    split = lasso_tables.make_split(table, damage, seed)
    with warnings.catch_warnings(action="ignore"):
        models = {type(x).__name__: x.fit(split.X, split.y) for x in (LassoCV(), RobustLasso())}
    fits = {f"`{name}`": (x.coef_, x.intercept_) for name, x in models.items()}
    if with_r:
        fits["sparseLTS"] = lasso_tables.sparse_lts(split.X, split.y)
    return {name: split.error(*fit) for name, fit in fits.items()}


def tables(run: Run) -> dict[str, str]:
    times = run.read("lasso_speed")
    seconds = times.pivot_table("seconds", "shape", "method", sort=False)
    seconds["our objective's excess"] = times[times.method == "`lasso`"].set_index("shape").excess
    errors = run.read("lasso_tables").drop(columns=["seed", "with_r"])
    recovered = run.read("lasso_recovery").drop(columns="solvers")
    return {
        "lasso_speed": markdown(seconds, "{:.2g}"),
        "lasso_recovery": markdown(recovered.set_index(["codes", "outliers"]), "{:.1f}"),
        "lasso_tables": markdown(errors.groupby(["table", "damage"], sort=False).mean()),
    }


def main(run: Run) -> None:
    def some(names: Any) -> list[str]:
        return list(names)[: run.pick(1, 2, None)]

    run.collect("lasso_speed", speed, grid(shape=some(SHAPES), step=run.pick(200, 10, 1)))
    solvers = ("lasso", "nok_lasso", "omp", "robust_omp")[: run.pick(2, 4, 4)]
    cells = grid(codes=some(CODES), outliers=[0.0, 0.2], solvers=solvers)
    run.collect("lasso_recovery", recovery, cells)
    names = some([*lasso_tables.REAL, *lasso_tables.GENERATED])
    with_r = run.size == "full" and lasso_tables.has_sparse_lts()
    seeds = list(range(run.pick(1, 1, 3)))
    cells = grid(table=names, damage=list(lasso_tables.DAMAGES), seed=seeds, with_r=with_r)
    run.collect("lasso_tables", regression, cells)
    print(*tables(run).values(), sep="\n\n")


if __name__ == "__main__":
    main(from_command_line(__doc__))
