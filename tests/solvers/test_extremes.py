"""Clean problems at the edge of what float32 holds, and sparse counts, have their right answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import itl_jax as itl
from tests.cases import each_solver, solve

SHARES = {"positive": True, "sum_to_one": True}


@pytest.mark.parametrize(
    ("words", "length", "spread"), [(1500, 40, 0.3), (200, 10, 0.5), (900, 5, 0.05)]
)
def test_word_counts_are_labelled_as_well_as_by_omp(words, length, spread):
    rng, labels = np.random.default_rng(11), np.arange(400) % 6
    topics = rng.dirichlet(np.full(words, spread), 6)
    counts = np.float32([rng.multinomial(length, topics[label]) for label in labels])
    counts, mask = np.pad(counts, ((0, 0), (0, 1500 - words))), np.arange(1500) < words
    atoms, signals = counts[:300].T, counts[300:]
    plain, robust = (
        np.mean(
            itl.classify(atoms, labels[:300], signals, solver(atoms, signals, 10, mask=mask))
            == labels[300:]
        )
        for solver in (itl.omp, itl.robust_omp)
    )
    assert robust >= plain - 0.04 > 0.6


@each_solver(taking="sum_to_one")
@pytest.mark.parametrize("level", [1e3, -1e4])
def test_shares_do_not_depend_on_a_common_level(name, level):
    rng = np.random.default_rng(0)
    atoms, shares = rng.random((30, 12)), rng.dirichlet(np.ones(3), 8)
    signals = shares @ atoms[:, :3].T + level
    solution = solve(name, signals, atoms + level, 12, **SHARES)
    assert_allclose(solution.coef, np.pad(shares, ((0, 0), (0, 9))), atol=3e-3)
    assert_allclose(solution.residual_norms[:, 0], np.linalg.norm(signals, axis=1), rtol=1e-5)
    assert (solve(name, signals, atoms + level, 12, tol=0.01, **SHARES).n_selected == 1).all()


@each_solver(taking="sum_to_one")
def test_no_share_is_negative_among_atoms_of_any_length(name):
    rng = np.random.default_rng(0)
    for _ in range(30):
        atoms = rng.random((30, 12)) * 10 ** rng.uniform(-4, 4, 12)
        signals = rng.dirichlet(np.full(12, 0.3), 8) @ atoms.T * rng.normal(1, 0.01, (8, 30))
        shares = solve(name, signals, atoms, 12, **SHARES).coef
        assert shares.min() >= 0
        assert_allclose(shares.sum(axis=1), 1, atol=1e-4)


@each_solver(among=("omp", "ols", "inok_omp", "robust_omp"))
@pytest.mark.parametrize("exact", [{20: 1e-12}, {3: 1e-7, 50: 1e-15}])
def test_a_few_exact_points_leave_the_others_their_say(name, exact):
    x, errors = np.linspace(-1, 1, 60), np.full(60, 0.1)
    errors[list(exact)] = list(exact.values())
    atoms = np.vander(x, 3)
    signal = atoms @ [3, -2, 1] + errors * np.random.default_rng(0).normal(size=60)
    expected = np.linalg.lstsq(atoms / errors.clip(1e-7)[:, None], signal / errors.clip(1e-7))[0]
    solution = solve(name, signal, atoms, 3, weights=errors**-2)
    assert_allclose(solution.coef, expected, atol=1e-3 if name in ("omp", "ols") else 0.05)
    assert_allclose(solution.residual_norms[0], np.linalg.norm(signal / errors), rtol=1e-4)


@pytest.mark.parametrize("ratio", [1e5, 1e8, 1e10])
def test_a_convolution_finds_the_atoms_under_light_weights_too(ratio):
    operator = itl.operators.convolution(np.hanning(11)[None], 1200)
    code = np.float32(np.arange(1200) % 100 == 50)
    weights = np.where(np.arange(1200) < 600, ratio, 1)
    assert_allclose(itl.omp(operator, operator @ code, 12, weights=weights).coef, code, atol=0.02)


@pytest.mark.parametrize("name", ["ols", "robust_omp"])
def test_auto_keeps_the_materials_of_a_few_bands(name):
    worst = {0.0: [], "auto": []}
    for seed in range(8):
        rng = np.random.default_rng(seed)
        atoms, shares = rng.uniform(0.05, 0.9, (6, 4)), rng.dirichlet(np.ones(4), 64)
        signals = rng.normal(shares @ atoms.T, 0.003)
        for tol, errors in worst.items():
            errors.append(
                np.abs(solve(name, signals, atoms, 4, tol=tol, **SHARES).coef - shares).max()
            )
    assert_allclose(worst["auto"], worst[0.0], atol=0.03)
