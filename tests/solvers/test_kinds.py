"""`ols`, and positive, complex and joint codes, against plain NumPy, SciPy and known answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls

from experiments import spectral_lines, unmixing
from itl_jax import Status
from tests.cases import (
    COMPLEX_DICTIONARY,
    DICTIONARY,
    MASKS,
    REAL_SOLVERS,
    SIGNAL,
    SIGNALS,
    SPARSITY,
    M,
    N,
    each_solver,
    noisy_signals,
    row,
    solve,
)

COHERENT = np.float32(DICTIONARY + 0.5)
LOW_RANK = np.float32(DICTIONARY[:, :16] @ DICTIONARY[:16])
COMPLEX_SIGNALS = noisy_signals(COMPLEX_DICTIONARY)


def pursue(name, dictionary, signals, sparsity):
    """The support and the values for signals in rows, straight from the definitions."""
    atoms, targets, support = dictionary + np.float64(0), signals.T + np.float64(0), []
    for _ in range(sparsity):
        basis = np.linalg.qr(atoms[:, support])[0]
        outside, residual = (x - basis @ (basis.conj().T @ x) for x in (atoms, targets))
        lengths = np.linalg.norm(outside if name == "ols" else atoms, axis=0) + 1e-300
        scores = np.linalg.norm(atoms.conj().T @ residual, axis=1) / lengths
        scores[support] = 0
        support.append(scores.argmax())
    return support, np.linalg.lstsq(atoms[:, support], targets)[0].T


@pytest.mark.parametrize("count", [5, 3001], ids=["plain", "by Gram matrix"])
def test_ols_takes_the_atom_that_lowers_the_error_most(count):
    signals = noisy_signals(LOW_RANK, count)
    solution, unlike_omp = solve("ols", signals, LOW_RANK), 0
    for signal, found, values in zip(signals[:20], solution.support, solution.values, strict=False):
        support, (expected,) = pursue("ols", LOW_RANK, signal[None], SPARSITY)
        assert_array_equal(found, support)
        assert_allclose(values, expected, atol=1e-4)
        unlike_omp += support != pursue("omp", LOW_RANK, signal[None], SPARSITY)[0]
    assert unlike_omp


@each_solver(among={"omp", "ols"})
def test_complex_codes_equal_numpys(name):
    solution = solve(name, COMPLEX_SIGNALS, COMPLEX_DICTIONARY, mask=MASKS)
    assert (solution.values.dtype, solution.sigma.dtype) == (np.complex64, np.float32)
    for index, seen in enumerate(MASKS):
        signal = COMPLEX_SIGNALS[index, seen]
        support, (values,) = pursue(name, COMPLEX_DICTIONARY[seen], signal[None], SPARSITY)
        assert_array_equal(solution.support[index], support)
        assert_allclose(solution.values[index], values, atol=2e-6)


@each_solver(among={"inok_omp", "robust_omp"})
def test_turning_real_data_in_the_complex_plane_changes_no_weight(name):
    turns = np.exp(1j * np.arange(M, dtype="f"))
    real = solve(name, SIGNALS, mask=MASKS)
    turned = solve(name, 1j * turns * SIGNALS, turns[:, None] * DICTIONARY, mask=MASKS)
    assert_allclose(turned.coef, 1j * real.coef, atol=1e-3)
    assert_allclose(turned.weights, real.weights, atol=0.1)


@each_solver(among={"robust_omp"})
def test_three_tones_from_few_and_wild_samples(name):
    spectra, series, taken = spectral_lines.recordings(20, 13, seed=1)
    assert_allclose(
        solve(name, series, spectral_lines.FOURIER, 3, mask=taken).coef, spectra, atol=0.03
    )


@each_solver(among={"omp", "ols"})
@pytest.mark.parametrize("dictionary", [DICTIONARY, COHERENT], ids=["random", "coherent"])
def test_positive_values_equal_nnls_on_the_support(name, dictionary):
    signals = np.float32(abs(noisy_signals(np.eye(N), 5)) @ dictionary.T + 0.1 * SIGNALS)
    solution = solve(name, signals, dictionary, mask=MASKS, positive=True)
    for index, seen in enumerate(MASKS):
        one = row(solution, index)
        atoms = dictionary[seen][:, one.support[: one.n_selected]]
        assert one.values[: one.n_selected].min() > 0
        assert_allclose(
            one.values[: one.n_selected], nnls(atoms, signals[index, seen])[0], atol=1e-4
        )


@each_solver(among={"omp", "ols"})
def test_with_room_for_all_atoms_a_positive_code_is_that_of_nnls(name):
    spectra = unmixing.library()[::4, :30]
    pixels = unmixing.mixtures(spectra, 40, "clean", seed=1)[1]
    solution = solve(name, pixels, spectra, 30, positive=True)
    assert_allclose(solution.coef, unmixing.by_nnls(spectra, pixels), atol=2e-3)
    assert_array_equal(solution.status, Status.NO_USEFUL_ATOM)
    assert solution.converged.all()


@each_solver(taking="positive")
def test_an_atom_that_reaches_zero_frees_its_slot(name):
    """The first atom is the nearest to the signal, but no part of it."""
    dictionary = np.pad(DICTIONARY[:, :4], ((0, 0), (0, N - 4)))
    dictionary[:, 0] = dictionary[:, 1:4] @ [1, 1, 1] + 0.3 * dictionary[:, 0]
    solution = solve(name, dictionary[:, 1:4] @ [1.0, 1.2, 0.8], dictionary, positive=True)
    assert sorted(solution.support[:3]) == [1, 2, 3]
    assert solution.n_selected == 3
    assert_allclose(solution.coef[:4], [0, 1, 1.2, 0.8], atol=1e-4)


@each_solver(taking="positive")
def test_no_value_is_ever_negative(name):
    rng = np.random.default_rng(0)
    for _ in range(20):
        dictionary = np.float32(DICTIONARY + rng.uniform(0, 1))
        signals = np.float32(rng.standard_t(1, (5, M)) + rng.uniform(-1, 5))
        solution = solve(name, signals, dictionary, mask=MASKS, positive=True)
        assert_array_equal(solution.values > 0, solution.support >= 0)
        assert_array_equal(
            solution.support >= 0, np.arange(SPARSITY) < solution.n_selected[:, None]
        )
        assert solution.values.min() >= 0


@each_solver(among={"robust_omp"})
def test_unmixing_withstands_bad_bands(name):
    spectra = unmixing.library()
    errors = []
    for bands in unmixing.BANDS[:2]:
        shares, pixels, _ = unmixing.mixtures(spectra, 50, bands, seed=1)
        errors.append(np.sum((solve(name, pixels, spectra, 12, positive=True).coef - shares) ** 2))
    assert max(errors) < 0.05 * np.sum(shares**2)


def noisy_group(seed, noise, outliers):
    rng = np.random.default_rng(seed)
    support = np.sort(rng.choice(N, 4, replace=False))
    signals = rng.normal(size=(40, 4)) @ DICTIONARY[:, support].T + noise * rng.normal(size=(40, M))
    return support, signals + (rng.random(signals.shape) < outliers) * rng.uniform(-30, 30, (40, M))


@each_solver(among={"omp", "ols"})
@pytest.mark.parametrize("dictionary", [COHERENT, COMPLEX_DICTIONARY], ids=["real", "complex"])
def test_a_joint_code_is_simultaneous_omp_in_the_callers_units(name, dictionary):
    groups = noisy_signals(dictionary, 6).reshape(2, 3, M) * np.float32([[1], [2], [0.3]])
    solution = solve(name, groups, dictionary, joint=True)
    for index, group in enumerate(groups):
        support, values = pursue(name, dictionary, group, SPARSITY)
        assert_array_equal(solution.support[index], [support] * 3)
        assert_allclose(solution.values[index], values, atol=1e-4)


@each_solver(among={"robust_omp"})
def test_signals_too_noisy_to_recover_singly_give_their_shared_support(name):
    for seed in range(3):
        support, signals = noisy_group(seed, 0.5, 0.1)
        assert_array_equal(
            np.sort(solve(name, signals, sparsity=4, joint=True).support), [support] * 40
        )
        singly = np.sort(solve(name, signals, sparsity=4).support)
        assert (singly == support).all(axis=1).mean() < 0.1


@pytest.mark.slow
@each_solver(taking="joint")
def test_the_noise_decides_the_size_of_a_joint_or_positive_code(name):
    support, signals = noisy_group(0, 0.4, 0)
    solution = solve(name, signals, tol="auto", joint=True)
    assert_array_equal(np.sort(solution.support[0, :4]), support)
    assert solution.n_selected[0] <= 4 + (name == "robust_omp")
    noisy = COHERENT[:, support].sum(axis=1) + 0.02 * np.random.default_rng(0).normal(size=(40, M))
    solution = solve(name, noisy, COHERENT, tol="auto", positive=True)
    assert (solution.coef[:, support] > 0.8).all()
    # Under the weights of `inok_omp`, a wrong early atom often keeps a small value.
    assert solution.n_selected.mean() < (5.5 if name == "inok_omp" else 4.5)


@each_solver(among=REAL_SOLVERS)
def test_complex_data_is_refused_where_it_is_not_offered(name):
    with pytest.raises(TypeError, match="`signal` is complex.*not offered"):
        solve(name, SIGNAL + 0j)


@each_solver(taking="joint")
def test_so_are_other_combinations(name):
    with pytest.raises(ValueError, match="not offered"):
        solve(name, SIGNAL + 0j, positive=True)
    with pytest.raises(ValueError, match="not offered"):
        solve(name, SIGNALS, positive=True, joint=True)
    with pytest.raises(TypeError, match="`joint` must be True or False"):
        solve(name, joint="yes")
