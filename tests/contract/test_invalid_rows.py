"""A loss that leaves an invalid row out gets the gradient of the other rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import itl_jax as itl
from tests.cases import DICTIONARY, SIGNALS, M, N


@pytest.mark.parametrize(
    ("name", "leave_out"), [("omp", "where"), ("inok_omp", "nansum"), ("robust_omp", "where")]
)
def test_every_field_and_what_is_made_of_it(name, leave_out):
    def loss(dictionary, weights, signals):
        solution = getattr(itl, name)(dictionary, signals, 3, weights=weights)
        parts = (
            solution.coef,
            solution.residual,
            solution.weights,
            solution.sigma[:, None],
            solution.residual_norms[:, ::3],
            itl.reconstruct(dictionary, solution),
            itl.class_residuals(dictionary, np.arange(N) % 2, signals, solution, 2, rule="l2"),
        )
        rows = sum(jnp.sum((part - 1) ** 2, axis=1) for part in parts)
        valid = solution.status != itl.Status.INVALID_INPUT
        return jnp.nansum(rows) if leave_out == "nansum" else jnp.where(valid, rows, 0).sum()

    spoilt, gradient = SIGNALS.copy(), jax.jit(jax.grad(loss, (0, 1)))
    spoilt[0, 5] = np.nan
    weights = np.linspace(1, 2, M, dtype=np.float32)
    expected = gradient(DICTIONARY, weights, SIGNALS[1:])
    for found, wanted in zip(gradient(DICTIONARY, weights, spoilt), expected, strict=True):
        assert_allclose(found, wanted, atol=1e-4 * np.abs(wanted).max())
