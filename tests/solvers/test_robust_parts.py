"""`robust_omp` works on each kind of dictionary, and its parts do what their formulas say."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from sklearn.linear_model import QuantileRegressor

import itl_jax as itl
from experiments.harness.kinds import KINDS, kind_job, mean_decibels
from itl_jax.core.atoms import unit_atoms
from itl_jax.core.problem import Row
from itl_jax.core.quantile import smooth_quantile
from itl_jax.solvers.robust import convex, widths

pytestmark = pytest.mark.xdist_group("robust_parts")


def decibels_behind_the_oracle(atoms, damage, seed):
    job = kind_job(atoms, damage, 30, seed)
    # Zero atoms give every kind one shape, and so one compilation.
    dictionary = np.pad(job.dictionary, ((0, 0), (0, 256 - job.dictionary.shape[1])))
    job, arrays = job._replace(dictionary=dictionary), map(np.float32, (dictionary, job.signals))
    arguments = (*arrays, job.sparsity)
    oracle = mean_decibels(job, itl.ols(*arguments, mask=~job.hit).coef)
    return oracle - mean_decibels(job, itl.robust_omp(*arguments).coef)


@pytest.mark.parametrize(("atoms", "damage"), KINDS)
@pytest.mark.slow
def test_it_comes_near_a_pursuit_that_is_told_the_bad_entries(atoms, damage):
    # An outlier on a wavelet of four entries is ambiguous, and so is an entry that reads 0.
    hard = (atoms, damage) in (("Haar", "10% outliers"), ("Gaussian", "25% read 0"))
    # With 30% on one side, one signal in sixteen is lost, and each costs the mean over a decibel.
    margin = 9 if hard else 5 if damage == "30% on one side" else 2
    # Where rounding breaks the ties, it moves the mean of one seed by over a decibel.
    seeds = range(4) if hard else [1]
    assert np.mean([decibels_behind_the_oracle(atoms, damage, seed) for seed in seeds]) < margin


@pytest.mark.parametrize("atoms", ["Haar", "Gabor"])
@pytest.mark.parametrize(
    ("steps", "corner", "excess"), [(convex.STEPS, 0.1, 1.1), (2000, 1e-3, 1.005)]
)
def test_the_convex_fit_nears_the_linear_programs_minimum(
    atoms, steps, corner, excess, monkeypatch
):
    monkeypatch.setattr(convex, "_CORNERS", (3.0, corner))
    monkeypatch.setattr(convex, "STEPS", steps)
    job = kind_job(atoms, "10% outliers", 1, seed=2)
    dictionary, signal = np.float32(job.dictionary), np.float32(job.signals[0])
    prices = np.minimum(np.abs(dictionary).sum(axis=0) / 3, 1.2)
    program = QuantileRegressor(alpha=0.5 / len(signal), fit_intercept=False)
    best = program.fit(dictionary / prices, signal).coef_ / prices
    solver = jax.jit(lambda a, b: convex.convex_fit(unit_atoms(a)[0], Row(b, None, {})))
    code, fit = map(np.asarray, solver(dictionary, signal))
    ours, least = (prices @ np.abs(x) + np.abs(signal - dictionary @ x).sum() for x in (code, best))
    assert least <= ours < excess * least
    assert_allclose(fit, dictionary @ code, atol=1e-4)


@pytest.mark.parametrize("level", [0.15, 0.5])
def test_the_smooth_quantile_solves_its_equation_beside_huge_outliers(level):
    sizes = np.abs(np.random.default_rng(0).normal(0, 1e-3, 100))
    sizes[:30] = 1e20
    expected = brentq(lambda s: np.mean(1 / (1 + (sizes / s) ** 2)) - level, 1e-9, 1)
    found = smooth_quantile(np.float32(sizes), np.full(100, 0.01, np.float32), level)
    assert_allclose(found, expected, rtol=1e-3)


def test_the_efficient_width_is_wide_for_gaussian_noise_and_narrow_for_cauchy_noise():
    rng, ones = np.random.default_rng(0), np.ones(4000, np.float32)

    def multiple(error):
        fit = widths.Candidate(np.zeros(1, np.int32), error, 0 * ones, ones, *ones[:2], 1e-6)
        return widths.width_by(
            widths.Width.EFFICIENT, None, Row(error + 1, None, {}), fit, fit
        ) / np.median(np.abs(error))

    assert multiple(rng.standard_normal(4000, np.float32)) > 7
    assert 1 < multiple(np.float32(rng.standard_cauchy(4000))) < 4.5
