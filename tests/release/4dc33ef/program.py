"""A user's program that calls what 4dc33ef added, on problems with known answers."""

import jax
import numpy as np
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import itl_jax as itl
import itl_jax.plot
from itl_jax.sklearn import RobustDictionaryLearning, RobustOMP, RobustSparseCoder

rng = np.random.default_rng(0)
cosines = np.asarray(itl.dct_dictionary(64, redundancy=1))
code = np.zeros(64, np.float32)
code[[3, 20]] = 4, 2
signal = cosines @ code
noisy = np.float32(signal + 0.01 * rng.normal(size=64))
spiked = np.float32(noisy + 9 * (np.arange(64) % 16 == 5))

for solver in (itl.ols, itl.robust_omp):
    assert_allclose(solver(cosines, noisy, 6, tol="auto", positive=True).coef, code, atol=0.05)
channels = itl.omp(cosines, np.stack([signal, -1j * signal]), 2, joint=True)
assert_allclose(channels.coef, [code, -1j * code], atol=1e-4)
assert_allclose(itl.robust_omp(cosines, spiked, 2, shape=(64,)).coef, code, atol=0.05)
path = itl.coefficient_path(cosines, signal, itl.omp(cosines, signal, 2))
assert_allclose(path, [[0, 0], [4, 0], [4, 2]], atol=1e-4)

tone, places = np.sin(np.arange(600) / 5), np.arange(600)
damaged = np.where(places == 100, 9, tone)
observed = (places < 300) | (places > 303)
for options in ({}, {"patch": 64, "dictionary": itl.dct_dictionary(64)}):
    result = itl.restore(damaged[:, None], mask=observed, channel_axis=1, progress=False, **options)
    assert isinstance(result, itl.Restoration)
    assert_allclose(result.restored[:, 0], tone, atol=0.05)
    assert_array_equal(result.weights[[100, 301, 500], 0] > 0.5, [False, False, True])
assert_array_equal(itl.extract_patches(np.arange(5), 3, stride=2), [[0, 1, 2], [2, 3, 4]])

parts = cosines[:, [3, 20]].T
mixtures = np.float32(np.kron(rng.uniform(1, 2, (20, 1)), parts))
atoms, history = itl.learn_dictionary(jax.random.key(0), mixtures, 2, 1, solver=itl.omp, steps=9)
assert np.abs(parts @ np.asarray(atoms)).max(axis=1).min() > 0.99
assert history.loss.shape == history.n_invalid.shape == (9,)
learner = RobustDictionaryLearning(2, n_nonzero_coefs=1, solver=itl.omp, random_state=0)
assert_allclose(learner.inverse_transform(learner.fit_transform(mixtures)), mixtures, atol=1e-3)
coder = RobustSparseCoder(cosines.T, n_nonzero_coefs=6, tol="auto", positive=True)
assert_allclose(coder.transform(spiked[None])[0], code, atol=0.05)
model = RobustOMP(n_nonzero_coefs="auto", positive=True, fit_intercept=False)
assert_allclose(model.fit(cosines, spiked, sample_weight=np.ones(64)).coef_, code, atol=0.05)

figure = Figure()
itl.plot.history(history, ax=figure.add_subplot())
assert_allclose(figure.axes[0].lines[0].get_ydata(), history.loss)
