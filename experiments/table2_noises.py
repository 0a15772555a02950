"""Table 2: the recovery error under six noises, with unit-norm and with unit-variance atoms."""

import jax
import numpy as np
import pandas as pd

import itl_jax as itl
from experiments.harness import recovery
from experiments.harness.methods import compared, describe, footnoted
from experiments.harness.reports import markdown
from experiments.harness.runs import Run, from_command_line, grid

# In the order of `itl.datasets.NOISES`.
PRINTED = {
    "OMP": (14.6988, 12.8864, 14.6016, 0.2379, 4.5224, 3.0855),
    "GOMP": (14.4463, 12.2016, 14.0891, 0.2667, 4.5666, 3.1036),
    "CoSaMP": (16.4872, 13.5687, 15.8897, 0.2831, 5.0876, 3.4002),
    "CMP": (6.2882, 9.2243, 10.7400, 0.0052, 4.8926, 3.2916),
    "LOMP†": (16.4721, 13.6791, 15.5109, 0.3430, 4.6659, 3.1250),
    "A*OMP†": (16.7187, 13.8771, 15.5638, 0.3215, 4.9343, 3.2436),
    "MMP†": (15.9708, 13.5334, 15.4279, 0.3107, 4.8852, 3.1751),
    "KNS-OMP": (2.3908, 2.7334, 3.1291, 2.8932e-05, 2.6675, 2.1159),
    "INOK-OMP": (2.2757, 2.5522, 2.6863, 9.5115e-09, 2.2797, 1.9419),
}
FLOORS = {"true support, least squares": itl.omp, "true support, NOK fit": itl.inok_omp}


def floor(method: str, noise: str, atoms: str, trials: int, seed: int) -> dict[str, float]:
    """The error of a fit whose dictionary holds only the true atoms."""
    dictionary, truth, signals, _ = recovery.noisy_problem(noise, atoms, trials, seed)
    supports = np.nonzero(truth)[1].reshape(trials, -1)
    fit = jax.vmap(lambda atoms, signal: FLOORS[method](atoms.T, signal, recovery.SPARSITY).coef)
    return recovery.summary(
        fit(dictionary.T[supports], signals), truth[truth != 0].reshape(trials, -1)
    )


def tables(run: Run) -> dict[str, str]:
    """Mean ± deviation. With unit-norm atoms the printed mean follows in brackets."""
    made = {}
    for atoms, rows in pd.concat([run.read("table2"), run.read("table2_floors")]).groupby("atoms"):
        texts = []
        for row in rows.itertuples():
            texts.append(f"{row.mean:.3g} ± {row.std:.2g}")
            if atoms == "unit norm" and row.method in PRINTED:
                texts[-1] += f" ({PRINTED[row.method][itl.datasets.NOISES.index(row.noise)]:.3g})"
        table = rows.assign(text=texts).pivot_table("text", "method", "noise", "first", sort=False)
        made[f"table2_{atoms.split()[1]}"] = footnoted(markdown(table))
    return made


def main(run: Run) -> None:
    common = {
        "atoms": ["unit norm", "unit variance"][: run.pick(1, 2, 2)],
        "noise": list(itl.datasets.NOISES[: run.pick(1, 6, 6)]),
        "trials": run.pick(2, 20, 100),
        "seed": 0,
    }
    run.collect("table2", recovery.measure, describe(grid(method=compared(run), **common)))
    run.collect("table2_floors", floor, grid(method=list(FLOORS)[: run.pick(1, 2, 2)], **common))
    print(*tables(run).values(), sep="\n\n")


if __name__ == "__main__":
    main(from_command_line(__doc__))
