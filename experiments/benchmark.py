"""Speed beside NumPy, scikit-learn and SPAMS, on JAX's default device. Run nothing else meanwhile.

Everyone gets the same float32 batch and unit atoms, and all set-up is timed.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import itl_jax as itl
from experiments.harness import peers, restore_cost, scaling, waiting
from experiments.harness.jobs import (
    FACE_SHAPE,
    Job,
    agreement,
    make_jobs,
    random_job,
    robust_sweeps,
)
from experiments.harness.reports import markdown
from experiments.harness.runs import Run, from_command_line
from experiments.harness.timing import compiled, interleaved, seconds

# The NumPy reading has no set-up to spread over a batch, so a sample of the signals will do.
NUMPY_SAMPLE = 25
# Entries, atoms, sparsity and signals.
OMP_SIZES = (
    (128, 4096, 16, 2000),
    (512, 1024, 64, 1000),
    (1024, 2048, 256, 256),
    (768, 16384, 32, 256),
)
INOK_SIZES = ((200, 400, 20, 1000), (200, 400, 40, 500), (512, 1024, 64, 250))
TALL_SIZE = (100_000, 200, 10, 8)


def race(
    solver: Any,
    job: Job,
    rivals: dict[str, peers.Peer],
    rounds: int,
    *,
    ourselves: bool = True,
    **options: float,
) -> list[dict[str, Any]]:
    """Our batch call against each rival, and `ourselves`: by `vmap`, gradient or products alone."""
    atoms, signals, sparsity = job
    solve = partial(solver, sparsity=sparsity, **options)
    jax.clear_caches()
    if solver is itl.robust_omp:
        solve = partial(solve, shape=FACE_SHAPE)
    ours, compile_time, memory = compiled(solve, atoms, signals)
    calls, codes = {"ours": ours}, np.asarray(ours().coef)
    notes: dict[str, dict[str, Any]] = {}
    counts: dict[str, float] = {}

    def add_ours(name: str, function: Callable[..., Any], *extra: Any) -> None:
        calls[name], _, peak = compiled(function, atoms, signals, *extra)
        notes[name] = {"their_mb": peak}

    for name, peer in rivals.items():
        step = NUMPY_SAMPLE if peer is peers.numpy_reading else 1
        sample = (atoms, signals[::step], sparsity)
        calls[name], threads = peers.at_its_best(peer, *sample, **options)
        theirs, notes[name] = calls[name](), {"threads": threads}
        if solver is not itl.robust_omp:
            notes[name] |= agreement(sample, codes[::step], theirs)
            if abs(notes[name]["residual_ratio"] - 1) > (0.25 if peer is peers.spams else 0.01):
                raise RuntimeError(f"{solver.__name__} and {name} disagree: {notes[name]}")
        counts[name] = len(sample[1])
    if solver is itl.robust_omp:
        add_ours("its sweeps at peak", lambda a, b: jax.numpy.matmul(b, a, precision="highest"))
        counts["its sweeps at peak"] = len(signals) / robust_sweeps(sparsity)
    elif solver is itl.ols:
        add_ours("our omp", partial(itl.omp, sparsity=sparsity))
    elif ourselves:
        add_ours("our vmap", jax.vmap(solve, (None, 0)))
    if solver is itl.inok_omp and ourselves:
        loss = lambda a, b, params: (solve(a, b, **params).values ** 2).sum()  # noqa: E731
        add_ours("our value_and_grad", jax.value_and_grad(loss, 2), {"p": 1.7, "sigma_scale": 1.0})

    times = interleaved(calls, rounds)
    micros = {name: 1e6 * time / counts.get(name, len(signals)) for name, time in times.items()}
    common = {"our_us": micros.pop("ours"), "compile_s": compile_time, "our_mb": memory}
    return [
        {"against": name, "their_us": time} | common | notes[name] for name, time in micros.items()
    ]


def race_alone(solver: Any, job: Job, name: str, peer: peers.Peer, rounds: int) -> dict[str, Any]:
    """Eight signals, one call for each, through the public function."""
    atoms, signals, sparsity = job[0], job[1][:: -(-len(job[1]) // 8)], job[2]
    on_device = jax.device_put((atoms, list(signals)))

    def ours() -> None:
        for signal in on_device[1]:
            jax.block_until_ready(solver(on_device[0], signal, sparsity))

    def one_by_one(atoms: np.ndarray, signals: np.ndarray, sparsity: int, threads: int) -> Any:
        return [peer(atoms, signal[None], sparsity, threads) for signal in signals]

    jax.clear_caches()
    compile_time = seconds(ours)
    if peer is peers.spams:
        peers.load_spams()
        atoms = np.asfortranarray(atoms)
    theirs, threads = peers.at_its_best(one_by_one, atoms, signals, sparsity)
    times = interleaved({"our_us": ours, "their_us": theirs}, 2 * rounds - 1)
    micros = {key: 1e6 * time / len(signals) for key, time in times.items()}
    return {
        "against": f"{name}, one signal",
        "threads": threads,
        "compile_s": compile_time,
    } | micros


def tables(run: Run) -> dict[str, str]:
    rows = run.read("benchmark").set_index(["solver", "job", "against"])
    rows["ratio"] = rows.their_us / rows.our_us
    names = {
        "our_us": "ours, µs",
        "their_us": "theirs, µs",
        "ratio": "theirs / ours",
        "compile_s": "compile, s",
        "our_mb": "our MB",
        "their_mb": "their MB",
        "same_support": "same support",
    }
    return (
        {"benchmark": markdown(rows[list(names)].rename(columns=names))}
        | scaling.tables(run)
        | waiting.tables(run)
        | restore_cost.tables(run)
    )


def races(run: Run, jobs: dict[str, Job], step: int) -> Iterator[dict[str, Any]]:
    """The rows of the benchmark. A tiny run stops after the first job."""
    rounds, (_, synthetic, faces) = run.pick(1, 3, 5), jobs
    numpy, sklearn = {"NumPy": peers.numpy_reading}, {"scikit-learn": peers.scikit_learn}
    spams = {"SPAMS": peers.spams} if peers.have_spams() and rounds > 1 else {}

    def label(solver: Any, name: str, job: Job, results: list[dict[str, Any]]) -> list[Any]:
        print(f"Timed {solver.__name__} on {name}", flush=True)
        return [
            {"solver": solver.__name__, "job": name, "signals": len(job[1])} | r for r in results
        ]

    def alone(solver: Any, job: Job, rivals: dict[str, peers.Peer]) -> list[dict[str, Any]]:
        return [race_alone(solver, job, *rival, rounds) for rival in rivals.items()]

    for name, job in jobs.items():
        results = race(itl.omp, job, sklearn | spams, rounds)
        results += alone(itl.omp, job, sklearn | (spams if name == faces else {}))
        yield from label(itl.omp, name, job, results)
        if run.size == "tiny":
            return
        yield from label(itl.ols, name, job, race(itl.ols, job, spams, rounds))
    for name, job in (random_job(size, step) for size in OMP_SIZES if spams):
        yield from label(itl.omp, name, job, race(itl.omp, job, spams, rounds, ourselves=False))
    name, job = random_job(TALL_SIZE, step)
    yield from label(itl.omp, name, job, alone(itl.omp, job, spams))

    inok = partial(race, itl.inok_omp, rivals=numpy, rounds=3)
    for name, job in list(jobs.items())[1:]:
        yield from label(itl.inok_omp, name, job, inok(job) + alone(itl.inok_omp, job, numpy))
    job = jobs[synthetic]
    yield from label(itl.inok_omp, f"{synthetic}, p = 1", job, inok(job, ourselves=False, p=1.0))
    for name, job in (random_job(size, step) for size in INOK_SIZES):
        yield from label(itl.inok_omp, name, job, inok(job, ourselves=False))
    results = race(itl.robust_omp, jobs[faces], {"NumPy INOK-OMP": peers.numpy_reading}, 3)
    yield from label(itl.robust_omp, faces, jobs[faces], results)


def main(run: Run) -> None:
    step = run.pick(2000, 10, 1)
    jobs = make_jobs(step)
    device = {"device": jax.devices()[0].device_kind, "jax": jax.__version__}
    run.write("benchmark", [row | device for row in races(run, jobs, step)])
    scaling.measure(run)
    waiting.measure(run)
    restore_cost.race(run)
    restore_cost.measure_memory(run)
    print(*tables(run).values(), sep="\n\n")


if __name__ == "__main__":
    main(from_command_line(__doc__))
