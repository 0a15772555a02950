"""Cosine atoms and patches, against SciPy and scikit-learn."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft
from sklearn.feature_extraction.image import extract_patches_2d

import itl_jax as itl
from itl_jax.restoration.cover import Cover

PICTURE = np.random.default_rng(0).random((11, 13, 3), np.float32)


@pytest.mark.parametrize("shape", [(7,), (4, 5), (2, 3, 4)])
def test_without_redundancy_the_atoms_are_the_dct(shape):
    patch = np.random.default_rng(0).random(shape)
    atoms = np.asarray(itl.dct_dictionary(shape, redundancy=1))
    assert_allclose(patch.ravel() @ atoms, fft.dctn(patch, norm="ortho").ravel(), atol=1e-5)


def test_redundant_atoms_lie_between_those_of_the_dct():
    atoms = np.asarray(itl.dct_dictionary(16, redundancy=3))
    assert_allclose(atoms[:, ::3], itl.dct_dictionary(16, redundancy=1), atol=1e-6)
    assert_allclose(np.linalg.norm(atoms, axis=0), np.ones(48), rtol=1e-6)
    assert itl.dct_dictionary((1, 4)).shape == (4, 8)


@pytest.mark.parametrize(("picture", "patch"), [(PICTURE[..., 0], (4, 5)), (PICTURE, (4, 5, 3))])
def test_patches_are_scikit_learns(picture, patch):
    expected = extract_patches_2d(picture, (4, 5)).reshape(8, 9, -1)
    assert_array_equal(itl.extract_patches(picture, patch), expected.reshape(72, -1))
    strided = jax.jit(lambda x: itl.extract_patches(x, patch, stride=3))(picture)
    assert_array_equal(strided, expected[::3, ::3].reshape(9, -1))


@pytest.mark.parametrize("shift", [0, 1])
def test_a_cover_holds_every_sample_equally_often(shift):
    cover = Cover((11, 13), (8, 8), 4, shift)
    assert_allclose(cover.add_up(cover.cut(PICTURE[..., 0])), 16 * PICTURE[..., 0], rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: itl.extract_patches(PICTURE, 8), "`patch`.*smaller"),
        (lambda: itl.extract_patches(PICTURE, (8, 8)), "`patch` must be one number or 3"),
        (lambda: itl.extract_patches(PICTURE, 2, stride=0), "`stride`"),
        (lambda: itl.dct_dictionary(()), "`shape`"),
        (lambda: itl.dct_dictionary(8, redundancy=0), "`redundancy`"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
