"""What the solvers for large operators recover from a scan, echoes and peaks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import itl_jax as itl
from experiments import operators as jobs
from itl_jax import operators

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("operators")]


def snr(solver, job):
    solution = solver(job.ours, job.measured, job.sparsity)
    assert solution.converged
    return job.snr(solution.coef)


def test_echoes_are_recovered_with_glitches_as_without():
    clean, spiked = (jobs.echoes(10_000, spiked, seed=1) for spiked in (False, True))
    assert snr(itl.htp, clean) > 33
    assert snr(itl.robust_htp, clean) > 33
    assert snr(itl.robust_htp, spiked) > 33
    assert snr(itl.htp, spiked) < 5


def test_the_huge_mean_of_a_scan_is_no_outlier():
    """The short fits have fewer atoms than the coarsest wavelets, so they miss much of it."""
    clean, spiked = (jobs.scan(256, x, seed=0)._replace(sparsity=600) for x in (False, True))
    assert snr(itl.robust_htp, spiked) > snr(itl.htp, clean) - 4


TIME = np.arange(-100, 101)
PULSES = {
    "peak": np.exp(-(TIME**2) / 72),
    "pulse": np.exp(-(TIME + 100) / 30) - np.exp(-(TIME + 100) / 3),
}


def trains(pulse):
    """40 features in 3,000 samples: with one very bright, free of noise, and of any size."""
    rng, codes = np.random.default_rng(0), np.zeros((3, 3000))
    codes[:, 20::75] = rng.uniform(30, 100, (3, 40))
    codes[0, 20] *= 1000
    codes[2] *= 10 ** rng.uniform(0, 3, 3000)
    noise = rng.normal(size=codes.shape) * np.c_[[1, 0, 1]]
    return np.array([np.convolve(code, pulse, "same") for code in codes]) + noise


@pytest.mark.parametrize("pulse", PULSES)
@pytest.mark.parametrize("every", [1, 4, 100])
def test_on_local_atoms_htp_fits_as_well_as_omp(pulse, every):
    atoms, signals = operators.convolution(PULSES[pulse][None], 3000), trains(PULSES[pulse])
    mask = np.arange(3000) % every == 0
    ours, omps = (
        np.linalg.norm(solver(atoms, signals, 50, mask=mask).residual, axis=1)
        for solver in (itl.htp, itl.omp)
    )
    assert (ours <= 1.2 * omps + 2e-5 * np.linalg.norm(signals, axis=1)).all()


def test_three_masked_peaks_get_an_atom_each():
    atoms, code = operators.convolution(PULSES["peak"][None], 3000), np.zeros(3000)
    code[[500, 1501, 2502]] = 10, 2, 1
    solution = itl.htp(atoms, atoms @ code, 3, mask=np.arange(3000) % 4 == 0)
    assert_allclose(solution.coef, code, atol=1e-3)


def test_robust_htp_takes_no_clean_peak_for_outliers():
    kernels = np.exp(-((TIME / np.c_[[1.5, 4, 12]]) ** 2) / 2)
    atoms, rng = operators.convolution(kernels, 3000), np.random.default_rng(1)
    codes = np.zeros((6, 3, 3000))
    for code in codes:
        code[rng.integers(3, size=20), np.arange(70, 3000, 150)] = 10 ** rng.uniform(0, 1.5, 20)
    signals = np.array([atoms @ code.ravel() for code in codes])
    left = np.linalg.norm(itl.robust_htp(atoms, signals, 25).residual, axis=1)
    assert (left < 1e-3 * np.linalg.norm(signals, axis=1)).all()


def test_nok_lasso_keeps_a_scans_mean_and_sheds_its_spikes():
    clean, spiked = (jobs.scan(128, x, seed=3) for x in (False, True))
    plain = clean.snr(itl.lasso(clean.ours, clean.measured, penalty=0.002).coef)
    for job, loss in ((clean, 1.5), (spiked, 5)):
        assert job.snr(itl.nok_lasso(job.ours, job.measured, penalty=0.002).coef) > plain - loss


def test_nok_lasso_keeps_the_mean_of_a_tiny_scan():
    job = jobs.scan(16, False, seed=0)
    assert job.snr(itl.nok_lasso(job.ours, job.measured, penalty=0.01).coef) > 16
