"""`learn_dictionary` beside scikit-learn's and SPAMS's learners. It times them, so run it alone."""

import math
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import itl_jax as itl
from experiments.harness import inputs, learners, peers
from experiments.harness.damage import damage_photograph, psnr
from experiments.harness.learners import N_ATOMS, SPARSITY, recovered, recovery_problem
from experiments.harness.reports import markdown, panels
from experiments.harness.runs import Run, from_command_line, grid, read_array, write_array
from experiments.harness.scaling import in_fresh_processes, megabytes_beyond
from experiments.harness.timing import seconds
from itl_jax import plot

# The peers get whichever of these penalties suits the very problem that they are judged on.
ALPHAS = (3.0, 6.0, 9.0)
ENOUGH, PATIENCE = 0.9, 12.0
PATCH_ATOMS, PATCH_SPARSITY = 256, 4


def ours(signals: Any, seed: int, **options: Any) -> Any:
    key = jax.random.key(seed)
    return itl.learn_dictionary(key, signals, N_ATOMS, SPARSITY, progress=False, **options)[0]


def recovery(damage: str, count: int, steps: int, seed: int) -> dict[str, float]:
    """The share of the atoms that each learner finds in `steps` passes over the data."""
    true, signals, mask = recovery_problem(damage, count, seed)
    options = {"algorithm": "cd", "batch_size": 256, "epochs": steps, "seed": seed}
    found = {
        "`learn_dictionary`": [ours(signals, seed, mask=mask, steps=steps)],
        "with `solver=omp`": [ours(signals, seed, mask=mask, steps=steps, solver=itl.omp)],
        "scikit-learn": [
            learners.scikit_learn(
                signals, lambda _, atoms: recovered(true, atoms) == 1, alpha=alpha, **options
            )
            for alpha in ALPHAS
        ],
    }
    if peers.have_spams():
        batches = math.ceil(steps * count / 512)
        found["SPAMS"] = [learners.spams(signals, alpha, batches) for alpha in (*ALPHAS, None)]
    return {name: max(recovered(true, x) for x in tries) for name, tries in found.items()}


def race(count: int, patience: float, seed: int) -> dict[str, float]:
    """Seconds to `ENOUGH` of the atoms of clean data, for each learner's best setting, if any."""
    true, signals, _ = recovery_problem("clean", count, seed)

    def shortest(learn: Any, lengths: Any) -> float:
        for length in lengths:
            if recovered(true, learn(length)) >= ENOUGH:
                return seconds(partial(learn, length))
        return math.inf

    jax.clear_caches()
    learn = partial(ours, signals, seed, solver=itl.omp)
    times = {"our first call, compiling": seconds(lambda: learn(steps=1))}
    times["`solver=omp`"] = shortest(lambda steps: learn(steps=steps), range(2, 60, 2))
    times["scikit-learn"] = math.inf

    def watch(elapsed: float, atoms: np.ndarray) -> bool:
        if recovered(true, atoms) >= ENOUGH:
            times["scikit-learn"] = min(times["scikit-learn"], elapsed)
        return elapsed >= min(times["scikit-learn"], patience)

    for setting in grid(algorithm=["cd", "lars"], batch_size=[256, 64], alpha=list(ALPHAS[::-1])):
        learners.scikit_learn(signals, watch, epochs=1000, seed=seed, **setting)
    if peers.have_spams():
        lengths = [round(8 * 1.3**power) for power in range(12)]
        times["SPAMS"] = min(
            shortest(partial(learners.spams, signals, a), lengths) for a in (*ALPHAS, None)
        )
    return times


def on_photograph(picture: str, side: int, steps: int, seed: int) -> dict[str, Any]:
    """PSNR after `restore`, with atoms learned from nothing but the damaged picture."""
    clean = inputs.photograph(picture)[:side, :side]
    damaged, _ = damage_photograph(np.random.default_rng(seed), clean, "30% random-valued")
    first = itl.restore(damaged)
    patches = np.asarray(itl.extract_patches(first.restored, 8))
    atoms, _ = itl.learn_dictionary(
        jax.random.key(seed),
        patches - patches.mean(axis=1, keepdims=True),
        PATCH_ATOMS,
        PATCH_SPARSITY,
        solver=itl.omp,
        mask=np.asarray(itl.extract_patches(first.weights, 8)) > 0.5,
        steps=steps,
        batch_size=4096,
    )
    second = itl.restore(damaged, dictionary=atoms)
    scores = {"cosines": psnr(first.restored, clean), "learned": psnr(second.restored, clean)}
    return scores | {"atoms": write_array(np.asarray(atoms)[:, :64], 2)}


def peak_memory(job: tuple[Path, int]) -> float:
    """In MB, without the pages of the file that the system keeps for as long as it likes."""
    signals = np.load(job[0], mmap_mode="r")
    ours(signals, 0, solver=itl.omp, steps=job[1], batch_size=1024)
    status = Path("/proc/self/status")
    if not status.exists():
        return megabytes_beyond()
    return next(
        int(line.split()[1]) / 1e3
        for line in status.read_text().splitlines()
        if line.startswith("RssAnon")
    )


def memory(counts: list[int], steps: int) -> list[dict[str, Any]]:
    signals = recovery_problem("clean", counts[0], 0)[1]
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{count}.npy") for count in counts]
        for path, count in zip(paths, counts, strict=True):
            np.save(path, np.resize(signals, (count, signals.shape[1])))
        peaks = in_fresh_processes(peak_memory, [(path, steps) for path in paths])
    return [{"signals": f"{n:,}", "MB": peak} for n, peak in zip(counts, peaks, strict=True)]


def tables(run: Run) -> dict[str, str]:
    shares = run.read("atom_recovery").drop(columns=["count", "steps", "seed"])
    times = run.read("atom_times").drop(columns=["count", "patience"]).set_index("seed")
    photographs = run.read("atom_photographs").set_index("picture")[["cosines", "learned"]]
    return {
        "atom_recovery": markdown(shares.groupby("damage", sort=False).mean(), "{:.1%}"),
        "atom_times": markdown(times.replace(np.inf, np.nan), "{:.2f} s"),
        "atom_photographs": markdown(photographs, "{:.1f} dB"),
        "atom_memory": markdown(run.read("atom_memory").set_index("signals")),
    }


def main(run: Run) -> None:
    count, steps, seeds = run.pick((100, 1, [0]), (4000, 30, [0]), (4000, 30, [10, 11, 12]))
    damages = list(learners.DAMAGES[: run.pick(1, 3, 3)])
    run.collect(
        "atom_recovery", recovery, grid(damage=damages, count=count, steps=steps, seed=seeds)
    )
    run.collect(
        "atom_times",
        race,
        grid(count=count, patience=run.pick(0.0, PATIENCE, PATIENCE), seed=seeds),
    )
    pictures = run.pick(["brick"], ["brick", "moon"], ["brick", "grass", "camera", "moon"])
    cells = grid(picture=pictures, side=run.pick(32, 256, 512), steps=run.pick(1, 50, 100), seed=0)
    learned = run.collect("atom_photographs", on_photograph, cells)
    run.write("atom_memory", memory(run.pick([100], [10**4, 10**5], [10**5, 10**6]), steps))
    figure, axes = panels(1, len(learned), (2.6, 2.8))
    for ax, row in zip(axes, learned.itertuples(), strict=True):
        plot.atoms(read_array(row.atoms).reshape(64, -1), ax=ax).set_title(row.picture)
    run.save(figure, "learned_atoms")
    print(*tables(run).values(), sep="\n\n")


if __name__ == "__main__":
    main(from_command_line(__doc__))
