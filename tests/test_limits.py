"""Past a limit the answer is a quick error. Below it, memory grows no faster than the job."""

import re
import subprocess
import sys
import tracemalloc
from functools import lru_cache
from pathlib import Path

import jax
import numpy as np
import pytest

import itl_jax as itl
from experiments.harness.accelerator import accelerator_path
from itl_jax.batching.device import device
from itl_jax.host import programs
from tests.cases import DICTIONARY, SIGNAL, N, each_solver, get_solver, unit_atoms

KEY, HUGE = jax.random.key(0), 2**40
WIDE = unit_atoms(0, 64, 4096)
REFUSED = {
    "max_reweights": lambda: itl.inok_omp(DICTIONARY, SIGNAL, 3, max_reweights=HUGE),
    "max_steps": lambda: itl.cosamp(DICTIONARY, SIGNAL, 3, max_steps=HUGE),
    "atoms_per_step": lambda: itl.gomp(DICTIONARY, SIGNAL, 3, atoms_per_step=HUGE),
    "max_paths": lambda: itl.mmp(WIDE, SIGNAL, 30, max_paths=100_000),
    "max_expansions": lambda: itl.astar_omp(DICTIONARY, SIGNAL, 3, max_expansions=2**30),
    "hidden": lambda: itl.train_lomp(KEY, DICTIONARY, SIGNAL[None], 3, hidden=2**30),
    "shape": lambda: itl.dct_dictionary((512, 512)),
    "patch": lambda: itl.extract_patches(np.zeros((1024, 1024)), 512),
    "n_signals": lambda: itl.datasets.sparse_problem(KEY, 2**30),
    "n_classes": lambda: itl.class_residuals(
        DICTIONARY, np.arange(N), SIGNAL, itl.omp(DICTIONARY, SIGNAL, 10), 2**30
    ),
}
LARGE_JOBS = {
    "sparsity": lambda: itl.omp(WIDE, np.ones((100, 64)), 4096).n_selected.min() > 50,
    "mmp": lambda: itl.mmp(DICTIONARY, SIGNAL, 10, max_paths=100_000).n_selected == 10,
    "astar": lambda: itl.astar_omp(DICTIONARY, SIGNAL, 10, max_paths=10**9).n_selected == 10,
    "shape": lambda: (
        itl.robust_omp(np.ones((50_000, 1)), np.ones(50_000), 1, shape=(1, 50_000)).n_selected == 1
    ),
}


def temporaries(function, *shapes):
    arguments = [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]
    return jax.jit(function).lower(*arguments).compile().memory_analysis().temp_size_in_bytes


@pytest.mark.parametrize("argument", REFUSED)
def test_a_limit_is_refused_by_name(argument):
    with pytest.raises(ValueError, match=f"`{argument}`.*limit"):
        REFUSED[argument]()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
@pytest.mark.slow
def test_limits_and_large_jobs_under_a_cap_on_memory():
    code = """
import resource
resource.setrlimit(resource.RLIMIT_DATA, (3 << 30, 3 << 30))
from tests import conftest, test_limits as limits
for argument in limits.REFUSED:
    limits.test_a_limit_is_refused_by_name(argument)
for name, job in limits.LARGE_JOBS.items():
    assert job(), name
"""
    subprocess.run(
        [sys.executable, "-c", code], check=True, timeout=280, cwd=Path(__file__).parents[1]
    )


@each_solver(among=("omp", "cosamp", "mmp", "astar_omp", "htp"))
def test_a_sparsity_far_above_the_signals_length_costs_nothing(name):
    solver = get_solver(name)
    assert temporaries(lambda x: solver(WIDE, x, 4096).values, (8, 64)) < 200e6


@each_solver(among={"omp", "inok_omp", "robust_omp"})
@pytest.mark.slow
def test_a_million_rows(name):
    solver, shapes, size = get_solver(name), (DICTIONARY.shape, (10**6 + 3, 64)), 256e6

    def loss(dictionary, signals):
        return (solver(dictionary, signals, 8).residual ** 2).sum()

    assert temporaries(lambda *arrays: solver(*arrays, 8), *shapes) < size / 4
    assert temporaries(jax.grad(loss, (0, 1)), *shapes) < 3 * size


@each_solver(among={"astar_omp", "mmp"})
def test_a_tree_search_plans_one_block_on_an_accelerator(name):
    solver = get_solver(name)
    with accelerator_path():
        planned = temporaries(lambda *arrays: solver(*arrays, 10), (200, 400), (100_000, 200))
        assert planned < 2 * device().block_bytes


def test_a_support_too_large_to_store_is_refused():
    with pytest.raises(ValueError, match="`sparsity` of 20,000.*`htp`"):
        itl.omp(itl.operators.cosines(2**17), np.ones(2**17, "f"), 20_000)


def test_a_huge_operator_is_checked_without_its_codes():
    tracemalloc.start()
    assert itl.operators.Operator(lambda x: 2 * x[::2], 2**25).shape == (2**24, 2**25)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
    with pytest.raises(ValueError, match="not linear"):
        itl.operators.Operator(abs, 2**25)
    with pytest.raises(ValueError, match="`levels`.*Lower"):
        itl.operators.wavelets(32, "haar", levels=2**31 - 1)


def test_programs_are_dropped_before_the_memory_maps_run_out(monkeypatch, tmp_path):
    (maps := tmp_path / "maps").write_text("\n" * 50_000)
    monkeypatch.setattr(programs, "_MAPS", maps)
    monkeypatch.setattr(programs, "_program", lru_cache(40)(programs._new_solver))
    for size in range(3):
        jax.eval_shape(programs.compiled()(abs), np.ones(size))
    assert programs._program.cache_info().currsize == 1


def test_no_public_function_keeps_programs_for_good():
    paths = Path(itl.__file__).parent.rglob("*.py")
    at_top = re.compile(r"^(@|\w+ = ).*jax\.jit", re.MULTILINE)
    assert [path.name for path in paths if at_top.search(path.read_text())] == ["placement.py"]
