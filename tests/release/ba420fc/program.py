"""A user's program that calls what ba420fc added, on problems with known answers."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import itl_jax as itl
from itl_jax.sklearn import RobustDictionaryLearning

cosines, code = itl.operators.cosines(64), np.zeros(64, np.float32)
code[[3, 20]] = 4, 2
signal, hit = np.asarray(cosines @ code), np.arange(64) % 16 == 5
spiked = np.float32(signal + 9 * hit)

assert_allclose(itl.htp(cosines, signal, 2).coef, code, atol=1e-3)
assert_allclose(itl.robust_htp(cosines, spiked, 2).coef, code, atol=1e-2)
weighted = itl.omp(cosines, spiked, 2, weights=np.where(hit, 1e-8, 1))
assert_allclose(itl.reconstruct(cosines, weighted), signal, atol=1e-3)
sweep = itl.omp(cosines, np.stack([signal, signal]), np.array([1, 2]), max_sparsity=2)
assert_array_equal([one.support for one in sweep], [[3, -1], [3, 20]])
shares = itl.omp(np.eye(3), [0.6, 0.6, 0], 2, positive=True, sum_to_one=True)
assert_allclose(shares.coef, [0.5, 0.5, 0], atol=1e-5)

places = np.arange(2000)
tone = np.sin(places / 5)
assert_allclose(itl.restore(tone.clip(-0.9, 0.9), clipped=True).restored, tone, atol=0.03)
bumped = tone + 5 * np.exp(-((places - 700.0) ** 2))
assert_allclose(itl.restore(bumped, width=8).restored, tone, atol=0.05)
assert_array_equal(itl.restore(bumped, detect=False, denoise=False).restored, bumped)

parts = np.float32([[3, 4, 0, 0], [0, 0, 4, 3]]) / 5
learner = RobustDictionaryLearning(
    2, n_nonzero_coefs=1, solver=itl.omp, positive_atoms=True, random_state=0
)
for batch in np.random.default_rng(0).uniform(1, 2, (6, 20, 1)):
    learner.partial_fit(np.float32(np.kron(batch, parts)))
assert (parts @ learner.components_.T).max(axis=1).min() > 0.99
