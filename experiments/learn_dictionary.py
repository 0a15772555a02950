"""Learning a dictionary from patches with impulse noise, by descending through a solver.

Neither learner sees a clean patch. Each lowers the mean absolute residual of its own codes, and
both dictionaries are judged on another photograph.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import itl_jax as itl
from experiments.harness import inputs, patches
from experiments.harness.reports import markdown, panels
from experiments.harness.runs import Run, from_command_line, grid, read_array, write_array

N_ATOMS, SPARSITY, IMPULSES = 64, 4, 0.1
# About the largest norm that converged fits give.
LARGEST_GRADIENT = 0.3


def sample(name: str, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Random patches of a photograph: clean, and with impulses."""
    clean = inputs.photograph(name)
    noisy, _ = patches.salt_and_pepper(seed, clean, fraction=IMPULSES)
    clean, noisy = patches.extract_patches(clean), patches.extract_patches(noisy)
    chosen = np.random.default_rng(seed).choice(len(clean), count, replace=False)
    return clean[chosen], noisy[chosen]


def measure(solver: str, steps: int, batch: int, seed: int) -> list[dict[str, Any]]:
    """The held-out PSNR before and after learning, and the atoms."""
    solve = getattr(itl, solver)
    _, noisy = sample("astronaut", steps * batch, seed)
    test_clean, test_noisy = sample("camera", 8 * batch, seed + 1)
    optimizer = optax.chain(
        optax.clip_by_global_norm(LARGEST_GRADIENT),
        optax.adam(optax.cosine_decay_schedule(0.02, steps)),
    )

    @jax.jit
    def step(dictionary: jax.Array, state: Any, signals: jax.Array) -> tuple[jax.Array, Any]:
        gradient = jax.grad(lambda a: jnp.abs(solve(a, signals, SPARSITY).residual).mean())
        update, state = optimizer.update(gradient(dictionary), state)
        dictionary += update
        return dictionary / jnp.linalg.norm(dictionary, axis=0, keepdims=True), state

    def psnr(dictionary: jax.Array, coder: Any) -> float:
        restored = test_noisy - coder(dictionary, test_noisy, SPARSITY).residual
        return -10 * np.log10(np.mean((restored - test_clean) ** 2))

    start = jax.random.normal(jax.random.key(seed), (64, N_ATOMS)).at[:, 0].set(1) / 8
    dictionary, state = start, optimizer.init(start)
    for signals in noisy.reshape(steps, batch, -1):
        dictionary, state = step(dictionary, state, signals)
    return [
        {"stage": stage, "omp": psnr(atoms, itl.omp), "inok_omp": psnr(atoms, itl.inok_omp)}
        | {"atoms": write_array(atoms.T, 2)}
        for stage, atoms in (("start", start), ("learned", dictionary))
    ]


def tables(run: Run) -> dict[str, str]:
    """PSNR in dB, for each dictionary under each coder."""
    rows = run.read("learn_dictionary").iloc[[0, 1, 3]]
    rows.index = ["random start", *(f"learned through {name}" for name in rows.solver[1:])]
    table = rows[["omp", "inok_omp"]].add_prefix("coded by ").rename_axis("dictionary")
    return {"learn_dictionary": markdown(table, "{:.1f} dB")}


def main(run: Run) -> None:
    steps, batch = run.pick((2, 4), (100, 128), (300, 128))
    cells = grid(solver=["omp", "inok_omp"], steps=steps, batch=batch, seed=0)
    learned = run.collect("learn_dictionary", measure, cells).query("stage == 'learned'")
    figure, axes = panels(1, 2, (4, 4.2))
    for ax, row in zip(axes, learned.itertuples(), strict=True):
        atoms = read_array(row.atoms).reshape(8, 8, 8, 8)
        tiles = np.pad(atoms, ((0, 0), (0, 0), (0, 1), (0, 1)), constant_values=np.nan)
        ax.imshow(tiles.swapaxes(1, 2).reshape(72, 72), cmap="gray", vmin=-0.35, vmax=0.35)
        ax.set_title(f"learned through {row.solver}")
        ax.axis("off")
    run.save(figure, "learn_dictionary")
    print(*tables(run).values())


if __name__ == "__main__":
    main(from_command_line(__doc__))
