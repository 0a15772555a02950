"""Learning parts that only add up, beside scikit-learn's NMF."""

import warnings

import jax
import numpy as np
from sklearn.decomposition import NMF

import itl_jax as itl
from experiments.harness.learners import recovered
from experiments.harness.reports import markdown
from experiments.harness.runs import Run, from_command_line, grid

M, N_PARTS, SPARSITY = 40, 12, 3
DAMAGES = {"clean": 0.0, "10% outliers": 0.1}
# NMF gets whichever of these suits the very problem that it is judged on.
NMF_SETTINGS = (
    {"init": "nndsvda"},
    {"init": "random"},
    {"init": "nndsvda", "alpha_W": 1e-3, "l1_ratio": 1.0},
    {"init": "nndsvda", "solver": "mu", "beta_loss": "kullback-leibler"},
)


def mixtures(count: int, outliers: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Parts with half of their entries 0, and noisy mixtures. Outliers rise by up to 5."""
    rng = np.random.default_rng(seed)
    parts = rng.random((M, N_PARTS)) * (rng.random((M, N_PARTS)) < 0.5)
    amounts = np.pad(rng.uniform(0.5, 1.5, (count, SPARSITY)), ((0, 0), (0, N_PARTS - SPARSITY)))
    signals = rng.permuted(amounts, axis=1) @ parts.T + 0.02 * rng.normal(size=(count, M))
    signals += (rng.random(signals.shape) < outliers) * rng.uniform(0, 5, signals.shape)
    return parts, np.float32(np.maximum(signals, 0))


def measure(damage: str, count: int, steps: int, seed: int) -> dict[str, float]:
    """The share of the parts that each method finds."""
    parts, signals = mixtures(count, DAMAGES[damage], seed)
    options = {"positive": True, "positive_atoms": True, "steps": steps, "progress": False}
    found = {}
    for name, solver in (("`positive_atoms`", itl.robust_omp), ("with `solver=omp`", itl.omp)):
        atoms, _ = itl.learn_dictionary(
            jax.random.key(seed), signals, N_PARTS, SPARSITY, solver=solver, **options
        )
        found[name] = recovered(parts, atoms)
    with warnings.catch_warnings(action="ignore"):
        models = [NMF(N_PARTS, max_iter=30 * steps, random_state=seed, **x) for x in NMF_SETTINGS]
        found["`NMF`"] = max(recovered(parts, x.fit(signals).components_.T) for x in models)
    return found


def tables(run: Run) -> dict[str, str]:
    shares = run.read("parts").drop(columns=["count", "steps", "seed"])
    return {"parts": markdown(shares.groupby("damage", sort=False).mean(), "{:.1%}")}


def main(run: Run) -> None:
    count, steps, seeds = run.pick((64, 1, [0]), (3000, 30, [0]), (3000, 30, [10, 11, 12, 13, 14]))
    run.collect("parts", measure, grid(damage=list(DAMAGES), count=count, steps=steps, seed=seeds))
    print(*tables(run).values())


if __name__ == "__main__":
    main(from_command_line(__doc__))
