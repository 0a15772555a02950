"""Whether another reading of the paper closes the gap to its 0.945 in Table 3."""

from typing import Any

import itl_jax as itl
from experiments import inputs
from experiments.methods import accuracy
from experiments.runs import Run, from_command_line, grid, markdown

# Keywords of the solver, and the few others that `measure` knows.
READINGS: dict[str, dict[str, Any]] = {
    "as documented": {},
    "one reweighting for each atom, as Algorithm 2 lists it": {"max_reweights": 1},
    "a width of ‖e‖/√m": {"sigma_scale": 2**0.5},
    "a kernel of exp(−e²/σ²)": {"sigma_scale": 2**-0.5},
    "classes compared under the weights": {"rule": "weighted"},
    "an occluder half as large": {"fraction": 0.1},
    "no occluder": {"fraction": 0.0},
}


def measure(reading: str, height: int, every: int, seed: int, **_: str) -> dict[str, float]:
    """The accuracy of INOK-OMP and of OMP, whose printed 0.785 any new protocol must also give."""
    options = dict(READINGS[reading])
    fraction, rule = options.pop("fraction", 0.2), options.pop("rule", "nok")
    job = inputs.face_job("halves", seed, fraction=fraction, shape=(height, height * 7 // 8))
    job = job.every(every)
    return {
        "INOK-OMP": accuracy(
            job, itl.inok_omp(job.dictionary, job.signals, 20, **options), rule=rule
        ),
        "OMP": accuracy(job, itl.omp(job.dictionary, job.signals, 20)),
        "faces": len(job.signals),
    }


def tables(run: Run) -> dict[str, str]:
    rows = run.read("table3_readings").set_index("reading")
    return {"table3_readings": markdown(rows[["INOK-OMP", "OMP", "faces"]], "{:.3f}")}


def main(run: Run) -> None:
    cells = grid(
        reading=list(READINGS)[: run.pick(1, None, None)],
        height=run.pick(16, 24, 48),
        every=run.pick(400, 24, 3),
        seed=0,
        occluder=inputs.occluder()[1],
    )
    run.collect("table3_readings", measure, cells)
    print(*tables(run).values())


if __name__ == "__main__":
    main(from_command_line(__doc__))
