"""The solvers agree with the NumPy reference, with scikit-learn and with each other."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import orthogonal_mp

import itl_jax as itl
from experiments.harness import reference
from tests.cases import (
    BATCH,
    DICTIONARY,
    SIGNAL,
    SIGNALS,
    SPARSITY,
    N,
    assert_same,
    read_only,
    row,
    solve,
)

UNEVEN = read_only(DICTIONARY * np.random.default_rng(0).uniform(0.5, 2, N))


def solve_reference(dictionary, signal, sparsity=SPARSITY, **options):
    return reference.inok_omp(dictionary.astype(float), signal.astype(float), sparsity, **options)


def test_inok_omp_matches_the_reference_on_the_papers_problems():
    """Section 4.1 with t(3) noise: 10 dictionaries, 20 signals each."""
    rng = np.random.default_rng(0)
    matches = 0
    for _ in range(10):
        dictionary = rng.normal(size=(200, 400)).astype(np.float32)
        codes = np.zeros((20, 400))
        codes[:, :10] = rng.uniform(1, 2, (20, 10)) * rng.choice([-1, 1], (20, 10))
        signals = rng.permuted(codes, axis=1) @ dictionary.T + rng.standard_t(3, (20, 200))
        signals = signals.astype(np.float32)
        solution = solve("inok_omp", signals, dictionary, 10)
        for signal, chosen, coef in zip(
            signals, solution.support, np.asarray(solution.coef), strict=True
        ):
            support, values = solve_reference(dictionary, signal, 10)
            if set(support) == set(chosen):
                matches += 1
                assert_allclose(coef[support], values, rtol=0, atol=1e-3)
    print(f"same support in {matches} of 200")
    assert matches >= 190


@pytest.mark.parametrize(
    ("name", "options", "implied"),
    [
        ("inok_omp", {}, {}),
        ("inok_omp", {"p": 2.0}, {}),
        ("inok_omp", {"sigma": 0.2}, {}),
        ("inok_omp", {"sigma_scale": 2.0}, {}),
        ("inok_omp", {"sigma_scale": 2.0, "p": 1.3, "weight_floor": 1e-2}, {}),
        ("inok_omp", {"tol": 0.1}, {}),
        ("inok_omp", {"tol": 0.3, "sigma": 0.2}, {}),
        ("kns_omp", {}, {"plain_selection": True}),
        ("cmp", {}, {"plain_selection": True, "p": 2.0}),
    ],
    ids=str,
)
def test_options_match_the_reference(name, options, implied):
    for signal in SIGNALS:
        solution = solve(name, signal, UNEVEN, **options)
        support, values = solve_reference(UNEVEN, signal, **options, **implied)
        assert_array_equal(solution.support[: solution.n_selected], support)
        assert_allclose(solution.values[: solution.n_selected], values, atol=1e-3)


def test_residual_norms_are_those_of_shorter_pursuits():
    norms = solve("inok_omp").residual_norms
    for sparsity in range(1, SPARSITY + 1):
        support, values = solve_reference(DICTIONARY, SIGNAL, sparsity)
        expected = np.linalg.norm(SIGNAL - DICTIONARY[:, support] @ values)
        assert_allclose(norms[sparsity], expected, rtol=1e-2)


def test_omp_equals_scikit_learn_on_unit_atoms():
    signals = np.random.default_rng(0).normal(size=SIGNALS.shape).astype(np.float32)
    for batch in (SIGNALS, signals):
        expected = orthogonal_mp(
            DICTIONARY.astype(float), batch.T.astype(float), n_nonzero_coefs=SPARSITY
        )
        assert_allclose(solve("omp", batch).coef, expected.T, atol=1e-5)


def test_cmp_is_kns_omp_at_order_two():
    cmp, kns = solve("cmp", SIGNALS, UNEVEN), solve("kns_omp", SIGNALS, UNEVEN, p=2.0)
    for index in range(BATCH):
        assert_same(row(cmp, index), row(kns, index))


def test_kns_omp_is_inok_omp_on_unit_atoms():
    kns, inok = solve("kns_omp", SIGNALS), solve("inok_omp", SIGNALS)
    for index in range(BATCH):
        assert_same(row(kns, index), row(inok, index))


@pytest.mark.parametrize("seed", range(10))
def test_the_first_pick_is_that_of_algorithm_1(seed):
    signals = np.random.default_rng(seed).standard_t(3, SIGNALS.shape).astype(np.float32)
    picks = solve("inok_omp", signals, UNEVEN).support[:, 0]
    assert_array_equal(picks, np.argmax(itl.itl_correlation(UNEVEN, signals), axis=-1))
    assert_array_equal(picks, [reference.itl_correlation(UNEVEN, b).argmax() for b in signals])
