"""Learned OMP: a network guesses the support."""

from collections.abc import Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from itl_jax.core.arithmetic import matmul, norm, safe_norm
from itl_jax.core.atoms import Atoms
from itl_jax.core.method import SQUARED_LOSS, Found, Method
from itl_jax.core.problem import Row
from itl_jax.host.arguments import check_bytes, check_count
from itl_jax.host.call import check_problem, run, takes_keywords
from itl_jax.host.checks import check_parameter
from itl_jax.host.conversion import as_real, common_floats
from itl_jax.host.programs import compiled_whole
from itl_jax.pursuit.pursue import pursue
from itl_jax.pursuit.selection import correlation_score, on_residual
from itl_jax.solution import Solution
from itl_jax.solvers.omp import omp

Network = dict[str, Float[Array, "..."]]
_BATCH = 128


def _layers(network: Network, inputs: Float[Array, "*batch m"]) -> Float[Array, "*batch atoms"]:
    """From a unit signal to its code in unit atoms. Soft thresholds make it odd, as OMP is."""
    hidden, threshold = matmul(inputs, network["encoder"]), jnp.abs(network["threshold"])
    threshold = jnp.broadcast_to(threshold, hidden.shape)
    return matmul(hidden - jnp.clip(hidden, -threshold, threshold), network["decoder"])


def _search(atoms: Atoms, row: Row, sparsity: int) -> Found:
    tiny = jnp.finfo(row.signal.dtype).tiny
    sizes = jnp.abs(_layers(row.shared, row.signal / (norm(row.signal) + tiny))) + tiny
    # The network names atoms even for a signal that none of them can fit.
    sizes = jnp.where(correlation_score(atoms, row)(row.signal).max() > 0, sizes, 0)
    return pursue(atoms, row, sparsity, on_residual(lambda _: sizes))[0]


_LOMP = Method(_search, SQUARED_LOSS)


@takes_keywords
def lomp(
    dictionary: Float[ArrayLike, "m atoms"],
    signal: Float[ArrayLike, "*batch m"],
    sparsity: int,
    *,
    tol: ArrayLike | Literal["auto"] = 0.0,
    mask: Bool[ArrayLike, "*#batch m"] | None = None,
    network: Mapping[str, ArrayLike],
    **keywords: Any,
) -> Solution:
    """Learned OMP: least squares on the atoms with the network's `sparsity` largest outputs.

    It is built from the abstract of its paper alone. It recovers only as well as its network, which
    sees masked entries as zeros. `omp` describes the other arguments.

    Args:
        network: what `train_lomp` returned for this dictionary, or `np.load` of its `np.savez`.

    Examples:
        >>> atoms, signals = [[1, 0], [0, 1]], [[3, 0], [0, 2]]
        >>> network = train_lomp(jax.random.key(0), atoms, signals, 1, steps=5)
        >>> print(lomp(atoms, [0, 4], 1, network=network).coef.round())
        [0. 4.]

    References:
        Li, Kong and Fu, AAAI 2017.
    """
    problem = check_problem(dictionary, signal, mask, keywords, real_for="`lomp`")
    names = ("encoder", "threshold", "decoder")
    if not isinstance(network, Mapping) or not all(name in network for name in names):
        raise ValueError(f"`network` must be a dict of {names}. Make it with `train_lomp`.")
    shape, dtype = problem.dictionary.shape, problem.rows.signal.dtype
    arrays = {name: as_real("network", network[name]).astype(dtype) for name in names}
    (m, n_atoms), units = shape, arrays["threshold"].size
    shapes = [array.shape for array in arrays.values()]
    if shapes != [(m, units), (units,), (units, n_atoms)]:
        raise ValueError(
            f"`network` has arrays of shapes {shapes}, which do not fit a `dictionary` of shape "
            f"{shape}. Train one for this dictionary with `train_lomp`."
        )
    return run(_LOMP, problem, sparsity, arrays, tol=tol)


