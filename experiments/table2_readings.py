"""Which other readings of the noises come closer to the printed Table 2, with unit-norm atoms."""

import jax
import numpy as np

import itl_jax as itl
from experiments.harness import recovery
from experiments.harness.reports import markdown
from experiments.harness.runs import Run, from_command_line

# The noise, its settings, and the keywords of `inok_omp`.
READINGS: dict[str, tuple[str, dict[str, float], dict[str, float]]] = {
    "wgn at 2 dB, as documented": ("wgn", {}, {}),
    "wgn at a power ratio of 2": ("wgn", {"snr_db": 3.0}, {}),
    "wgn at −2 dB": ("wgn", {"snr_db": -2.0}, {}),
    "wgn at −1 dB": ("wgn", {"snr_db": -1.0}, {}),
    "10% missing, as documented": ("missing", {}, {}),
    "10% missing, p = 1, weight_floor = 1e-12": ("missing", {}, {"p": 1.0, "weight_floor": 1e-12}),
    "3% missing": ("missing", {"share": 0.03}, {}),
    "chi2, as CMP": ("chi2", {}, {"p": 2.0}),
    "chi2, as CMP with a kernel of exp(−e²/σ²)": ("chi2", {}, {"p": 2.0, "sigma_scale": 2**-0.5}),
    "chi2, as CMP with a width of ‖e‖/√m": ("chi2", {}, {"p": 2.0, "sigma_scale": 2**0.5}),
    "gaussian, sigma_scale = 3": ("gaussian", {}, {"sigma_scale": 3.0}),
    "chi2, p = 0.8, sigma_scale = 2": ("chi2", {}, {"p": 0.8, "sigma_scale": 2.0}),
}


def measure(reading: str, trials: int, seed: int, **_: str) -> dict[str, float]:
    """The recovery errors of OMP and INOK-OMP."""
    noise, settings, options = READINGS[reading]
    level = {name: value for name, value in settings.items() if name != "share"}
    dictionary, truth, signals, _ = recovery.noisy_problem(
        noise, "unit norm", trials, seed, **level
    )
    if "share" in settings:
        kept = jax.random.bernoulli(jax.random.key(seed), 1 - settings["share"], signals.shape)
        signals = np.where(kept, truth @ dictionary.T, 0)
    plain = recovery.summary(itl.omp(dictionary, signals, 10).coef, truth)
    robust = recovery.summary(itl.inok_omp(dictionary, signals, 10, **options).coef, truth)
    return {"OMP": plain["mean"], "INOK-OMP": robust["mean"], "its median": robust["median"]}


def tables(run: Run) -> dict[str, str]:
    rows = run.read("table2_readings").drop(columns=["changes", "trials", "seed"])
    return {"table2_readings": markdown(rows.set_index("reading"))}


def main(run: Run) -> None:
    cells = [
        {"reading": reading, "changes": str(changes), "trials": run.pick(2, 20, 100), "seed": 0}
        for reading, changes in list(READINGS.items())[: run.pick(1, None, None)]
    ]
    run.collect("table2_readings", measure, cells)
    print(*tables(run).values())


if __name__ == "__main__":
    main(from_command_line(__doc__))
