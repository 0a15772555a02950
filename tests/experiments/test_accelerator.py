"""The check against float64, and the count of launches."""

import dataclasses

import jax
import numpy as np
import pytest
from jax import lax

import itl_jax as itl
from experiments import accelerator
from experiments.harness import precision
from experiments.harness.accelerator import count_launches
from experiments.harness.runs import Run
from tests.cases import SOLVERS


def test_every_solver_is_checked():
    assert set(SOLVERS) <= set(precision.cases())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["soft_omp", "lasso"])
def test_a_solver_with_a_call_of_its_own_agrees(name):
    assert precision.compare(name)["agrees"]


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["code", "gradient"])
def test_the_command_fails_for_a_solver_that_is_off_in_float32(fault, monkeypatch, tmp_path):
    def solver(dictionary, signal, sparsity):
        solution = itl.omp(dictionary, signal, sparsity)
        values = solution.values
        wrong = 1.001 * values if fault == "code" else 2 * values - lax.stop_gradient(values)
        return dataclasses.replace(solution, values=wrong if values.dtype == "float32" else values)

    monkeypatch.setattr(precision, "cases", lambda: {"faulty": (solver, 32)})
    monkeypatch.setattr(accelerator, "race", lambda *_: {"ours": 1.0})
    with pytest.raises(SystemExit, match="faulty"):
        accelerator.main(Run("tiny", tmp_path))


def test_loops_and_branches_count_as_often_as_they_run():
    def halve(x):
        def step(x):
            return lax.cond(x[0] > 20, lambda: x / 2, lambda: x[::-1] / 2)

        return lax.while_loop(lambda x: x.max() > 1, step, x)

    two, four, three = (
        count_launches(halve, [np.full(3, 2.0**steps, "f")], jax.devices()[0])
        for steps in (2, 4, 3)
    )
    assert (two["tests"], four["tests"]) == (5, 9)
    assert two["kernels"] < three["kernels"] == (two["kernels"] + four["kernels"]) / 2
