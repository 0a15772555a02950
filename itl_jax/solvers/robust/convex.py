"""A start that cannot get stuck: the least Σ priceᵢ·|xᵢ| + Σ|eⱼ| with Ax + e = b.

It is solved roughly, as a lasso under Huber's loss whose corner δ shrinks at every step.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from itl_jax.batching.loops import scan
from itl_jax.convex.penalty import Penalty
from itl_jax.convex.proximal import Iterate, moving, nothing
from itl_jax.core.arithmetic import as_shares, clip_size, norm
from itl_jax.core.atoms import Atoms
from itl_jax.core.problem import Row
from itl_jax.core.quantile import smooth_quantile
from itl_jax.solvers.robust.widths import nonzero

STEPS = 36
# An atom costs a third of what its entries would as outliers, so it is taken if two thirds of them
# agree. A long atom costs little more than one outlier, or many of them would stand in for one.
_PRICE, _HIGHEST_PRICE = 1 / 3, 1.2
# The first and the last δ, over the size of an entry of the signal.
_CORNERS = (3.0, 0.1)
# Only the sign of an error matters, so entries are clipped where their squares are still finite.
_LARGEST = 1e15


def convex_fit(atoms: Atoms, row: Row) -> tuple[Float[Array, " atoms"], Float[Array, " m"]]:
    """The code, for atoms of norm 1 on the observed entries, and its fit."""
    prices = jnp.minimum(_PRICE * atoms.norms(1), _HIGHEST_PRICE)
    unit = smooth_quantile(jnp.abs(row.signal), as_shares(nonzero(row)), 0.5)
    signal = clip_size(row.signal, _LARGEST * unit) / unit

    def step(old: Iterate, corner: Array) -> Iterate:
        # In a signal of a few peaks the median entry is far too small, but the code soon tells.
        corner *= jnp.maximum(1, norm(old.code) / row.n_observed() ** 0.5)
        penalty = Penalty(corner * prices, positive=row.options.positive)
        return moving(
            atoms, signal, penalty, lambda e: corner / jnp.maximum(jnp.abs(e), corner), old
        )

    corners = jnp.geomspace(*_CORNERS, STEPS, dtype=unit.dtype)
    end = scan(step, nothing(atoms, signal), corners, signal)
    return unit * end.code, unit * end.fit
