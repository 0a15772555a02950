"""`sum_to_one=True`, against a quadratic program and finite differences."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import itl_jax as itl
from experiments.harness.accelerator import accelerator_path
from tests.cases import each_solver, to_numpy

M, N, SPARSITY = 40, 8, 8
RNG = np.random.default_rng(0)
# Of unequal brightness. The last is shade.
SPECTRA = np.float32(RNG.random((M, N)) * [1, 2, 0.5, 1, 3, 1, 0.2, 0])
SHARES = RNG.permuted(np.pad(RNG.dirichlet([3] * 3, 6), ((0, 0), (0, N - 3))), axis=1)
CLEAN = np.float32(SHARES @ SPECTRA.T)
PIXELS = np.float32(CLEAN + 0.02 * RNG.normal(size=CLEAN.shape))
# Too bright, too dark, negative, nothing, one atom, and noise.
OUTSIDE = np.float32(
    [9 * CLEAN[0], CLEAN[1] / 9, -CLEAN[2], 0 * CLEAN[0], SPECTRA[:, 1], RNG.normal(size=M)]
)

each_sharer = each_solver(taking="sum_to_one")


def unmix(name, signals, spectra=SPECTRA, sparsity=SPARSITY, **options):
    solver = getattr(itl, name)
    return solver(spectra, signals, sparsity, positive=True, sum_to_one=True, **options)


def quadratic_program(spectra, pixel, most=N):
    """The best shares, by trying the optimality conditions of every support."""
    spectra, n, best = np.float64(spectra), spectra.shape[1], (np.inf, None)
    for size in range(1, min(most, n) + 1):
        for support in map(list, itertools.combinations(range(n), size)):
            atoms, shares = spectra[:, support], np.zeros(n)
            system = np.block([[atoms.T @ atoms, np.ones((size, 1))], [np.ones(size), 0]])
            shares[support] = np.linalg.lstsq(system, [*atoms.T @ pixel, 1])[0][:-1]
            if shares.min() >= 0 and (error := np.linalg.norm(pixel - spectra @ shares)) < best[0]:
                best = (error, shares)
    return best[1]


@each_solver(among=("omp", "ols"))
@pytest.mark.parametrize("signals", [PIXELS, OUTSIDE], ids=["inside", "outside"])
def test_with_room_for_all_atoms_it_is_the_quadratic_program(name, signals):
    solution = to_numpy(unmix(name, signals))
    assert_allclose(solution.coef, [quadratic_program(SPECTRA, x) for x in signals], atol=2e-4)
    assert_allclose(solution.residual, signals - solution.coef @ SPECTRA.T, atol=1e-4)
    assert_allclose(solution.residual_norms[:, 0], np.linalg.norm(signals, axis=1), rtol=1e-5)
    nearest = np.linalg.norm(signals[..., None] - SPECTRA, axis=1).min(axis=1)
    assert_allclose(unmix(name, signals, sparsity=1).residual_norms[:, 1], nearest, atol=1e-4)


@each_solver(among=("omp", "ols", "robust_omp"))
@pytest.mark.parametrize("sparsity", [2, 4])
def test_it_is_the_quadratic_program_on_its_own_support_and_weights(name, sparsity):
    solution = to_numpy(unmix(name, PIXELS, sparsity=sparsity))
    for pixel, row in zip(PIXELS, solution, strict=True):
        roots, count = np.sqrt(row.weights), row.n_selected
        expected = quadratic_program(
            roots[:, None] * SPECTRA[:, row.support[:count]], roots * pixel
        )
        assert_allclose(row.values[:count], expected, atol=2e-3)


@each_sharer
def test_any_signal_gets_shares_and_a_bad_row_only_its_status(name):
    for sparsity in (1, 3, SPARSITY):
        shares = np.asarray(unmix(name, OUTSIDE, sparsity=sparsity).coef)
        assert shares.min() >= 0
        assert_allclose(shares.sum(axis=1), 1, atol=1e-5)
    solution = to_numpy(unmix(name, np.vstack([np.full(M, np.nan, "f"), CLEAN[1:]])))
    assert solution.status[0] == itl.Status.INVALID_INPUT
    assert_allclose(solution.coef[1:], SHARES[1:], atol=1e-3)


@each_sharer
def test_the_units_do_not_matter(name):
    expected = unmix(name, PIXELS, sparsity=3).coef
    for unit in np.float32([1e-12, 1e12]):
        assert_allclose(unmix(name, unit * PIXELS, unit * SPECTRA, 3).coef, expected, atol=2e-3)


@each_solver(among=("inok_omp", "robust_omp"))
def test_bad_bands_are_rejected(name):
    damaged = PIXELS + np.float32(np.arange(M) % 13 == 0) * 5
    assert_allclose(unmix(name, damaged).coef, SHARES, atol=0.1)


@pytest.mark.slow
def test_more_materials_than_bands():
    corners = np.float32([[0, 1, 0], [0, 0, 1]]) + 1
    assert_allclose(unmix("ols", [1.2, 1.3], corners, 2).coef.sum(), 1, atol=1e-5)
    assert_allclose(unmix("ols", [1.2, 1.3], corners, 3).coef, [0.5, 0.2, 0.3], atol=1e-5)


@pytest.mark.slow
def test_masks_weights_refining_and_stopping():
    weights = np.float32(RNG.random(M) * (np.arange(M) % 5 > 0))
    roots = np.sqrt(weights)
    expected = [quadratic_program(roots[:, None] * SPECTRA, roots * x) for x in PIXELS]
    assert_allclose(unmix("ols", PIXELS, weights=weights).coef, expected, atol=2e-4)
    seen = weights > 0
    expected = [quadratic_program(SPECTRA[seen], x[seen], 3) for x in PIXELS]
    hidden = np.where(seen, PIXELS, np.nan)
    assert_allclose(
        unmix("ols", hidden, sparsity=3, mask=seen, refine=True).coef, expected, atol=2e-4
    )
    stopped = to_numpy(unmix("ols", PIXELS, tol="auto"))
    assert np.mean(stopped.n_selected == 3) > 0.8
    assert (stopped.coef[SHARES > 0] > 0).all()
    assert_array_equal(unmix("ols", PIXELS, tol=1e3).n_selected, 1)
    solution = to_numpy(unmix("ols", PIXELS, tol=0.2))
    norms, rows = solution.residual_norms, np.arange(len(PIXELS))
    assert (norms[:, -1] <= 0.2 * norms[:, 0]).all()
    assert (norms[rows, solution.n_selected - 1] > 0.2 * norms[:, 0]).all()


@each_solver(among=("ols", "inok_omp", "robust_omp"))
def test_derivatives_are_finite_differences(name, x64):
    options = {} if name == "ols" else {"reweight_tol": 1e-13, "max_reweights": 500}
    rng = np.random.default_rng(1)
    point = (np.float64(SPECTRA + 0.01), np.float64(PIXELS[0]))
    change = tuple(rng.normal(size=x.shape) for x in point)

    def shares(spectra, pixel):
        return unmix(name, pixel, spectra, 3, **options).coef

    ahead, behind = (
        shares(*(x + h * d for x, d in zip(point, change, strict=True))) for h in (1e-6, -1e-6)
    )
    tangent = jax.jvp(shares, point, change)[1]
    assert_allclose(tangent, (ahead - behind) / 2e-6, atol=1e-5)
    assert abs(tangent.sum()) < 1e-10 < abs(tangent).max()


def test_it_needs_positive():
    with pytest.raises(ValueError, match="`sum_to_one`.*`positive=True`"):
        itl.omp(SPECTRA, PIXELS, 3, sum_to_one=True)


@each_solver(among=("ols", "inok_omp", "robust_omp"))
@pytest.mark.slow
def test_devices_and_the_accelerator_path_give_the_same_shares(name):
    options = {"positive": True, "sum_to_one": True, "mask": np.arange(M) > 2}
    solver = getattr(itl, name)
    expected = solver(SPECTRA, PIXELS, 3, **options).coef
    with accelerator_path():
        assert_allclose(itl.encode(solver, SPECTRA, PIXELS, 3, **options).coef, expected, atol=2e-3)


@pytest.mark.slow
def test_fill_values_do_not_move_the_shares():
    for fill in (-9999, 3e38, 1e300):
        filled = np.where(np.arange(M) % 13 == 0, fill, np.float64(PIXELS))
        assert_allclose(unmix("robust_omp", filled).coef, SHARES, atol=0.1)
