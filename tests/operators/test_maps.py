"""Each operator against SciPy, NumPy or PyWavelets, and what building one refuses."""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
import pywt
import scipy.signal
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import itl_jax as itl
from itl_jax import operators
from itl_jax.operators import Operator
from itl_jax.operators.operator import map_of


def draw(*shape, kind=float, seed=0):
    parts = np.random.default_rng(seed).normal(size=(*shape, 2))
    return np.complex64(parts @ [1, 1j]) if kind is complex else np.float32(parts[..., 0])


def convolution(kernels, shape):
    def matvec(code):
        pairs = zip(code.reshape(-1, *shape), kernels, strict=True)
        return sum(scipy.signal.convolve(*pair, "same") for pair in pairs)

    return operators.convolution(kernels, shape), matvec


def wavelets(shape, name, levels):
    places = pywt.coeffs_to_array(pywt.wavedecn(np.zeros(shape), name, "periodization", levels))[1]

    def matvec(code):
        pieces = pywt.array_to_coeffs(code.reshape(shape), places)
        return pywt.waverecn(pieces, name, "periodization")

    return operators.wavelets(shape, name, levels=levels), matvec


def cosines(shape, redundancy):
    matrix = np.asarray(itl.dct_dictionary(shape, redundancy=redundancy))
    return operators.cosines(shape, redundancy=redundancy), matrix.__matmul__


def fourier(shape, keep):
    def matvec(code):
        return np.fft.fftn(code.reshape(shape), norm="ortho")[... if keep is None else keep]

    return operators.fourier(shape, keep=keep), matvec


def product():
    (inner, matvec), outer = wavelets((16,), "db2", 2), draw(9, 16, kind=complex)
    return outer @ inner, lambda code: outer @ matvec(code)


def stack():
    (first, matvec), matrix = fourier((12,), None), draw(12, 5)
    return operators.hstack([first, matrix]), lambda code: matvec(code[:12]) + matrix @ code[12:]


CASES = {
    "many blocks": lambda: convolution(draw(2, 4), (130,)),
    "a kernel longer than the signal": lambda: convolution(draw(1, 11, kind=complex), (7,)),
    "a picture's convolution": lambda: convolution(draw(2, 3, 4), (6, 9)),
    "wavelets of a series": lambda: wavelets((96,), "db4", 3),
    "wavelets of a picture": lambda: wavelets((12, 16), "db2", 2),
    "wavelets of a volume": lambda: wavelets((4, 2, 6), "haar", 1),
    "cosines": lambda: cosines((15,), 1),
    "redundant cosines": lambda: cosines((4, 5), 3),
    "sampled Fourier": lambda: fourier((6, 5), draw(6, 5) > 0),
    "a product": product,
    "a stack": stack,
    "a function": lambda: (Operator(jnp.cumsum, 9), np.cumsum),
}


@pytest.mark.parametrize("case", CASES)
def test_it_is_its_reference(case):
    operator, matvec = CASES[case]()
    m, n_atoms = operator.shape
    matrix = np.stack([matvec(code).ravel() for code in np.eye(n_atoms)], axis=1)
    assert_allclose(operator.to_dense(), matrix, atol=1e-5)

    for kind in (complex,) if operator.dtype.kind == "c" else (float, complex):
        code, signal = draw(n_atoms, kind=kind), draw(m, kind=kind, seed=1)
        forward = np.asarray(operator @ code)
        back = np.asarray(jax.jit(lambda a, y: a.adjoint(y))(map_of(operator), signal))
        assert_allclose(forward, matrix @ code, atol=1e-4)
        assert_allclose(np.vdot(signal, forward), np.vdot(back, code), rtol=1e-4, atol=1e-4)

    scales = np.abs(draw(m, seed=2))
    both = jax.jit(lambda a, s: (a.lengths(s.dtype), a.norms(s, 1), a.norms(s, 2)))
    scaled = matrix * scales[:, None]
    expected = [np.linalg.norm(x, p, axis=0) for x, p in [(matrix, 2), (scaled, 1), (scaled, 2)]]
    assert_allclose(both(map_of(operator), scales), expected, rtol=1e-3, atol=1e-4)


