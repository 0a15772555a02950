"""What `htp` and `robust_htp` recover from a scan and from echoes."""

import pytest

import itl_jax as itl
from experiments import operators as jobs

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
