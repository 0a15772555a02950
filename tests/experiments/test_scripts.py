"""Every experiment runs at a tiny size, and saved cells are reused only while they are valid."""

import dataclasses
import functools
import importlib

import jax
import pytest

import itl_jax as itl
from experiments import paper, publish
from experiments.harness import inputs, methods
from experiments.harness.runs import Run, grid
from tests.experiments.claims import CLAIMS

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", sorted(set(publish.SOURCES) - {"launches"}))
def test_it_runs_and_makes_its_tables(name, tmp_path, request):
    if name in (*paper.WITH_FACES, "figures356_one_image"):
        request.getfixturevalue("yale_b_path")
    experiment, run = importlib.import_module(f"experiments.{name}"), Run("tiny", tmp_path)
    # These call optax themselves, which needs the usual promotion.
    lenient = name in ("learn_dictionary", "end_to_end")
    with jax.numpy_dtype_promotion("standard" if lenient else "strict"):
        experiment.main(run)
    results, claim = CLAIMS[name]
    assert claim(run.read(results)), run.read(results).to_string(max_colwidth=20)
    tables = experiment.tables(run)
    assert tables and set(tables) <= set(experiment.tables(publish.PUBLISHED))
    assert all(table.count("\n") >= 2 for table in tables.values())


def test_without_faces_the_rest_of_the_paper_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.delenv(inputs.FACES_VARIABLE, raising=False)
    paper.main(Run("tiny", tmp_path))
    assert inputs.FACES_VARIABLE in capsys.readouterr().out
    assert (tmp_path / "figure6.png").exists()
    assert not (tmp_path / "faces").exists()


def test_an_interrupted_run_resumes_and_a_changed_cell_is_measured_again(tmp_path):
    run, calls = Run("tiny", tmp_path), []

    def measure(x, seed):
        calls.append((x, seed))
        if len(calls) == 3:
            raise RuntimeError("interrupted")
        return {"y": x + seed}

    with pytest.raises(RuntimeError):
        run.collect("sum", measure, grid(x=[1, 2, 3], seed=0))
    assert list(run.collect("sum", measure, grid(x=[1, 2, 3], seed=0)).y) == [1, 2, 3]
    assert list(run.collect("sum", measure, grid(x=[1], seed=5)).y) == [6]
    assert calls == [(1, 0), (2, 0), (3, 0), (3, 0), (1, 5)]


def test_a_methods_options_are_among_a_cells_settings(monkeypatch):
    cells = grid(method="INOK-OMP")
    before = methods.describe(cells)
    changed = functools.partial(itl.inok_omp, p=1.2)
    method = dataclasses.replace(methods.METHODS["INOK-OMP"], solver=changed)
    monkeypatch.setitem(methods.METHODS, "INOK-OMP", method)
    assert methods.describe(cells) != before