def test_the_lengths_of_many_atoms_are_estimated():
    matrix = draw(300, 2000) * np.geomspace(1e-3, 1e3, 2000, dtype=np.float32)
    linear_map = map_of(Operator(lambda code: jnp.matmul(matrix, code), 2000))
    for order, spread in ((2, 0.15), (1, 0.35)):
        ratios = np.asarray(linear_map.norms(jnp.ones(300), order)) / np.linalg.norm(
            matrix, order, axis=0
        )
        assert abs(np.log(ratios).mean()) < 0.1
        assert np.log(ratios).std() < spread


def test_the_taps_of_a_wavelet_stand_for_its_name():
    by_taps = operators.wavelets(32, pywt.Wavelet("sym3").rec_lo)
    assert_allclose(by_taps.to_dense(), operators.wavelets(32, "sym3").to_dense())


BY_SCIPY = aslinearoperator(np.eye(4))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Operator(lambda x: x.reshape(2, 2), 4), "`matvec` must return.*ravel"),
        (lambda: Operator(lambda x: jnp.eye(3) @ x, 4), "`matvec` fails.*`n_atoms`"),
        (lambda: Operator(lambda x: x + 1, 4), "`matvec` is not linear"),
        (lambda: Operator(jnp.abs, 4), "`matvec` is not linear"),
        (lambda: Operator(jnp.conj, 4, dtype=jnp.complex64), "`matvec` is not linear"),
        (lambda: jax.jit(lambda a: Operator(lambda x: a * x**2, 4))(1.0), "is not linear"),
        (lambda: Operator(np.fft.fft, 4), "`matvec` cannot be traced"),
        (lambda: Operator(BY_SCIPY.matvec, 4), "`matvec` cannot be traced"),
        (lambda: itl.htp(BY_SCIPY, np.ones(4), 1), "`dictionary`.*cannot trace.*Operator.*np.eye"),
        (lambda: itl.gomp(operators.cosines(4), np.ones(4), 1), "`dictionary.to_dense.*`htp`"),
        (lambda: Operator(jnp.cumsum, 4, norms=[1, 2]), "`norms` must be one number or 4"),
        (lambda: operators.convolution([1, 2, 1], 8), r"`kernel\[None\]`"),
        (lambda: operators.wavelets(12, "haar", levels=3), "multiple of 8"),
        (lambda: operators.wavelets(16, "bior2.2"), "`wavelet` must be orthogonal"),
        (lambda: operators.fourier(4, keep=[0, 1]), "`keep` must be a boolean"),
        (lambda: operators.hstack([np.eye(3), np.eye(4)]), "`operators` must all"),
        (lambda: operators.cosines(4) @ np.ones(5), r"code of shape \(4,\)"),
        (lambda: operators.cosines((512, 512)).to_dense(), "`htp`"),
    ],
)
def test_an_error_names_the_cure(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


@pytest.mark.parametrize("name", ["bior1.3", "bior1.5", "rbio1.3"])
def test_half_of_a_biorthogonal_pair_is_refused(name):
    with pytest.raises(ValueError, match="orthogonal"):
        itl.operators.wavelets(32, name)


def test_a_matvec_keeps_float64(x64):
    code = 1 + 1e-12 * np.arange(5)
    assert_allclose(itl.operators.Operator(jnp.cumsum, 5) @ code, code.cumsum(), rtol=1e-15)


def test_a_function_that_lineax_has_traced_multiplies_at_full_precision():
    matrix, code = jnp.ones((4, 3)), jax.ShapeDtypeStruct((3,), "float32")
    theirs = lineax.FunctionLinearOperator(jax.jit(lambda x: matrix @ x), code)
    text = jax.jit(lambda x: itl.operators.hstack([theirs]) @ x).lower(code).as_text()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST, HIGHEST" in line for line in products)
