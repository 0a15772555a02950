"""A solver given as a `functools.partial` keeps its mask, and its copies share programs."""

import contextlib
import copy
import logging
from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import itl_jax as itl
from itl_jax.sklearn import RobustDictionaryLearning, RobustOMP, RobustSparseCoder
from tests.cases import DICTIONARY, MASKS, SIGNALS, SPARSITY, noisy_signals

pytestmark = pytest.mark.xdist_group("omp")
SEEN, KEY = MASKS[0], jax.random.key(0)
DAMAGED = np.where(SEEN, SIGNALS, np.float32(50))
MASKED = partial(itl.omp, mask=SEEN)
MANY = noisy_signals(DICTIONARY, 103)


def coef(mask):
    return np.asarray(itl.omp(DICTIONARY, SIGNALS, SPARSITY, mask=mask).coef)


def test_encode_applies_both_masks():
    def encoded(solver, signals=DAMAGED, **options):
        return itl.encode(solver, DICTIONARY, signals, SPARSITY, chunk_size=4, **options).coef

    assert_allclose(encoded(MASKED), coef(SEEN), atol=1e-5)
    assert_allclose(encoded(MASKED, mask=MASKS), coef(SEEN & MASKS), atol=1e-5)
    by_row = partial(itl.omp, mask=MASKS)
    assert_allclose(encoded(by_row, SIGNALS), coef(MASKS), atol=1e-5)
    assert_allclose(encoded(by_row, mask=SEEN), coef(SEEN & MASKS), atol=1e-5)
    with pytest.raises(ValueError, match="`weights`.*Combine"):
        encoded(partial(itl.omp, weights=1.0 * SEEN), weights=1.0 * SEEN)


def test_so_does_the_coder():
    coder = RobustSparseCoder(DICTIONARY.T, n_nonzero_coefs=SPARSITY, solver=MASKED)
    assert_allclose(coder.transform(DAMAGED), coef(SEEN), atol=1e-5)
    assert_allclose(
        coder.transform(np.where(MASKS, DAMAGED, np.nan)), coef(SEEN & MASKS), atol=1e-5
    )


def test_so_do_the_objectives():
    ours, plain = ({"sparsity": SPARSITY, "solver": solver} for solver in (MASKED, itl.omp))
    assert itl.recovery_loss({}, DICTIONARY, DAMAGED, coef(SEEN), **ours) < 1e-5
    assert_allclose(
        itl.holdout_loss({}, DICTIONARY, DAMAGED, KEY, MASKS, **ours),
        itl.holdout_loss({}, DICTIONARY, SIGNALS, KEY, MASKS & SEEN, **plain),
    )


@pytest.mark.slow
def test_so_does_learning():
    learn = partial(itl.learn_dictionary, KEY, n_atoms=4, sparsity=2, steps=2)
    ours = learn(np.where(SEEN, MANY, np.float32(50)), solver=MASKED)[0]
    assert_array_equal(ours, learn(MANY, solver=itl.omp, mask=SEEN)[0])
    both = learn(np.where(SEEN, MANY, np.float32(50)), solver=MASKED, mask=MASKS[1])[0]
    assert_array_equal(both, learn(MANY, solver=itl.omp, mask=SEEN & MASKS[1])[0])


@pytest.mark.parametrize("fit", ["fit", "partial_fit"])
def test_so_does_the_learner_from_its_first_atoms_on(fit):
    def learned(solver, fill):
        options = {"n_nonzero_coefs": 2, "max_iter": 2, "solver": solver, "random_state": 0}
        model = RobustDictionaryLearning(4, **options)
        return getattr(model, fit)(np.where(SEEN, MANY, np.float32(fill))).components_

    assert_array_equal(learned(MASKED, 50), learned(itl.omp, np.nan))


@pytest.fixture
def no_compiling(caplog):
    @contextlib.contextmanager
    def watch():
        with jax.log_compiles(), caplog.at_level(logging.WARNING, "jax"):
            yield
        names = [text.split()[1] for text in caplog.messages if text.startswith("Compiling")]
        assert [name for name in names if "first_slots" not in name] == []

    return watch


def test_clones_share_a_program(no_compiling):
    solver = partial(itl.omp, tol=0.01, mask=SEEN)
    model = RobustDictionaryLearning(4, n_nonzero_coefs=2, max_iter=1, solver=solver).fit(MANY)
    itl.encode(solver, DICTIONARY, MANY, 3)
    with no_compiling():
        clone(model).fit(MANY)
        itl.encode(copy.deepcopy(solver), DICTIONARY, MANY, 3)


def test_but_not_with_a_solver_of_other_values():
    for tol in (0.0, 0.9):
        encoded = itl.encode(partial(itl.omp, tol=tol), DICTIONARY, SIGNALS, SPARSITY)
        expected = itl.omp(DICTIONARY, SIGNALS, SPARSITY, tol=tol)
        assert_array_equal(encoded.support, expected.support)


def test_data_sets_of_nearly_one_size_share_a_program(no_compiling):
    whole = itl.encode(itl.omp, DICTIONARY, MANY, 3).support
    with no_compiling():
        for n in range(97, 103):
            assert_array_equal(itl.encode(itl.omp, DICTIONARY, MANY[:n], 3).support, whole[:n])


@pytest.mark.slow
def test_so_do_regressions_with_other_limits(no_compiling):
    X, y = np.float64(DICTIONARY[:, :20]), np.float64(SIGNALS[0])
    RobustOMP(n_nonzero_coefs=1).fit(X, y)
    with no_compiling():
        counts = [RobustOMP(n_nonzero_coefs=limit).fit(X, y).n_iter_ for limit in range(2, 12)]
    assert counts == list(range(2, 12))
