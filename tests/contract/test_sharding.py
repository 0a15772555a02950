"""Any mix of sharded, replicated and plain arguments gives the plain answer."""

import contextlib
import re

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import itl_jax as itl
from tests.cases import (
    DICTIONARY,
    EXEMPTIONS,
    MAIN_SOLVERS,
    MASKS,
    SIGNALS,
    SOLVERS,
    SPARSITY,
    N,
    each_solver,
    get_solver,
)

ARRAYS = (DICTIONARY, SIGNALS[:4], MASKS[:4])
PLAIN, WHOLE, FIRST, SECOND = None, (), ("x",), (None, "x")
# For the dictionary, the signals and the mask.
MIXES = {
    "rows": (PLAIN, FIRST, FIRST),
    "a replicated dictionary": (WHOLE, PLAIN, PLAIN),
    "atoms": (SECOND, PLAIN, PLAIN),
    "mask": (PLAIN, PLAIN, FIRST),
    "entries": (FIRST, SECOND, PLAIN),
    "crossed": (SECOND, FIRST, SECOND),
}
COMMUNICATION = re.compile(r"all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter")
LABELS = np.arange(N) % 7


def mesh():
    return jax.make_mesh((4,), ("x",), axis_types=(AxisType.Explicit,))


def placed(specs, arrays=ARRAYS):
    return [
        x if spec is None else jax.device_put(x, NamedSharding(mesh(), PartitionSpec(*spec)))
        for x, spec in zip(arrays, specs, strict=True)
    ]


def coder(name, mapped):
    solver = get_solver(name)

    def code(dictionary, signals, mask):
        return solver(dictionary, signals, SPARSITY, mask=mask).coef

    return jax.vmap(code, (None, 0, 0)) if mapped else code


def with_gradients(code):
    return jax.jit(jax.value_and_grad(lambda *arrays: (code(*arrays) ** 2).sum(), (0, 1)))


def assert_close(actual, expected):
    jax.tree.map(lambda x, y: assert_allclose(x, y, rtol=2e-3, atol=2e-3), actual, expected)


@pytest.mark.parametrize(
    ("mix", "mapped"), [*((mix, False) for mix in MIXES), ("rows", True), ("entries", True)]
)
@pytest.mark.slow
def test_every_mix_gives_the_plain_codes_and_gradients(mix, mapped):
    specs = MIXES[mix]
    code = coder("omp", mapped)
    assert_close(code(*placed(specs)), code(*ARRAYS))
    assert_close(with_gradients(code)(*placed(specs)), with_gradients(code)(*ARRAYS))


@pytest.mark.parametrize(
    ("name", "mapped"), [*((name, False) for name in SOLVERS), ("omp", True), ("htp", True)]
)
@pytest.mark.slow
def test_sharded_rows_need_no_communication(name, mapped):
    code, arrays = coder(name, mapped), placed(MIXES["rows"])

    def pulled_back(dictionary, signals, mask):
        coef, pull = jax.vjp(lambda signals: code(dictionary, signals, mask), signals)
        return coef, pull(coef)

    program = jax.jit(pulled_back).lower(*arrays).compile()
    text = program.as_text()
    if mapped and name in EXEMPTIONS["only_products"]:
        # The devices agree on one flag: whether the derivative's iteration goes on.
        rest = re.sub(r"= [sup]\w+\[\] all-reduce\(", "", text)
        assert not re.search(rf"({COMMUNICATION.pattern})[\w-]*\(", rest)
    else:
        assert not COMMUNICATION.search(text)
    coef, (gradient,) = program(*arrays)
    assert_close(coef, coder(name, False)(*ARRAYS))
    assert np.isfinite(gradient).all() and np.any(np.asarray(gradient))
    if name in MAIN_SOLVERS:
        assert_close(gradient, jax.jit(pulled_back)(*ARRAYS)[1][0])


@each_solver(among=("omp", "lomp"))
def test_a_replicated_dictionary_with_plain_signals(name):
    code = coder(name, False)
    assert_close(code(*placed(MIXES["a replicated dictionary"])), code(*ARRAYS))


