"""The benchmark's second half: how time, compilation and memory grow."""

import multiprocessing
import resource
import sys
from functools import partial
from typing import Any

import jax
import numpy as np

import itl_jax as itl
from experiments.harness import patches
from experiments.harness.reports import markdown
from experiments.harness.runs import Run
from experiments.harness.timing import compiled, interleaved, seconds


def random_job(m: int, atoms: int, signals: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    return rng.standard_normal((m, atoms), "f"), rng.standard_normal((signals, m), "f")


def growth(solver: Any, base: dict[str, int], axes: list[str], rounds: int) -> list[dict[str, Any]]:
    """The time with ten times as much along each axis."""
    sizes = {"base": base} | {axis: base | {axis: 10 * base[axis]} for axis in axes}
    solve = partial(solver, sparsity=10)
    calls = {axis: compiled(solve, *random_job(**size))[0] for axis, size in sizes.items()}
    times = interleaved(calls, rounds)
    name = "{signals} signals, {m}x{atoms}".format(**base)
    return [
        _row(solver, f"seconds: {name}, then 10 times the {axis}", times["base"], times[axis])
        for axis in axes
    ]


def first_call(solver: Any) -> dict[str, Any]:
    """Tracing, compiling and solving one signal, with nothing cached."""
    atoms, signals = random_job(200, 400, 1)

    def fresh(sparsity: int) -> float:
        jax.clear_caches()
        return seconds(lambda: solver(atoms, signals[0], sparsity))

    return _row(solver, "seconds of the first call: sparsity 5, then 100", fresh(5), fresh(100))


def encode_overhead(count: int) -> float:
    """The peak memory of this process in MB, apart from the input and the result."""
    signals = np.random.default_rng(0).random((count, 64), "f")
    solution = itl.encode(itl.omp, patches.dct_dictionary(), signals, 8, progress=False)
    return megabytes_beyond(signals, solution)


def megabytes_beyond(*arrays: Any) -> float:
    """The peak memory of this process, less that of `arrays`."""
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return (peak - sum(x.nbytes for x in jax.tree.leaves(arrays))) / 1e6


def in_fresh_processes(function: Any, arguments: list[Any]) -> list[Any]:
    """A process's peak never falls. A fork server's children start afresh, and not from ours."""
    with multiprocessing.get_context("forkserver").Pool(1, maxtasksperchild=1) as pool:
        return pool.map(function, arguments, chunksize=1)


def measure(run: Run) -> None:
    rounds, signals = run.pick((1, 2), (1, 64), (3, 256))
    solvers = [itl.omp, itl.inok_omp, itl.robust_omp][: run.pick(1, 1, 3)]
    axes = ["signals", "atoms", "m"][: run.pick(1, 3, 3)]
    rows = []
    for solver in solvers:
        rows += growth(solver, {"m": 200, "atoms": 400, "signals": signals}, axes, rounds)
    if run.size != "tiny":
        rows += growth(itl.omp, {"m": 64, "atoms": 10_000, "signals": signals}, ["atoms"], rounds)
        rows += [first_call(solver) for solver in solvers]
        peaks = in_fresh_processes(encode_overhead, [100_000, 1_000_000])
        rows.append(
            _row(itl.encode, "MB beyond input and result: 100,000 patches, then a million", *peaks)
        )
    run.write("scaling", rows)


def tables(run: Run) -> dict[str, str]:
    rows = run.read("scaling").set_index(["function", "measure"])
    return {"scaling": markdown(rows.assign(ratio=rows.after / rows.before))}


def _row(function: Any, measure: str, before: float, after: float) -> dict[str, Any]:
    return {"function": function.__name__, "measure": measure, "before": before, "after": after}
