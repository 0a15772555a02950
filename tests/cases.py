"""The solvers under contract, their exemptions, and the problems that the contract tests share.

To put a new solver under contract, add its name to `SOLVERS`. A compilation costs far more than a
solve, so tests vary the data and keep to the shapes and the sparsity defined here.
"""

import functools
import inspect

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import itl_jax as itl

SOLVERS = [
    "omp",
    "ols",
    "cmp",
    "kns_omp",
    "inok_omp",
    "robust_omp",
    "gomp",
    "cosamp",
    "astar_omp",
    "mmp",
    "lomp",
    "custom_omp",
    "htp",
    "robust_htp",
]

# The only departures from the contract, and who may make them.
EXEMPTIONS = {
    "prefers_long_atoms": {"cmp", "kns_omp"},
    "passes_exact_fit": {"gomp"},  # by less than one step's atoms
    "unordered_support": {"cosamp", "lomp", "htp", "robust_htp"},
    "only_products": {"htp", "robust_htp"},  # so no test of rank, and an iterative derivative
    "learned": {"lomp"},  # recovers only as well as its network does
    "cannot_delete_rows": {"lomp"},  # a mask only has to hide their values
}

# What `weights` holds: the Gaussian kernel, the solver's own weights, or else 1.
KERNEL_SOLVERS = {"cmp", "kns_omp", "inok_omp"}
ROBUST_SOLVERS = KERNEL_SOLVERS | {"robust_omp", "robust_htp"}

# Between them, these use every shared part. What a solver's search cannot change is tested on them.
MAIN_SOLVERS = ("omp", "inok_omp", "robust_omp", "htp")

# They have no `tol` and no exact fit, so they take only the tests that ask for them.
LASSOS = ("lasso", "nok_lasso")

REAL_SOLVERS = {"astar_omp", "mmp", "lomp"}

M, N, SPARSITY, BATCH = 64, 80, 10, 5
N_HIDDEN = 8


def each_solver(*, unless=(), among=None, taking=None, lassos=False):
    """Runs a test for each solver `name` without these exemptions, or with this keyword."""
    names = [
        name
        for name in [*SOLVERS, *LASSOS * lassos]
        if not any(name in EXEMPTIONS[exemption] for exemption in unless)
        and (among is None or name in among)
        and (taking is None or takes(name, taking))
    ]
    # One worker takes all of a solver's tests, so that they share its compilations.
    workers = {name: "cmp" if name == "kns_omp" else name for name in names}
    groups = [pytest.param(name, marks=pytest.mark.xdist_group(workers[name])) for name in names]
    return pytest.mark.parametrize("name", groups)


def takes(name, keyword):
    return keyword in inspect.signature(getattr(itl, name)).parameters


def spare_atoms(name):
    """How many atoms a solver may select beyond an exact fit."""
    if name not in EXEMPTIONS["passes_exact_fit"]:
        return 0
    return inspect.signature(getattr(itl, name)).parameters["atoms_per_step"].default - 1


def read_only(array, dtype=np.float32):
    array = np.array(array, dtype)
    array.flags.writeable = False
    return array


def unit_atoms(seed, m=M, n_atoms=N):
    atoms = np.random.default_rng(seed).normal(size=(m, n_atoms))
    return read_only(atoms / np.linalg.norm(atoms, axis=0))


def noisy_signals(dictionary, count=BATCH, seed=1):
    """Signals with heavy-tailed noise, whose coefficients decay so that no choice is a near tie."""
    rng = np.random.default_rng(seed)
    m, n_atoms = dictionary.shape
    size = min(SPARSITY, n_atoms)
    codes = np.zeros((count, n_atoms))
    codes[:, :size] = 0.75 ** np.arange(size) * rng.choice([-1, 1], (count, size))
    clean = rng.permuted(codes, axis=1) @ dictionary.T
    noisy = clean + 0.002 * rng.standard_t(3, (count, m))
    if np.iscomplexobj(dictionary):
        return read_only(noisy * np.exp(1j * rng.normal(size=(count, 1))), np.complex64)
    return read_only(noisy)


