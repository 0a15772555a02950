"""Table 1 as a measurement: time against the signal length m, the atoms N and the sparsity L."""

from functools import partial

import jax

import itl_jax as itl
from experiments.methods import METHODS, compared, describe, footnoted
from experiments.runs import Run, from_command_line, grid, markdown
from experiments.timing import interleaved

BASE = {"m": 200, "N": 400, "L": 10}


def measure(method: str, m: int, N: int, L: int, signals: int, **_: str) -> dict[str, float]:
    """The time for each signal of a batch with t noise. Training and compiling are left out."""
    problem = itl.datasets.sparse_problem(jax.random.key(0), signals, shape=(m, N), sparsity=L)
    noisy = itl.datasets.add_noise(jax.random.key(1), problem.signals, "t")
    chosen, learnt = METHODS[method], {}
    if chosen.train:
        learnt["network"] = chosen.train(jax.random.key(2), problem.dictionary, noisy, L)
    call = partial(chosen.solver, problem.dictionary, noisy, L, **learnt)
    jax.block_until_ready(call())
    return {"us": 1e6 * interleaved({method: call}, 3)[method] / signals}


def tables(run: Run) -> dict[str, str]:
    rows = run.read("table1")
    rows["size"] = [f"{row.m}×{row.N}, L = {row.L}" for row in rows.itertuples()]
    return {"table1": footnoted(markdown(rows.pivot_table("us", "method", "size", sort=False)))}


def main(run: Run) -> None:
    changes = [{}, {"m": 800}, {"N": 1600}, {"L": 20}][: run.pick(1, 1, 4)]
    common = {"method": compared(run), "signals": run.pick(2, 50, 100)}
    cells = [cell for change in changes for cell in grid(**common, **BASE | change)]
    run.collect("table1", measure, describe(cells))
    print(*tables(run).values())


if __name__ == "__main__":
    main(from_command_line(__doc__))
