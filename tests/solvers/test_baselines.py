"""Each baseline against a plain NumPy reading, and against what its authors claim for it."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import itl_jax as itl
from tests.cases import DICTIONARY, SIGNALS, SPARSITY, M, N, noisy_signals, solve

NOISE = np.random.default_rng(5).normal(size=SIGNALS.shape).astype(np.float32)


def fit(signal, support):
    """The residual of least squares on these atoms, and the coefficients."""
    atoms = np.float64(DICTIONARY[:, list(support)])
    values = np.linalg.lstsq(atoms, signal)[0]
    return signal - atoms @ values, values


def misfit(signal, support):
    return np.linalg.norm(fit(signal, support)[0])


def best_atoms(signal, support, count):
    ranked = np.argsort(-np.abs(fit(signal, support)[0] @ DICTIONARY))
    return [atom for atom in ranked if atom not in support][:count]


def plain_gomp(signal):
    support = []
    while len(support) < SPARSITY:
        support += best_atoms(signal, support, 2)
    return support


def plain_cosamp(signal):
    support = []
    while True:
        merged = np.array(support + best_atoms(signal, support, 2 * SPARSITY))
        pruned = list(merged[np.argsort(-np.abs(fit(signal, merged)[1]))[:SPARSITY]])
        if misfit(signal, pruned) >= misfit(signal, support) - 1e-9:
            return support
        support = pruned


def plain_mmp(signal):
    paths = [frozenset()]
    for _ in range(SPARSITY):
        children = {path | {atom} for path in paths for atom in best_atoms(signal, path, 2)}
        paths = sorted(children, key=lambda path: misfit(signal, path))[:50]
    return paths[0]


def plain_astar(signal, alpha=0.9, cap=500):
    def cost(path):
        return misfit(signal, path) * alpha ** (SPARSITY - len(path))

    costs = {path: cost(path) for path in (frozenset([a]) for a in best_atoms(signal, [], 3))}
    seen = set()
    for _ in range(cap):
        if len(best := min(costs, key=costs.get)) == SPARSITY:
            return best
        del costs[best]
        children = {best | {atom} for atom in best_atoms(signal, best, 2)} - seen
        seen |= children
        costs |= {path: cost(path) for path in children}
        costs = {path: costs[path] for path in sorted(costs, key=costs.get)[:200]}
    best = list(min(costs, key=lambda path: misfit(signal, path)))
    while len(best) < SPARSITY:
        best += best_atoms(signal, best, 1)
    return best


def group(name, *values):
    return pytest.param(name, *values, marks=pytest.mark.xdist_group(name), id=name)


@pytest.mark.parametrize(
    ("name", "plain", "options"),
    [
        group("gomp", plain_gomp, {}),
        group("cosamp", plain_cosamp, {}),
        group("mmp", plain_mmp, {}),
        group("astar_omp", plain_astar, {"alpha": 0.9}),
    ],
)
def test_it_selects_what_a_plain_reading_does(name, plain, options):
    solution = solve(name, NOISE, **options)
    assert solution.converged.all()
    for signal, support, values in zip(NOISE, solution.support, solution.values, strict=True):
        assert set(support) == set(plain(signal))
        assert_allclose(values, fit(signal, support)[1], atol=1e-5)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        group("gomp", {"atoms_per_step": 1}),
        group("mmp", {"branches": 1}),
        group("astar_omp", {"initial_paths": 1, "branches": 1}),
    ],
)
def test_its_narrowest_setting_is_omp(name, options):
    assert_array_equal(solve(name, NOISE, **options).support, solve("omp", NOISE).support)


def recovery_rate(solver, sparsity):
    problem = itl.datasets.sparse_problem(jax.random.key(0), 40, shape=(40, 100), sparsity=sparsity)
    coef = solver(problem.dictionary, problem.signals, sparsity).coef
    return np.mean(np.abs(coef - problem.coef).max(axis=1) < 1e-3)


def test_cosamp_recovers_noiseless_signals():
    assert recovery_rate(itl.cosamp, 4) == 1


@pytest.mark.slow
def test_tree_searches_beat_omp_near_its_limit():
    rates = [recovery_rate(solver, 9) for solver in (itl.omp, itl.astar_omp, itl.mmp)]
    assert min(rates[1:]) > rates[0] + 0.1


@pytest.mark.parametrize(
    ("name", "cap"), [group("cosamp", {"max_steps": 1}), group("astar_omp", {"max_expansions": 3})]
)
def test_a_capped_search_says_so_and_still_answers(name, cap):
    solution = solve(name, NOISE, **cap)
    assert not solution.converged.any()
    assert_array_equal(solution.n_selected, SPARSITY)


@pytest.mark.xdist_group("astar_omp")
def test_a_capped_astar_completes_the_path_that_fits_best():
    solution = solve("astar_omp", NOISE, max_expansions=3)
    for signal, support in zip(NOISE, solution.support, strict=True):
        assert set(support) == set(plain_astar(signal, 0.8, cap=3))


@pytest.mark.parametrize("solver", [itl.astar_omp, itl.mmp])
@pytest.mark.slow
def test_tree_searches_have_bounded_memory_at_face_size(solver):
    shapes = [jax.ShapeDtypeStruct(shape, "f") for shape in ((8064, 1209), (1205, 8064))]
    program = jax.jit(lambda a, b: solver(a, b, 30)).lower(*shapes).compile()
    assert program.memory_analysis().temp_size_in_bytes < 1e9


@pytest.mark.xdist_group("lomp")
def test_lomp_learns_and_its_network_can_be_stored(tmp_path):
    signals = noisy_signals(DICTIONARY, 2000, seed=8).copy()
    signals[0, 0] = np.nan
    for steps in (0, 500):
        network = itl.train_lomp(jax.random.key(0), DICTIONARY, signals, SPARSITY, steps=steps)
        np.savez(tmp_path / f"{steps}.npz", **network)

    def error(steps):
        with np.load(tmp_path / f"{steps}.npz") as network:
            return itl.lomp(DICTIONARY, SIGNALS, SPARSITY, network=network).residual_norms[:, -1]

    assert error(500).mean() < 0.3 * error(0).mean()


@pytest.mark.xdist_group("lomp")
@pytest.mark.parametrize("hidden", [M, N + 8])
@pytest.mark.slow
def test_lomp_uses_every_unit_of_a_narrower_or_wider_network(hidden):
    signals = noisy_signals(DICTIONARY, 2000, seed=8)
    network = itl.train_lomp(jax.random.key(0), DICTIONARY, signals, SPARSITY, hidden=hidden)
    assert np.abs(network["decoder"]).max(axis=1).min() > 0
    norms = itl.lomp(DICTIONARY, SIGNALS, SPARSITY, network=network).residual_norms
    assert norms[:, -1].mean() < 0.3 * norms[:, 0].mean()


def test_lomp_learns_from_a_few_long_signals():
    network = itl.train_lomp(jax.random.key(0), DICTIONARY, DICTIONARY.T[:5], 1)
    solution = itl.lomp(DICTIONARY, DICTIONARY.T[:5], SPARSITY, network=network)
    assert_array_equal(solution.support[:, 0], np.arange(5))


@pytest.mark.xdist_group("lomp")
def test_lomp_refuses_a_wrong_network():
    network = {"encoder": np.ones((M, N)), "threshold": np.ones(N), "decoder": np.ones((N, N))}
    for wrong in (None, {}, network | {"decoder": np.ones((N, 3))}):
        with pytest.raises(ValueError, match="network.*train_lomp"):
            itl.lomp(DICTIONARY, SIGNALS, SPARSITY, network=wrong)
    broken = itl.lomp(
        DICTIONARY, SIGNALS, SPARSITY, network=network | {"threshold": np.full(N, np.nan)}
    )
    assert_array_equal(broken.status, itl.Status.INVALID_INPUT)
