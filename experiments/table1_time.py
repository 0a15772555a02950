"""Table 1 as a measurement: time against the signal length m, the atoms N and the sparsity L."""

from functools import partial

import jax

import itl_jax as itl
from experiments.harness.methods import METHODS, compared, describe, footnoted, save_with_legend
from experiments.harness.reports import markdown, panels
from experiments.harness.runs import Run, from_command_line, grid
from experiments.harness.timing import compiled, interleaved

BASE = {"m": 200, "N": 400, "L": 10}
OTHERS = {"m": (400, 800), "N": (800, 1600), "L": (5, 20)}


def measure(method: str, m: int, N: int, L: int, signals: int, **_: str) -> dict[str, float]:
    """The time for each signal of a batch with t noise. Training and compiling are left out."""
    problem = itl.datasets.sparse_problem(jax.random.key(0), signals, shape=(m, N), sparsity=L)
    noisy = itl.datasets.add_noise(jax.random.key(1), problem.signals, "t")
    solver = METHODS[method].trained(problem.dictionary, noisy, L)
    call, _, _ = compiled(partial(solver, sparsity=L), problem.dictionary, noisy)
    return {"us": 1e6 * interleaved({method: call}, 5)[method] / signals}


def tables(run: Run) -> dict[str, str]:
    rows = run.read("table1")
    rows["size"] = [f"{row.m}×{row.N}, L = {row.L}" for row in rows.itertuples()]
    return {"table1": footnoted(markdown(rows.pivot_table("us", "method", "size", sort=False)))}


def main(run: Run) -> None:
    changes = [{name: value} for name, values in OTHERS.items() for value in values]
    sizes = [BASE] + [BASE | change for change in run.pick([], [], changes)]
    common = {"method": compared(run), "signals": run.pick(2, 50, 200)}
    cells = [cell for size in sizes for cell in grid(**common, **size)]
    rows = run.collect("table1", measure, describe(cells))
    print(*tables(run).values())

    figure, axes = panels(1, 3, (3.8, 3.8))
    for ax, name in zip(axes, BASE, strict=True):
        others = " and ".join(f"{other} == {BASE[other]}" for other in BASE if other != name)
        for method, line in rows.query(others).groupby("method", sort=False):
            line = line.sort_values(name)
            ax.semilogy(line[name].astype(str), line.us, "o-", ms=3, label=method)
        ax.set(
            xlabel=name, ylabel="µs for each signal", ylim=(rows.us.min() / 2, rows.us.max() * 2)
        )
    save_with_legend(run, figure, "table1")


if __name__ == "__main__":
    main(from_command_line(__doc__))
