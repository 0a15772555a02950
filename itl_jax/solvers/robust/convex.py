"""A start that cannot get stuck: the least Σ priceᵢ·|xᵢ| + Σ|eⱼ| with Ax + e = b.

It is solved roughly, by the primal-dual method of Chambolle and Pock (2011), which needs only
products with the dictionary.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from itl_jax.batching.loops import scan
from itl_jax.core.arithmetic import as_shares, clip_size, indices, norm, safe_norm
from itl_jax.core.atoms import Atoms
from itl_jax.core.problem import Row
from itl_jax.core.quantile import smooth_quantile
from itl_jax.solvers.robust.widths import nonzero

STEPS, _POWER_STEPS = 30, 8
# An atom costs a third of what its entries would as outliers, so it is taken if two thirds of them
# agree. A long atom costs little more than one outlier, or many of them would stand in for one.
_PRICE, _HIGHEST_PRICE = 1 / 3, 1.2
# The ratio of the primal to the dual step, over the size of an entry of the signal.
_BALANCE = 3.0
# Only the sign of an error matters, so entries are clipped where their squares are still finite.
_LARGEST = 1e15


def convex_fit(atoms: Atoms, row: Row) -> tuple[Float[Array, " atoms"], Float[Array, " m"]]:
    """The code, for atoms of norm 1 on the observed entries, and its fit."""
    correlate, synthesise = atoms.sweep, atoms.combine
    prices = jnp.minimum(_PRICE * atoms.norms(1), _HIGHEST_PRICE)
    size = _largest_singular_value(lambda code: correlate(synthesise(code)), prices, row)
    unit = smooth_quantile(jnp.abs(row.signal), as_shares(nonzero(row)), 0.5)
    signal = clip_size(row.signal, _LARGEST * unit) / unit

    def step(state: tuple[Array, Array, Array], _: Array) -> tuple[Array, Array, Array]:
        code, ahead, signs = state
        # In a signal of a few peaks the median entry is far too small, but the code soon tells.
        balance = _BALANCE * jnp.maximum(1, norm(code) / row.n_observed() ** 0.5)
        signs = clip_size(signs + (signal - synthesise(ahead)) / (balance * size), 1)
        moved, threshold = code + balance / size * correlate(signs), balance / size * prices
        if row.options.positive:
            moved = jnp.maximum(moved, 0)
        shrunk = moved - clip_size(moved, threshold)
        return shrunk, 2 * shrunk - code, signs

    zeros = jnp.zeros(atoms.n_atoms, signal.dtype)
    code = unit * scan(step, (zeros, zeros, 0 * signal), indices(STEPS), signal)[0]
    return code, synthesise(code)


def _largest_singular_value(gram: Callable[[Array], Array], like: Array, row: Row) -> Array:
    """By power iteration, from a vector with no pattern."""

    def multiply(vector: Array, _: Array) -> Array:
        return gram(vector / jnp.maximum(safe_norm(vector), jnp.finfo(like.dtype).tiny))

    start = 1 + jnp.sin(indices(len(like)).astype(like.dtype) ** 2)
    end = scan(multiply, start.astype(row.signal.dtype), indices(_POWER_STEPS), row.signal)
    return jnp.sqrt(jnp.maximum(safe_norm(end), 1))
