"""The measurement behind Table 2 and Figure 2: recovery on the paper's 200x400 problem."""

import functools
from typing import Any

import jax
import numpy as np

import itl_jax as itl
from experiments.harness.methods import METHODS

SPARSITY = 10
N_EXAMPLES = 4000


@functools.cache
def noisy_problem(
    noise: str, atoms: str, trials: int, seed: int, **level: float
) -> tuple[Any, Any, Any, Any]:
    """The dictionary, true codes and noisy signals, and clean signals for a learner to train on."""
    keys = jax.random.split(jax.random.key(seed))
    problem = itl.datasets.sparse_problem(
        keys[0], trials + N_EXAMPLES, unit_norm=atoms == "unit norm"
    )
    signals = itl.datasets.add_noise(keys[1], problem.signals[:trials], noise, **level)
    return problem.dictionary, problem.coef[:trials], signals, problem.signals[trials:]


def summary(coef: Any, truth: Any) -> dict[str, float]:
    """Of the Euclidean distances from the true codes."""
    errors = np.linalg.norm(coef - truth, axis=1)
    return {"mean": errors.mean(), "std": errors.std(), "median": np.median(errors)}


def measure(
    method: str, options: str, noise: str, atoms: str, trials: int, seed: int, **keywords: float
) -> dict[str, float]:
    """The recovery error of one method under one noise. `keywords` go to the solver."""
    dictionary, truth, signals, examples = noisy_problem(noise, atoms, trials, seed)
    solution = METHODS[method].solve(dictionary, signals, SPARSITY, examples=examples, **keywords)
    return summary(solution.coef, truth)
