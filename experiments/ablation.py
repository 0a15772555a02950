"""What each ingredient of `robust_omp` adds, seen by leaving it out."""

from typing import Any
from unittest import mock

import jax
import numpy as np

import itl_jax as itl
from experiments.harness import everyday, inputs
from experiments.harness.kinds import kind_job, mean_decibels
from experiments.harness.methods import accuracy
from experiments.harness.outliers import oracle_error, synthetic
from experiments.harness.reports import markdown
from experiments.harness.runs import Run, from_command_line, grid
from itl_jax.solvers.robust import convex, judge, stages, widths
from itl_jax.solvers.robust.stages import STAGES, Stage


def only(kept: list[Stage]) -> tuple[Any, dict[str, Any]]:
    """The method with these stages. The first fit that is judged has no rival."""
    first = next(stage for stage in kept if stage.hurdle < np.inf)
    return stages, {"STAGES": [s._replace(hurdle=-np.inf) if s is first else s for s in kept]}


def without(fit: tuple[Stage, ...]) -> tuple[Any, dict[str, Any]]:
    """The method without the stages of one fit."""
    return only([stage for stage in STAGES if not any(stage is one for one in fit)])


# The module that each variant changes, and the names that it replaces there.
VARIANTS = {
    "the whole method": (stages, {}),
    "no narrow start": without(stages.NARROW_START),
    "no convex start": without(stages.CONVEX_START),
    "no wide start": without(stages.WIDE_START),
    "no efficient fit": without(stages.EFFICIENT_FIT),
    "no polish": without(stages.POLISH),
    "six pursuits": only([STAGES[i] for i in (0, 3, 4, 6, 8, 9, 10)]),
    "no refining": only([stage._replace(refined=False) for stage in STAGES]),
    "no refits": (stages, {"REFITS": 0}),
    "one price for all atoms": (convex, {"_PRICE": 1e9}),
    "the median as the narrow scale": (widths, {"_LEAST_SHARE": 0.5, "_MOST_SHARE": 0.5}),
    "both claims count alike": (
        judge,
        {"_WIDER_CLAIM": 1.0, "_PER_ATOM": 0.0, "_explained": lambda *_: 1.0},
    ),
    "no floor under the judged errors": (judge, {"_RESOLUTION": 0.0}),
}


def measure(variant: str, trials: int, every: int, seed: int, occluder: str) -> dict[str, float]:
    """The figures of `robust_omp` with the variant's changes."""
    module, changes = VARIANTS[variant]
    try:
        jax.clear_caches()  # JAX cannot see that a part was replaced.
        with mock.patch.dict(vars(module), changes):
            return figures(trials, every, seed, bool(occluder))
    finally:
        jax.clear_caches()


def figures(trials: int, every: int, seed: int, with_faces: bool) -> dict[str, float]:
    """SNRs in dB, errors over the oracle's, and accuracies."""
    result = {}
    for atoms, damage in (("B-splines", "none"), ("Haar", "10% outliers")):
        job = kind_job(atoms, damage, trials, seed)
        coef = itl.robust_omp(
            np.float32(job.dictionary), np.float32(job.signals), job.sparsity
        ).coef
        result[f"{atoms}, {'clean' if damage == 'none' else 'outliers'}"] = mean_decibels(job, coef)
    pulses = everyday.frame_job(everyday.pulses(), "clicks", trials, seed)
    result["pulses, clicks"] = pulses.decibels(itl.robust_omp)
    for name, noise in (("χ² noise", "chi2"), ("Gaussian noise", "gaussian")):
        problem, signals, hit = synthetic(noise, 0, "100", trials, seed)
        coef = itl.robust_omp(problem.dictionary, signals, 10).coef
        errors = np.linalg.norm(coef - problem.coef, axis=1)
        result[name] = errors.mean() / oracle_error(problem, signals, hit)
    jobs = {
        "words": (everyday.word_job(seed), 10, None),
        "digits, hot pixels": (inputs.digits_job(seed, hot_fraction=0.15), 5, None),
    }
    if with_faces:
        faces = inputs.face_job("halves", seed, fraction=0.4).every(every)
        jobs["faces, 40% block"] = (faces, 20, faces.shape)
        jobs["faces, 80% noise"] = (inputs.noisy_face_job(seed, 0.8).every(2 * every), 20, None)
    for name, (job, sparsity, shape) in jobs.items():
        solution = itl.robust_omp(job.dictionary, job.signals, sparsity, shape=shape)
        result[name] = accuracy(job, solution)
        if shape is not None:
            errors = np.linalg.norm(solution.coef @ job.dictionary.T - job.clean, axis=1)
            result["their error"] = errors.mean()
    return result


def tables(run: Run) -> dict[str, str]:
    rows = run.read("ablation").drop(columns=["trials", "every", "seed", "occluder"])
    return {"ablation": markdown(rows.set_index("variant"))}


def main(run: Run) -> None:
    names = list(VARIANTS)
    cells = grid(
        variant=run.pick(names[1:2], names[:3], names),
        trials=run.pick(2, 50, 100),
        every=run.pick(600, 20, 4),
        seed=0,
        occluder=inputs.occluder()[1] if inputs.have_faces() else "",
    )
    run.collect("ablation", measure, cells)
    print(*tables(run).values())


if __name__ == "__main__":
    main(from_command_line(__doc__))
