"""pandas, masked arrays, sparse matrices and operators, wherever an array is taken."""

import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

import itl_jax as itl
from itl_jax import datasets
from tests.cases import DICTIONARY, MASKS, SIGNAL, SIGNALS, SPARSITY, N, each_solver, solve

GAPS = np.where(MASKS, SIGNALS, np.nan)
NULLABLE = pd.DataFrame(GAPS).astype("Float32")
WITH_GAPS = {
    "nullable": (NULLABLE, NULLABLE.notna()),
    "objects": (NULLABLE.to_numpy(object), MASKS.astype(object)),
    "a mask with gaps": (NULLABLE, NULLABLE < 1e9),
    "a masked mask": (GAPS, np.ma.masked_invalid(GAPS) < 1e9),
    "masked rows": (list(np.ma.masked_invalid(GAPS)), None),
    "series in a list": ([row for _, row in NULLABLE.iterrows()], MASKS.tolist()),
    "big-endian": (GAPS.astype(">f4"), MASKS),
}


@each_solver()
@pytest.mark.parametrize("kind", WITH_GAPS)
def test_containers_with_gaps(name, kind):
    signals, mask = WITH_GAPS[kind]
    expected = solve(name, SIGNALS, mask=MASKS)
    jax.tree.map(assert_array_equal, solve(name, signals, mask=mask), expected)


@each_solver(unless=["learned"])
def test_a_frame_with_dummies_and_a_series_as_the_mask(name):
    dummies = pd.get_dummies(np.arange(len(SIGNAL)) % 3)
    frame = pd.concat([pd.DataFrame(DICTIONARY[:, 3:]), dummies], axis=1)
    solution = solve(name, pd.Series(SIGNAL), frame, mask=pd.Series(MASKS[0]))
    expected = solve(name, SIGNAL, np.float32(np.c_[DICTIONARY[:, 3:], dummies]), mask=MASKS[0])
    jax.tree.map(assert_array_equal, solution, expected)


@pytest.mark.parametrize("kind", [*WITH_GAPS, "csr", "coo"])
def test_encode_takes_them_too(kind):
    if kind in WITH_GAPS:
        signals, mask = WITH_GAPS[kind]
    else:
        signals, mask = (scipy.sparse.coo_array(x).asformat(kind) for x in (SIGNALS, MASKS))
    coded = itl.encode(itl.omp, DICTIONARY, signals, SPARSITY, mask=mask, chunk_size=4)
    assert_allclose(coded.coef, solve("omp", SIGNALS, mask=MASKS).coef, atol=1e-5)


def test_so_do_the_functions_around_the_solvers():
    key, frame, labels = jax.random.key(0), pd.DataFrame(SIGNALS).astype("Float32"), np.arange(N)
    solution = itl.omp(DICTIONARY, SIGNALS, SPARSITY)
    for call in (
        lambda x: itl.classify(DICTIONARY, pd.Series(labels, dtype="Int64"), x, solution),
        lambda x: itl.extract_patches(x, 2),
        lambda x: itl.kernel_width(x),
        lambda x: datasets.add_noise(key, x, "t"),
        lambda x: datasets.occlude(key, x, size=(2, 2))[0],
    ):
        assert_array_equal(call(frame), call(SIGNALS))
    tone = np.where(np.arange(300) % 50 == 7, np.nan, np.sin(np.arange(300) / 5))
    restored = itl.restore(pd.Series(tone, dtype="Float64")).restored
    assert_array_equal(restored, itl.restore(tone).restored)


@pytest.mark.slow
def test_tune_takes_masked_arrays_and_frames():
    objective = partial(itl.holdout_loss, sparsity=3)
    tune = partial(itl.tune, objective, {"p": 1.7}, steps=3)
    key = jax.random.key(0)
    expected = tune(DICTIONARY, SIGNALS, key, MASKS)[1].loss
    found = tune(pd.DataFrame(DICTIONARY), np.ma.masked_invalid(GAPS), key)[1].loss
    assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("dictionary", "cure"),
    [
        (aslinearoperator(DICTIONARY), r"operator.*@ np.eye"),
        (pd.DataFrame(DICTIONARY).assign(text="1.5"), "numbers"),
        (pd.DataFrame(DICTIONARY).assign(day=pd.Timestamp(0)), "numbers"),
        ([[1.0, 2.0], [3.0]], "different lengths"),
    ],
    ids=["operator", "text", "dates", "ragged"],
)
def test_what_is_no_matrix_of_numbers_is_refused(dictionary, cure):
    for call in (itl.omp, partial(itl.encode, itl.omp)):
        with pytest.raises((TypeError, ValueError), match=f"`dictionary`.*{cure}"):
            call(dictionary, SIGNALS, 1)


@pytest.mark.slow
def test_conversion_imports_neither_pandas_nor_torch():
    code = "import sys, itl_jax; assert not {'pandas', 'torch'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)
