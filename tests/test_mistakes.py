"""A newcomer's mistakes get a message with the cure, and masked arrays are never read as data."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import itl_jax as itl
from itl_jax import datasets
from tests.cases import DICTIONARY, MASKS, SIGNAL, SIGNALS, SPARSITY, N

pytestmark = pytest.mark.xdist_group("omp")
GAPS = np.ma.array(np.where(MASKS, SIGNALS, np.float32(-999)), mask=~MASKS)
MISTAKES = {
    r"reshape\(-1, 64\)": lambda: itl.robust_omp(DICTIONARY, SIGNALS.reshape(-1, 8, 8), 3),
    "Flatten": lambda: itl.omp(DICTIONARY, SIGNAL.reshape(8, 8), 3),
    r"reshape\(len": lambda: itl.omp(DICTIONARY.T.reshape(-1, 8, 8), SIGNAL, 3),
    "stack of dictionaries.*vmap": lambda: itl.omp(np.stack([DICTIONARY] * 2), SIGNAL, 3),
    "fractions as `weights=`": lambda: itl.omp(DICTIONARY, SIGNALS, 3, mask=0.5 * MASKS),
    "`max_sparsity`": lambda: itl.omp(DICTIONARY, SIGNALS, np.arange(1, 6)),
    "toarray": lambda: itl.omp(scipy.sparse.csr_array(DICTIONARY), SIGNAL, 3),
    "`sparsity`.*whole number": lambda: itl.omp(DICTIONARY, SIGNAL, None),
    "`sparsity`.*static_argnames": lambda: jax.jit(itl.omp)(DICTIONARY, SIGNAL, 3),
    "`dictionary` has masked": lambda: itl.omp(GAPS.T, SIGNAL, 3),
    "`error` has masked": lambda: itl.kernel_width(GAPS),
    "`loss`.*`weight=`": lambda: itl.custom_omp(DICTIONARY, SIGNAL, 3, loss=abs),
    "'k'.*by name": lambda: itl.custom_omp(
        DICTIONARY, SIGNAL, 3, weight=lambda z, params: params["k"]
    ),
    "rate with its samples": lambda: itl.restore((8000, SIGNAL)),
    r"seconds \* rate": lambda: itl.restore(SIGNAL, width=0.002),
    "column 'day'": lambda: itl.restore(pd.DataFrame({"level": SIGNAL, "day": "Monday"})),
    "`p`.*`inok_omp`": lambda: itl.robust_omp(DICTIONARY, SIGNAL, 3, p=1.5),
    "0.*random.key": lambda: datasets.sparse_problem(0, 10),
    "1.*random.key": lambda: datasets.split_halves(1, [0, 0]),
    "2.*random.key": lambda: datasets.add_noise(2, SIGNALS, "t"),
    "3.*random.key": lambda: datasets.add_outliers(3, SIGNALS, 1, 1.0),
    "4.*random.key": lambda: datasets.occlude(4, SIGNALS, fraction=0.01),
}


@pytest.mark.parametrize("cure", MISTAKES)
def test_the_message_gives_the_cure(cure):
    with pytest.raises((TypeError, ValueError, KeyError), match=cure):
        MISTAKES[cure]()


def test_a_guess_at_the_robust_lassos_name_gets_the_right_one():
    with pytest.raises(AttributeError, match="`nok_lasso`"):
        _ = itl.robust_lasso


def test_a_submodule_that_is_not_imported_yet_says_so(monkeypatch):
    monkeypatch.delattr(itl, "plot", raising=False)
    with pytest.raises(AttributeError, match="import itl_jax.plot"):
        _ = itl.plot


def test_a_masked_array_is_honoured_beyond_the_solvers():
    expected, labels = itl.omp(DICTIONARY, SIGNALS, SPARSITY, mask=MASKS), np.arange(N) % 7
    assert_allclose(itl.encode(itl.omp, DICTIONARY, GAPS, SPARSITY).coef, expected.coef, atol=1e-5)
    assert_array_equal(
        itl.classify(DICTIONARY, labels, GAPS, expected),
        itl.classify(DICTIONARY, labels, SIGNALS, expected),
    )
    key, options = jax.random.key(0), {"sparsity": SPARSITY, "solver": itl.omp}
    assert itl.holdout_loss({}, DICTIONARY, GAPS, key, **options) == itl.holdout_loss(
        {}, DICTIONARY, SIGNALS, key, MASKS, **options
    )