def train_lomp(
    key: PRNGKeyArray,
    dictionary: Float[ArrayLike, "m atoms"],
    signals: Float[ArrayLike, "n m"],
    sparsity: int,
    *,
    hidden: int | None = None,
    steps: int = 200,
    learning_rate: float = 1e-3,
) -> Network:
    """Trains a network with one hidden layer to give OMP's codes of `signals`.

    It starts from the ridge regression of those codes on the signals, which Adam then refines.

    Args:
        key: for the first weights and the batches.
        dictionary: `(m, N)`.
        signals: `(n, m)`, like those to be coded. Rows that are not finite are left out.
        sparsity: of the codes.
        hidden: the number of hidden units, by default N.
        steps: of Adam, on 128 signals each. With 0 the network is untrained.
        learning_rate: the first step size, which then falls to 0.

    Returns:
        A flat dict of arrays, which `np.savez(path, **network)` stores.

    Examples:
        >>> sorted(train_lomp(jax.random.key(0), [[1, 0], [0, 1]], [[3, 0], [0, 2]], 1, steps=5))
        ['decoder', 'encoder', 'threshold']
    """
    dictionary, signals = common_floats(dictionary=dictionary, signals=signals)
    if signals.ndim != 2 or not len(signals):
        raise ValueError(f"`signals` must be a batch (n, m), but its shape is {signals.shape}.")
    hidden = dictionary.shape[-1] if hidden is None else check_count("hidden", hidden)
    check_bytes(
        "A network with this many `hidden` units", 4 * hidden * sum(dictionary.shape), "Use fewer."
    )
    count = np.asarray(check_count("steps", steps, minimum=0), np.int32)
    rate = check_parameter("learning_rate", learning_rate, signals)
    coef = omp(dictionary, signals, sparsity).coef
    return _fit_network(hidden, key, dictionary, signals, coef, rate, count)


def _principal_axes(inputs: Float[Array, "n m"]) -> tuple[Array, Array]:
    """The singular values and right singular vectors."""
    if inputs.shape[1] <= 8 * len(inputs):
        _, spreads, directions = jnp.linalg.svd(inputs, full_matrices=False)
        return spreads, directions
    # For a few long signals, such as full-size images, this takes seconds instead of minutes.
    squares, left = jnp.linalg.eigh(matmul(inputs, inputs.T))
    spreads = jnp.sqrt(jnp.maximum(squares, 1e-6 * squares[-1]) + 1e-30)
    return spreads, matmul(left.T, inputs) / spreads[:, None]


def _start(key: Array, linear: Float[Array, "inputs atoms"], hidden: int) -> Network:
    """A network near the map `linear`. From a random start Adam only memorises a few signals."""
    n_atoms, dtype = linear.shape[1], linear.dtype
    decoder = jnp.eye(hidden, n_atoms, dtype=dtype)
    if hidden < n_atoms:
        decoder = jnp.linalg.eigh(matmul(linear.T, linear))[1][:, -hidden:].T
    noise = 1e-3 * jax.random.normal(key, (len(linear), hidden), dtype)
    encoder = matmul(linear, decoder.T) + noise
    # Spare units hold only the noise, and would never learn behind a threshold above it.
    threshold = jnp.full(hidden, 0.01, dtype).at[n_atoms:].set(1e-4)
    return {"encoder": encoder, "threshold": threshold, "decoder": decoder}


@compiled_whole(1)
def _fit_network(
    hidden: int,
    key: Array,
    dictionary: Array,
    signals: Array,
    coef: Array,
    rate: Array,
    steps: Array,
) -> Network:
    codes = coef * safe_norm(dictionary.T)[None]
    sizes = safe_norm(signals)[:, None]
    usable = (sizes > 0) & jnp.isfinite(codes).all(axis=1, keepdims=True)
    inputs, targets = (jnp.where(usable, x / sizes, 0) for x in (signals, codes))
    # Whitening, folded into the encoder at the end, lets Adam learn from signals that look alike.
    spreads, directions = _principal_axes(inputs)
    squares = spreads**2 / len(inputs)
    variances = len(squares) * (squares + 0.01 * squares.mean())
    whiten = directions.T * lax.rsqrt(variances + 1e-30)[None]
    inputs = matmul(inputs, whiten)
    keys = jax.random.split(key)
    # On whitened inputs, this product is the ridge regression of the codes on the signals.
    ridge = matmul(inputs.T, targets) * (len(squares) / len(inputs))
    network = _start(keys[0], jnp.where(steps > 0, ridge, 0), hidden)

    def step(count: Array, state: tuple[Network, Any]) -> tuple[Network, Any]:
        rows = jax.random.randint(jax.random.fold_in(keys[1], count), (_BATCH,), 0, len(inputs))
        gradient = jax.grad(lambda net: jnp.sum((_layers(net, inputs[rows]) - targets[rows]) ** 2))
        with jax.numpy_dtype_promotion("standard"):  # optax needs it.
            update, moments = optax.scale_by_adam().update(gradient(state[0]), state[1])
        length = rate * (1 - count.astype(rate.dtype) / steps.astype(rate.dtype))
        return jax.tree.map(lambda x, change: x - length * change, state[0], update), moments

    network, _ = lax.fori_loop(0, steps, step, (network, optax.scale_by_adam().init(network)))
    return network | {"encoder": matmul(whiten, network["encoder"])}
