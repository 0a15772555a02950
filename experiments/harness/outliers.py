"""The synthetic problem with outliers, and the oracle that is told where they are."""

from typing import Any

import jax
import numpy as np

import itl_jax as itl


def oracle_error(problem: itl.datasets.SparseProblem, signals: Any, hit: Any) -> float:
    """The mean error of least squares that is told the true support and the outliers."""
    dictionary, errors = np.asarray(problem.dictionary, float), []
    for signal, code, bad in zip(*map(np.asarray, (signals, problem.coef, hit)), strict=True):
        fit = np.linalg.lstsq(dictionary[~bad][:, code != 0], signal[~bad])[0]
        errors.append(np.linalg.norm(fit - code[code != 0]))
    return float(np.mean(errors))


def synthetic(
    noise: str, percent: int, sizes: str, trials: int, seed: int
) -> tuple[itl.datasets.SparseProblem, Any, Any]:
    """The 200x400 problem with noise and outliers of one size, or log-uniform in "low to high"."""
    keys = jax.random.split(jax.random.key(seed), 4)
    problem = itl.datasets.sparse_problem(keys[0], trials)
    signals = itl.datasets.add_noise(keys[1], problem.signals, noise)
    low, high = np.float64(sizes.split(" to "))[[0, -1]]
    size = low * (high / low) ** jax.random.uniform(keys[2], signals.shape)
    return problem, *itl.datasets.add_outliers(keys[3], signals, 2 * percent, size)