def code(entries):
    """The dense code with these `{atom: value}` entries."""
    dense = np.zeros(N, np.float32)
    dense[list(entries)] = list(entries.values())
    return read_only(dense)


DICTIONARY = unit_atoms(0)
COMPLEX_DICTIONARY = read_only(DICTIONARY + 1j * unit_atoms(9), np.complex64)
# Orthonormal atoms and then zero atoms: here the right choices are known beforehand.
ORTHOGONAL = read_only(np.pad(np.linalg.qr(DICTIONARY[:, :M])[0], ((0, 0), (0, N - M))))
SIGNALS = noisy_signals(DICTIONARY)
SIGNAL = SIGNALS[0]
EXACT_CODE = code({7: 2.0, 31: -1.8, 52: 1.6})
EXACT_SIGNAL = read_only(DICTIONARY @ EXACT_CODE)
# Rows that finish at different steps.
MIXED_SIGNALS = read_only([SIGNAL, EXACT_SIGNAL, np.zeros(M), 1e3 * SIGNALS[1], SIGNALS[2]])
# Each row hides other entries, but equally many.
MASKS = read_only(
    np.random.default_rng(2).permuted(np.tile(np.arange(M) >= N_HIDDEN, (BATCH, 1)), axis=1), bool
)


def get_solver(name, dictionary=DICTIONARY):
    """The solver, with whatever it needs to have learned about `dictionary`."""
    solver = getattr(itl, name)
    if name in EXEMPTIONS["learned"]:
        dictionary = np.asarray(dictionary, np.float32)
        return functools.partial(solver, network=_network(dictionary.tobytes(), dictionary.shape))
    return functools.partial(solver, penalty=0.01) if name in LASSOS else solver


@functools.cache
def _network(data, shape):
    dictionary = np.frombuffer(data, np.float32).reshape(shape)
    signals = noisy_signals(dictionary, 256, seed=3)
    return itl.train_lomp(jax.random.key(0), dictionary, signals, min(SPARSITY, shape[1]))


def solve(name, signal=SIGNAL, dictionary=DICTIONARY, sparsity=SPARSITY, **options):
    """Solves, and returns NumPy fields so that assertions compile nothing."""
    return to_numpy(get_solver(name, dictionary)(dictionary, signal, sparsity, **options))


def to_numpy(solution):
    return jax.tree.map(np.asarray, solution)


def row(solution, index):
    return jax.tree.map(lambda field: np.asarray(field)[index], solution)


def assert_finite(solution):
    for field in ("values", "coef", "residual", "weights", "sigma", "residual_norms"):
        assert np.isfinite(getattr(solution, field)).all(), field


def assert_invalid(solution):
    assert_array_equal(solution.status, itl.Status.INVALID_INPUT)
    assert_array_equal(solution.support, -1)
    assert_array_equal(solution.n_selected, 0)
    assert np.isnan(solution.coef).all()


def assert_same(actual, expected, *, scale=1.0, entries=slice(None)):
    """Two solutions of one signal agree, once `actual` is cut to `entries` and divided by `scale`.

    The tolerance allows for a reweighting that stops one iteration apart.
    """
    actual, expected = to_numpy(actual), to_numpy(expected)
    for field in ("support", "n_selected", "status"):
        assert_array_equal(getattr(actual, field), getattr(expected, field), err_msg=field)
    size = float(expected.residual_norms[0])
    close = functools.partial(assert_allclose, rtol=1e-3, atol=5e-4 * size)
    close(actual.values / scale, expected.values)
    close(actual.residual[entries] / scale, expected.residual)
    close(actual.residual_norms / scale, expected.residual_norms)
    assert_allclose(actual.sigma / scale, expected.sigma, rtol=1e-2, atol=1e-5 * size)
    # After an exact fit the weights describe rounding errors.
    if expected.residual_norms[-1] > 1e-4 * size:
        assert_allclose(actual.weights[entries], expected.weights, atol=0.05)
