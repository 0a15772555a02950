"""What each ingredient of `robust_omp` adds, seen by leaving it out."""

from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import itl_jax as itl
from experiments.harness import everyday, inputs
from experiments.harness.methods import accuracy
from experiments.harness.outliers import oracle_error, synthetic
from experiments.harness.reports import markdown
from experiments.harness.runs import Run, from_command_line, grid
from itl_jax.pursuit.control import choose
from itl_jax.solvers.robust import passes
from itl_jax.solvers.robust.judge import better
from itl_jax.solvers.robust.passes import selection
from itl_jax.solvers.robust.schedule import SCHEDULE, Kind, Then
from itl_jax.solvers.robust.widths import choose_kernel


def without(kind: Kind) -> tuple[Any, ...]:
    """The schedule less its passes of one `kind`."""
    return tuple(step for step in SCHEDULE if step.kind != kind)


def with_kernel(change: Callable[..., tuple[Any, ...]]) -> dict[str, Any]:
    """`change` edits the arguments from which the widths are chosen, all but the first two."""
    return {"choose_kernel": lambda shape, row, *rest: choose_kernel(shape, row, *change(*rest))}


def unopposed(schedule: tuple[Any, ...]) -> dict[str, Any]:
    """`schedule`, in which every fit but a medium one wins."""

    def judge(*arguments: Any) -> Any:
        return choose(arguments[-1].kind == Kind.MEDIUM, better(*arguments), arguments[-1])

    return {"SCHEDULE": schedule, "better": judge}


_ASIDE = SCHEDULE[0]._replace(then=Then.SET_ASIDE)
# What each variant replaces in `passes`.
VARIANTS = {
    "the whole method": {},
    "no `shape`": {},
    "no wide fit": unopposed((_ASIDE, *without(Kind.WIDE)[1:])),
    "the wide fit is `omp`'s": {"SCHEDULE": (_ASIDE, *without(Kind.WIDE)[1:])},
    "no narrow fit": unopposed(
        (*SCHEDULE[:3], SCHEDULE[3]._replace(then=Then.JUDGE), *SCHEDULE[-2:])
    ),
    "no medium fit": {"SCHEDULE": without(Kind.MEDIUM)},
    "no short passes": {"SCHEDULE": tuple(step for step in SCHEDULE if step.share == 1)},
    "no refits": {"SCHEDULE": tuple(step._replace(refits=0) for step in SCHEDULE)},
    "OMP's selection rule": {"selection": lambda atoms, row, plain: selection(atoms, row, True)},
    "no floor from the atoms' gain": with_kernel(
        lambda sparsity, fit, *rest: (sparsity, fit._replace(late_gain=0 * fit.late_gain), *rest)
    ),
    "no quantile below the median": with_kernel(lambda _, *rest: (10**6, *rest)),
    "no choice of the last width": with_kernel(lambda *rest: (*rest[:-1], jnp.bool(False))),
    "all entries count in the scale": {"relevance": lambda row, *_: jnp.ones_like(row.signal)},
}


def measure(variant: str, trials: int, every: int, seed: int, occluder: str) -> dict[str, float]:
    """Losses against the oracle in dB, errors over the oracle's, and accuracies."""

    def code(dictionary: Any, signals: Any, sparsity: int, shape: Any = None) -> Any:
        with mock.patch.dict(vars(passes), VARIANTS[variant]):
            shape = None if variant == "no `shape`" else shape
            return itl.robust_omp(dictionary, signals, sparsity, shape=shape)

    jax.clear_caches()  # JAX cannot see that a part was replaced.
    result = {}
    for name, fits in (
        ("pulses, clicks", everyday.frame_job(everyday.pulses(), "clicks", trials, seed)),
        ("patches", everyday.patch_job("camera", "none", 10 * trials, seed)),
        ("patches, impulses", everyday.patch_job("camera", "impulses", 10 * trials, seed)),
    ):
        result[name] = fits.oracle() - fits.decibels(code)
    for name, noise, percent in (("χ² noise", "chi2", 0), ("40% outliers", "gaussian", 40)):
        problem, signals, hit = synthetic(noise, percent, "100", trials, seed)
        errors = np.linalg.norm(code(problem.dictionary, signals, 10).coef - problem.coef, axis=1)
        result[name] = errors.mean() / oracle_error(problem, signals, hit)
    jobs = {
        "digits": (inputs.digits_job(seed, hot_fraction=0), 5, None),
        "digits, hot pixels": (inputs.digits_job(seed, hot_fraction=0.15), 5, None),
    }
    if occluder:
        faces = inputs.face_job("halves", seed, fraction=0.4).every(every)
        jobs["faces, 40% block"] = (faces, 20, faces.shape)
        jobs["faces, 80% noise"] = (inputs.noisy_face_job(seed, 0.8).every(2 * every), 20, None)
    for name, (job, sparsity, shape) in jobs.items():
        result[name] = accuracy(job, code(job.dictionary, job.signals, sparsity, shape))
    jax.clear_caches()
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