def around_the_solvers(dictionary, signals, mask):
    key, options = jax.random.key(0), {"sparsity": 3, "solver": itl.omp}
    solution = itl.omp(dictionary, signals, 3, mask=mask)
    network = itl.train_lomp(key, dictionary, signals, 3, steps=0)
    return [
        itl.classify(dictionary, LABELS, signals, solution),
        itl.class_residuals(dictionary, LABELS, signals, solution, 7),
        itl.encode(itl.omp, dictionary, signals, 3, mask=mask).values,
        itl.recovery_loss({}, dictionary, signals, np.ones((4, N)), mask, **options),
        itl.classification_loss({}, dictionary, LABELS, signals, LABELS[:4], mask, **options),
        itl.holdout_loss({}, dictionary, signals, key, mask, **options),
        itl.itl_correlation(dictionary, signals),
        itl.nok_loss(signals, 1.0, 1.7),
        itl.correntropy(signals, mask, 1.0),
        itl.extract_patches(signals, 2),
        network["decoder"],
        np.linalg.norm(network["encoder"]),
    ]


@pytest.mark.parametrize(
    ("mix", "inside"), [("rows", False), ("crossed", True), ("entries", False)]
)
@pytest.mark.slow
def test_the_functions_around_the_solvers(mix, inside):
    expected, arrays = around_the_solvers(*ARRAYS), placed(MIXES[mix])
    with jax.set_mesh(mesh()) if inside else contextlib.nullcontext():
        assert_close(around_the_solvers(*arrays), expected)


@pytest.mark.slow
def test_the_classifier_under_vmap():
    def residuals(dictionary, signal, mask):
        solution = itl.omp(dictionary, signal, 3, mask=mask)
        scores = itl.class_residuals(dictionary, LABELS, signal, solution, 7)
        return scores, itl.classify(dictionary, LABELS, signal, solution)

    mapped = jax.jit(jax.vmap(residuals, (None, 0, 0)))
    assert_close(mapped(*placed(MIXES["rows"])), mapped(*ARRAYS))


@pytest.mark.slow
def test_vmap_over_sharded_parameters():
    mapped = jax.vmap(lambda tol: itl.omp(DICTIONARY, SIGNALS, 3, tol=tol).values)
    tolerances = np.float32([0, 0.5, 0.7, 0.9])
    assert_close(mapped(*placed([FIRST], [tolerances])), mapped(tolerances))


@pytest.mark.slow
@pytest.mark.parametrize(("mix", "mapped"), [("rows", True), ("atoms", False)])
def test_grad_without_jit_inside_a_mesh(mix, mapped):
    code = coder("omp", mapped)
    expected = with_gradients(code)(*ARRAYS)[1]
    with jax.set_mesh(mesh()):
        found = jax.grad(lambda *arrays: (code(*arrays) ** 2).sum(), (0, 1))(*placed(MIXES[mix]))
    assert_close(found, expected)


@pytest.mark.parametrize("index", [0, slice(1, 4), [3, 0]])
def test_rows_of_a_sharded_solution_can_be_taken(index):
    dictionary, signals, _ = placed(MIXES["rows"])
    expected = itl.omp(DICTIONARY, SIGNALS[:4], 3)[index].coef
    assert_allclose(itl.omp(dictionary, signals, 3)[index].coef, expected, atol=1e-6)


@pytest.mark.parametrize("context", [contextlib.nullcontext, lambda: jax.set_mesh(mesh())])
def test_an_operator_multiplies_sharded_codes(context):
    cosines, codes = itl.operators.cosines(64), SIGNALS[:4]
    expected = codes @ np.asarray(cosines.to_dense()).T
    rows, one = placed((FIRST, FIRST), (codes, codes[0]))
    with context():
        assert_allclose(jax.vmap(lambda code: cosines @ code)(rows), expected, atol=1e-5)
        assert_allclose(cosines @ one, expected[0], atol=1e-5)
