"""Positive, complex and joint codes, and further batch axes, keep the usual promises."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import itl_jax as itl
from experiments.harness.accelerator import accelerator_path
from tests.cases import (
    COMPLEX_DICTIONARY,
    DICTIONARY,
    MAIN_SOLVERS,
    MASKS,
    REAL_SOLVERS,
    SOLVERS,
    M,
    N,
    assert_finite,
    assert_invalid,
    assert_same,
    each_solver,
    get_solver,
    noisy_signals,
    row,
    takes,
    to_numpy,
)

KINDS = [(name, kind) for kind in ("positive", "joint") for name in SOLVERS if takes(name, kind)]
KINDS += [(name, "complex") for name in SOLVERS if name not in REAL_SOLVERS]
each_kind = pytest.mark.parametrize(
    ("name", "kind"),
    [pytest.param(*pair, marks=pytest.mark.xdist_group(pair[0])) for pair in KINDS],
)
BATCH, MASK = (4, 3), MASKS[:3]


def problem(name, kind):
    """A solver of dictionary and signals, with a mask for each signal of a group, and both."""
    dictionary = COMPLEX_DICTIONARY if kind == "complex" else DICTIONARY
    options = {} if kind == "complex" else {kind: True}
    solver = partial(getattr(itl, name), sparsity=5, mask=MASK, **options)
    return solver, dictionary, noisy_signals(dictionary, 12).reshape(*BATCH, M).copy()


def assert_all_same(actual, expected, **options):
    for index in np.ndindex(BATCH):
        # The width of a zero signal has no scale.
        if expected.residual_norms[index][0] > 0:
            assert_same(row(actual, index), row(expected, index), **options)


@each_kind
def test_scales_masks_bad_rows_and_exact_fits(name, kind):
    solver, dictionary, signals = problem(name, kind)
    signals[1, 0], signals[2], signals[3] = 0, 0, dictionary[:, [3, 9]] @ [2, 1]
    expected = to_numpy(solver(dictionary, signals))
    assert_finite(expected)
    assert not expected.n_selected[2].any()
    assert_allclose(expected.coef[3][:, [3, 9]], [[2, 1]] * 3, atol=1e-4)
    assert_array_equal(expected.status[2:], itl.Status.TOLERANCE_REACHED)
    assert_allclose(expected.residual, MASK * (signals - expected.coef @ dictionary.T), atol=1e-5)
    if kind == "joint":
        assert (expected.support == expected.support[:, :1]).all()
    for scale in (1e-20, 1e20):
        assert_all_same(
            solver(dictionary, np.where(MASK, scale * signals, np.nan)), expected, scale=scale
        )
    signals[1, 0] = np.inf
    spoilt = solver(dictionary, signals)
    assert_invalid(row(spoilt, (1, 0)))
    for index in set(np.ndindex(BATCH)) - {(1, 0)}:
        assert_same(row(spoilt, index), row(expected, index))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kind"), [("inok_omp", "positive"), ("robust_omp", "joint"), ("inok_omp", "complex")]
)
def test_vmap_over_sharded_rows_encode_and_the_accelerator_path(name, kind):
    solver, dictionary, signals = problem(name, kind)
    expected = to_numpy(solver(dictionary, signals))
    mesh = jax.make_mesh((4,), ("x",), axis_types=(AxisType.Explicit,))
    sharded = jax.device_put(signals, NamedSharding(mesh, PartitionSpec("x")))
    assert_all_same(jax.vmap(solver, (None, 0))(dictionary, sharded), expected)
    with accelerator_path():
        assert_all_same(solver(dictionary, signals), expected)
    keep = ("residual", "weights", "mask")
    assert_all_same(
        itl.encode(solver.func, dictionary, signals, keep=keep, **solver.keywords), expected
    )


# The derivative sees only a solver's loss and whether it stores its atoms.
@pytest.mark.parametrize(("name", "kind"), [pair for pair in KINDS if pair[0] in MAIN_SOLVERS])
@pytest.mark.slow
def test_derivatives_equal_differences(name, kind, x64):
    solver, *inputs = problem(name, kind)
    if takes(name, "reweight_tol"):
        solver = partial(solver, max_reweights=3000, reweight_tol=1e-15)
    rng = np.random.default_rng(0)

    def random(shape):
        return rng.normal(size=(*shape, 2)) @ [1, 1j if kind == "complex" else 0]

    probes = [random((*BATCH, size)) for size in (N, M, M)]

    @jax.jit
    @partial(jax.value_and_grad, argnums=(0, 1))
    def loss(dictionary, signals):
        solution = solver(dictionary, signals)
        fields = solution.coef, solution.residual, solution.weights.astype(signals.dtype)
        return sum(jnp.sum(a * b).real for a, b in zip(fields, probes, strict=True))

    inputs = [x + np.float64(0) for x in inputs]
    for place, gradient in enumerate(loss(*inputs)[1]):
        step = 1e-8 * random(gradient.shape)
        ends = [
            loss(*[x + sign * step if i == place else x for i, x in enumerate(inputs)])[0]
            for sign in (1, -1)
        ]
        # JAX's gradient is the conjugate of the steepest ascent.
        assert_allclose(
            np.sum(np.asarray(gradient) * step).real, (ends[0] - ends[1]) / 2, rtol=1e-3
        )


@pytest.mark.slow
def test_encode_never_cuts_a_group():
    signals = noisy_signals(DICTIONARY, 9)
    coded = itl.encode(partial(itl.omp, joint=True), DICTIONARY, signals, 5, chunk_size=4)
    assert_allclose(coded.coef, itl.omp(DICTIONARY, signals, 5, joint=True).coef, atol=1e-6)


@each_solver()
def test_any_leading_axes(name):
    solver, labels, rows = get_solver(name), np.arange(N) % 3, noisy_signals(DICTIONARY)

    def results(signals, mask):
        solution = solver(DICTIONARY, signals, 10, mask=mask)
        arguments = (DICTIONARY, labels, signals, solution)
        return solution, solution.coef, itl.classify(*arguments), itl.class_residuals(*arguments, 3)

    stacked = results(rows[None, :, None], MASKS[:, None])
    flat = jax.tree.map(lambda x: np.asarray(x)[None, :, None], results(rows, MASKS))
    jax.tree.map(partial(assert_allclose, atol=1e-5, strict=True), stacked, flat)


@pytest.mark.parametrize(("name", "kind"), [("robust_omp", "positive"), ("omp", "complex")])
def test_the_coefficient_path_and_the_classifier(name, kind):
    solver, dictionary, signals = problem(name, kind)
    dictionary = dictionary * np.linspace(1, 3, N, dtype="f")
    signals[0, 1], signals[1, 0] = dictionary[:, 7], np.nan
    solution = to_numpy(solver(dictionary, signals))
    paths = np.asarray(itl.coefficient_path(dictionary, np.where(MASK, signals, np.nan), solution))
    assert paths.shape == (*BATCH, 6, 5)
    assert np.isnan(paths[1, 0]).all()
    assert itl.classify(dictionary, np.arange(N), signals, solution, rule="nok")[0, 1] == 7
    for index in np.ndindex(1, 3):
        one = row(solution, index)
        roots = np.sqrt(one.weights)
        for k, found in enumerate(paths[index]):
            atoms = roots[:, None] * dictionary[:, one.support[: min(k, one.n_selected)]]
            expected = np.linalg.lstsq(atoms, roots * signals[index])[0]
            assert_allclose(found, np.pad(expected, (0, 5 - len(expected))), atol=1e-5)
