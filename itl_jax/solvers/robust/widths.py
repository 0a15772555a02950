"""How the widths of `robust_omp` follow the errors of a fit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from itl_jax._arithmetic import as_shares, matmul, rounding, squares
from itl_jax.pursuit.control import branch
from itl_jax.pursuit.row import Row
from itl_jax.solvers.robust.schedule import Kind, Style
from itl_jax.solvers.robust.trust import Kernel, Shape, region_size, square_ratio, unrest

# In units of the errors' scale: the widths that the data may choose among, and the cap.
_CANDIDATES = (1.5, 3.0, 6.0, 12.0, 24.0)
_CAP = 10.0
# A fit makes its own errors look more peaked than the noise is, which flatters narrow widths.
_CAUTION = 1.0
# A narrow scale rests on so many entries for each atom, and on a share of them within bounds.
_ENTRIES_PER_ATOM, _LEAST_SHARE, _MOST_SHARE = 45, 0.15, 0.45
# With fewer entries than this for each atom, a narrow fit can follow their noise.
_ENOUGH_ENTRIES = 16
# With a shape it is the regions that withstand a majority of outliers, and they do it better.
_SHARE_WITH_SHAPE = 0.4
# The errors of no fit are the signal, which is wider than any noise that is to be trusted.
_WITHOUT_ATOMS = 2 / 3
# To a wide pass, an outlier's squared error is more than so many times what a late atom gains.
_WORTH = 2.0
# For a region of n entries it is so many times, over n^(4/3), for each of them.
_REGION_WORTH = 11.0


class Candidate(NamedTuple):
    """What a pass leaves for the next one and for the judge.

    Attributes:
        kind: of the pass.
        error: of its fit.
        relevance: how much each entry's error says about the noise.
        late_gain: how far each of its last atoms lowered the squared error.
        coverage: the share of the entries that one of its atoms spreads over.
        trust: the weights that `error` earns.
    """

    kind: Int32[Array, ""]
    error: Float[Array, " m"]
    relevance: Float[Array, " m"]
    late_gain: Float[Array, ""]
    coverage: Float[Array, ""]
    trust: Float[Array, " m"]


def choose_kernel(
    shape: Shape, row: Row, sparsity: int, fit: Candidate, style: Style, adapt: Bool[Array, ""]
) -> Kernel:
    """The kernel of `fit`'s kind for its errors. With `adapt`, they choose the entry's factor."""
    wide = fit.kind <= Kind.WIDE
    # Where most of a signal is 0, as word counts are, every fit matches most of it.
    shares = as_shares(jnp.where(wide, jnp.sign(jnp.abs(row.signal)), fit.relevance))
    size = jnp.sqrt(jnp.sum(squares(row.signal - fit.error)) / row.n_observed())
    floor = 8 * rounding(size) * jnp.maximum(size, 1e-3)
    most = jnp.where(scarce(row, sparsity), 0.5, _MOST_SHARE)
    low = jnp.clip(_ENTRIES_PER_ATOM * sparsity / row.n_observed(), _LEAST_SHARE, most)
    level = jnp.where(fit.kind == Kind.NARROW, low if shape is None else _SHARE_WITH_SHAPE, 0.5)
    scale = smooth_quantile(jnp.abs(fit.error) + floor, shares, level)

    widest = jnp.maximum(style.entry * scale, jnp.sqrt(_WORTH * fit.late_gain))
    cap = jnp.where(wide, widest, _CAP * scale)
    region = style.region * cap
    if shape is not None:
        nearby = unrest(shape, row, fit.error, cap) + (floor / cap) ** 2
        typical = jnp.where(wide, 1, jnp.exp(matmul(shares, jnp.log(nearby + 1e-12))))
        worth = jnp.sqrt(_REGION_WORTH * fit.late_gain / region_size(shape) ** (4 / 3))
        region = jnp.where(
            wide, jnp.maximum(style.region * style.entry * scale, worth), region * jnp.sqrt(typical)
        )
        shares /= (1 + nearby / (typical * style.region**2)) ** 2
    factor = branch(
        adapt,
        lambda: _most_efficient(square_ratio(fit.error, scale), shares),
        lambda: style.entry + 0 * scale,
    )
    factor = jnp.where(fit.kind == Kind.MEDIUM, factor, style.entry)
    factor *= jnp.where(fit.coverage == 0, _WITHOUT_ATOMS, 1)
    return Kernel(jnp.where(wide, widest, factor * scale), cap, region, wide)


def scarce(row: Row, sparsity: int) -> Bool[Array, ""]:
    """Whether the entries are too few to give many of them up."""
    return jnp.asarray(row.n_observed() < _ENOUGH_ENTRIES * sparsity)


def smooth_quantile(sizes: Array, shares: Array, level: Array | float) -> Float[Array, ""]:
    """The s at which the `shares`-weighted mean of 1/(1 + (size/s)²) is `level`, or 1 if all are 0.

    It withstands outliers of any size in just under 1 - `level` of the entries.
    """

    def newton_step(count: Array, log_scale: Array) -> Array:
        below = 1 / (1 + jnp.square(sizes * jnp.exp(-log_scale)))
        slope = 2 * matmul(shares, below * (1 - below)) + 1e-6
        # Shrinking reach brings the root closer from far away, and ends any overshooting.
        reach = 20 * 0.6 ** jnp.asarray(count, sizes.dtype)
        miss = level * jnp.sum(shares) - matmul(shares, below)
        return jnp.maximum(log_scale + jnp.clip(miss / slope, -reach, reach), least)

    least = jnp.log(jnp.finfo(sizes.dtype).tiny) + 2
    start = matmul(shares, jnp.maximum(jnp.log(sizes), least))
    return jnp.exp(lax.fori_loop(0, 10, newton_step, start))


def _most_efficient(ratios: Array, shares: Array) -> Array:
    """The candidate width with the least estimated variance of the fit, E[ψ²] / E[ψ']²."""
    candidates = jnp.asarray(_CANDIDATES, ratios.dtype)
    z = ratios[None] / candidates[:, None] ** 2
    root = 1 / (1 + z)
    spread = matmul(root**2 * ratios[None] * root**2, shares)
    slope = jnp.maximum(matmul(root**3 * (1 - 3 * z), shares), 1e-9)
    return candidates[jnp.argmin(spread / slope**2 * (1 + _CAUTION / candidates))]
