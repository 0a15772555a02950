"""What a release stored opens whole, and still does its job."""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import itl_jax as itl
from itl_jax.sklearn import RobustOMP
from tests.release.record import fields

FOLDERS = sorted(path.parent for path in Path(__file__).parent.glob("*/expected.npz"))
pytestmark = pytest.mark.xdist_group("sklearn")


def each_stored(*names):
    """Runs a test on each of these files, for every release that wrote it."""
    pairs = [
        (folder, name) for folder in FOLDERS for name in names if any(folder.glob(f"{name}.*"))
    ]
    ids = [f"{folder.name}-{name}" for folder, name in pairs]
    return pytest.mark.parametrize(("folder", "stored"), pairs, ids=ids)


def load(folder, name):
    return pickle.loads((folder / f"{name}.pickle").read_bytes())


@pytest.fixture
def expected(folder):
    with np.load(folder / "expected.npz") as arrays:
        return dict(arrays)


@each_stored("problem", "solution", "encoded", "history", "restoration", "learning")
def test_a_result_keeps_every_field_and_is_a_pytree(folder, expected, stored):
    result = jax.tree.map(np.asarray, load(folder, stored))
    found, keys = fields(stored, result), [key for key in expected if key.startswith(f"{stored}.")]
    assert keys
    for key in keys:
        assert_array_equal(found[key], expected[key], strict=True)


@each_stored("solution", "encoded")
def test_a_solution_gives_its_code_and_labels(folder, stored):
    problem, solution = load(folder, "problem"), load(folder, stored)
    assert_allclose(solution.coef, problem.coef[:3], atol=1e-4)
    labels = itl.classify(
        problem.dictionary, np.arange(20), problem.signals[:3], solution, rule="l2"
    )
    assert np.all(problem.coef[np.arange(3), labels] != 0)


@each_stored("network")
def test_a_network_gives_the_same_codes(folder, expected, stored):
    problem = load(folder, "problem")
    with np.load(folder / f"{stored}.npz") as network:
        solution = itl.lomp(problem.dictionary, problem.signals, 2, network=network)
    assert_allclose(solution.coef, expected["lomp"], atol=1e-4)


@each_stored("regressor")
def test_a_regressor_predicts_clones_and_refits(folder, expected, stored):
    model, X, y = load(folder, stored), expected["X"], expected["y"]
    assert_allclose(model.predict(X), expected["regressor"], rtol=1e-12)
    assert model.get_params() == RobustOMP(n_nonzero_coefs=2).get_params()
    for again in (clone(model), model):
        assert_allclose(again.fit(X, y).predict(X), expected["regressor"], atol=1e-3)


@each_stored("classifier", "partial_classifier")
def test_a_classifier_predicts_clones_and_refits(folder, expected, stored):
    model, training = load(folder, stored), (expected["problem.dictionary"].T, expected["labels"])
    assert_array_equal(model.predict(expected["samples"]), expected[stored])
    for again in (clone(model), model):
        assert_array_equal(again.fit(*training).predict(expected["samples"]), expected[stored])


@each_stored("coder", "learner")
def test_a_transformer_transforms_clones_and_refits(folder, expected, stored):
    model, signals = load(folder, stored), expected["problem.signals"]
    assert_allclose(model.transform(signals), expected[stored], atol=1e-4)
    assert model.inverse_transform(expected[stored]).shape == signals.shape
    for again in (clone(model), model):
        assert_allclose(again.fit_transform(signals), expected[stored], atol=1e-3)


@each_stored("learner")
def test_a_learner_goes_on_learning(folder, expected, stored):
    """One that stored its memory takes the very step that its release would have taken."""
    model = load(folder, stored)
    before = model.components_
    model.partial_fit(expected["samples"])
    assert model.n_iter_ == len(model.error_) == 4
    assert_allclose(np.linalg.norm(model.components_, axis=1), 1, rtol=1e-5)
    assert not np.allclose(model.components_, before, atol=1e-3)
    if "learner.further" in expected:
        assert_allclose(model.components_, expected["learner.further"], atol=1e-4)


@each_stored("operator", "fourier")
def test_an_operator_keeps_its_matrix(folder, expected, stored):
    operator, matrix = load(folder, stored), expected[stored]
    assert_allclose(operator.to_dense(), matrix, atol=1e-6)
    assert itl.omp(operator, matrix[:, 3], 1).support[0] == 3


@each_stored("regressor", "classifier", "coder", "learner")
def test_a_parameter_added_later_gets_its_default(folder, stored, monkeypatch):
    def later(self, *, n_nonzero_coefs=None, novelty="default"):
        self.n_nonzero_coefs, self.novelty = n_nonzero_coefs, novelty

    monkeypatch.setattr(type(load(folder, stored)), "__init__", later)
    assert clone(load(folder, stored)).get_params() == {"n_nonzero_coefs": 2, "novelty": "default"}
