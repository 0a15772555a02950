"""Checks and times the solvers on JAX's default device. Run nothing else meanwhile.

It exits with an error if a solver or its gradient disagrees with float64 on the CPU.
"""

import os
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np

import itl_jax as itl
from experiments.harness import inputs, peers, precision
from experiments.harness.jobs import Job, agreement, make_jobs, random_job, robust_sweeps
from experiments.harness.reports import markdown
from experiments.harness.runs import Run, from_command_line
from experiments.harness.timing import compiled, interleaved, product_rate

# Entries, atoms, sparsity and signals, from the README of orthogonal-matching-pursuit-gpu.
PUBLISHED_SIZES = ((256, 1024, 32, 5000), (512, 2048, 64, 5000), (8064, 1207, 30, 1200))
# On an accelerator no timing starts after so many seconds, so that it ends within eight minutes.
DEADLINE = 400
# A call that takes longer than this is timed only once.
_LONG_CALL = 1.0


def with_code(solver: Any, atoms: Any, signals: Any, sparsity: int) -> Any:
    """The dense code is timed too, since that is what the peer returns."""
    solution = solver(atoms, signals, sparsity)
    return solution, solution.coef


def gradient(atoms: Any, signals: Any, sparsity: int) -> Any:
    def loss(params: dict[str, float]) -> jax.Array:
        return (itl.inok_omp(atoms, signals, sparsity, **params).values ** 2).sum()

    return jax.grad(loss)({"p": 1.7, "sigma_scale": 1.0})


CALLS = {
    "omp": partial(with_code, itl.omp),
    "inok_omp": partial(with_code, itl.inok_omp),
    "its gradient in p and σ": gradient,
    "robust_omp": partial(with_code, itl.robust_omp),
}


def all_jobs(step: int) -> dict[str, Job]:
    """Every `step`-th signal of the real data, and of the published shapes."""
    digits = inputs.digits_job(0, hot_fraction=0.15).every(step)
    jobs = {"digits": (digits.dictionary, np.float32(digits.signals), 10)} | make_jobs(step)
    del jobs["synthetic"]
    return jobs | dict(random_job(size, step) for size in PUBLISHED_SIZES)


def multiplications(call: str, job: Job) -> float:
    """Those in one signal's products with the whole dictionary."""
    atoms, signals, sparsity = job
    if call == "omp":  # The Gram matrix can replace all sweeps but the first.
        return atoms.size * min(sparsity, 1 + atoms.shape[1] / 2 / len(signals))
    return atoms.size * (robust_sweeps(sparsity) if call == "robust_omp" else sparsity)


def race(call: str, job: Job, rounds: int) -> dict[str, float]:
    """Signals a second, ours and for `omp` the peer's."""
    ours, compile_time, memory = compiled(partial(CALLS[call], sparsity=job[2]), *job[:2])
    calls, notes = {"ours": ours}, {"compile_s": compile_time, "mb": memory}
    if call == "omp" and (peer := peers.pytorch(*job)):
        calls["pytorch"] = peer
        notes |= agreement(job, np.asarray(ours()[1]), peer().numpy(force=True))
    times = interleaved(calls, 1)
    if rounds > 1 and times["ours"] < _LONG_CALL:
        times = interleaved(calls, rounds)
    return {name: len(job[1]) / seconds for name, seconds in times.items()} | notes


def timings(run: Run, deadline: float) -> Iterator[dict[str, Any]]:
    """The rows of the table, most wanted first. One that starts too late has no figure."""
    jobs, rate = all_jobs(run.pick(100, 10, 1)), product_rate(run.pick(256, 2048, 4096))
    for call in list(CALLS)[: run.pick(2, None, None)]:
        for name, job in list(jobs.items())[: run.pick(2, None, None)]:
            row = {"call": call, "job": name, "signals": len(job[1])}
            row["products"] = rate / multiplications(call, job)
            on_time = time.monotonic() < deadline
            yield row | (race(call, job, run.pick(1, 3, 5)) if on_time else {"ours": np.nan})


def tables(run: Run) -> dict[str, str]:
    speeds = run.read("accelerator").set_index(["call", "job"])
    names = {
        "signals": "signals",
        "ours": "ours, a second",
        "pytorch": "PyTorch",
        "products": "products alone",
        "compile_s": "compile, s",
        "mb": "MB",
    }
    device = f"On {speeds.device.iloc[0]}, with JAX {speeds.jax.iloc[0]}:\n\n"
    return {
        "precision": markdown(run.read("precision").set_index("solver"), "{:.2g}"),
        "accelerator": device + markdown(speeds.reindex(columns=[*names]).rename(columns=names)),
    }


def main(run: Run) -> None:
    on_cpu = jax.default_backend() == "cpu"
    deadline = np.inf if on_cpu else time.monotonic() + DEADLINE
    device = {"device": jax.devices()[0].device_kind, "jax": jax.__version__}
    print(device, flush=True)

    def write_as_they_come(name: str, rows: Iterator[dict[str, Any]], extra: dict[str, str]) -> Any:
        done = []
        for row in rows:
            print(*(f"{x:.3g}" if isinstance(x, float) else x for x in row.values()), flush=True)
            done.append(row | extra)
            table = run.write(name, done)
        return table

    # Nearly all of a check is compiling, which several cores can share.
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
        cases = list(precision.cases())[: run.pick(1, None, None)]
        checks = write_as_they_come("precision", pool.map(precision.compare, cases), {})
    jax.clear_caches()
    write_as_they_come("accelerator", timings(run, deadline), device)
    report = "\n\n".join(tables(run).values())
    (run.folder / "accelerator.txt").write_text(report + "\n", "utf-8")
    print(f"\n{report}")
    if wrong := checks.solver[~checks.agrees].tolist():
        raise SystemExit(f"These disagree with float64 on the CPU: {', '.join(wrong)}.")


if __name__ == "__main__":
    # By default JAX takes most of a GPU's memory at once, and the peer needs some too.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    main(from_command_line(__doc__, "quick" if jax.default_backend() == "cpu" else "full"))
