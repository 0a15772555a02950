"""Figure 1: codes recovered under white noise at 10 dB and six outliers of 30 deviations."""

from typing import Any

import jax
import numpy as np

import itl_jax as itl
from experiments.harness import recovery
from experiments.harness.methods import METHODS, compared, describe, footnoted, save_footnoted
from experiments.harness.reports import markdown, panels
from experiments.harness.runs import Run, from_command_line, grid, read_array, write_array
from itl_jax import plot


def measure(method: str, trials: int, seed: int, options: str) -> dict[str, Any]:
    """The errors over all trials, and the codes of the first."""
    dictionary, truth, noisy, examples = recovery.noisy_problem(
        "wgn", "unit norm", trials, seed, snr_db=10
    )
    deviation = (noisy - truth @ dictionary.T).std(axis=1, keepdims=True)
    signals, _ = itl.datasets.add_outliers(jax.random.key(seed + 1), noisy, 6, 30 * deviation)
    coef = METHODS[method].solve(dictionary, signals, recovery.SPARSITY, examples=examples).coef
    return recovery.summary(coef, truth) | {
        "right support": np.mean(((coef != 0) == (truth != 0)).all(axis=1)),
        "coef": write_array(coef[0]),
        "truth": write_array(truth[0]),
    }


def tables(run: Run) -> dict[str, str]:
    rows = run.read("figure1").set_index("method")[["mean", "std", "right support"]]
    return {"figure1": footnoted(markdown(rows.T.rename_axis("method")))}


def main(run: Run) -> None:
    cells = grid(method=compared(run), trials=run.pick(2, 20, 100), seed=0)
    rows = run.collect("figure1", measure, describe(cells))
    figure, axes = panels(-(-len(rows) // 4), 4, (3.4, 2.3), used=len(rows))
    for ax, row in zip(axes, rows.itertuples(), strict=True):
        plot.code(read_array(row.coef), read_array(row.truth), ax=ax).set_title(row.method)
    save_footnoted(run, figure, "figure1")


if __name__ == "__main__":
    main(from_command_line(__doc__))
