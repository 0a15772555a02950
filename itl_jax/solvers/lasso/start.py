"""The start of `nok_lasso`: down the path of penalties, under a kernel that narrows with them.

At a high penalty only the strongest atoms enter, and they are too few to fit an outlier. As the
penalty falls, so do the errors of the good entries, and the kernel sheds ever smaller outliers.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32

from itl_jax.batching.loops import any_row, choose, repeat
from itl_jax.convex.penalty import Penalty
from itl_jax.convex.proximal import Iterate, moving, nothing
from itl_jax.core.arithmetic import as_shares, dot, indices, real_size, rounding
from itl_jax.core.atoms import Atoms
from itl_jax.core.kernel import half_square
from itl_jax.core.problem import Row
from itl_jax.core.quantile import smooth_quantile

# The penalty falls by this factor at each step, and then rests for this many.
_FALL, _REST = 0.95, 15
# Welsch's loss has 95% efficiency at 2.11 deviations, and the smooth median is 0.612 of one.
_DEVIATIONS = 2.11 / 0.612
# The widths, in units of the errors that the penalty itself leaves: see `_least_width`.
_OF_ATOM, _OF_PEAK, _BESIDE_PEAK = 7.0, 3.0, 0.75
# Among similar atoms the steps lag behind a bright peak. So the kernel spans this share of what a
# fit has above so many usual entries.
_LAG, _USUAL = 0.15, 3.0
# So many entries stand for the usual one, which costs this many times more than a cheap one.
_PROBES, _CHEAP = 8, 1.3
# Once the outliers are shed, a wider kernel is more efficient.
_LAST = 1.5


class _State(NamedTuple):
    iterate: Iterate
    median: Float[Array, ""]
    raised: Float[Array, ""]
    rested: Int32[Array, ""]


def robust_start(
    atoms: Atoms, row: Row, penalty: Penalty, slots: int
) -> tuple[Iterate, Float[Array, ""], Float[Array, " m"]]:
    """A code near a good minimum, the raise at which it ran out of `slots`, and kernel widths."""
    signal, shares = row.signal, as_shares(row.indicator())
    per_level, level = _least_width(atoms, row, penalty), penalty.level()
    first = smooth_quantile(jnp.abs(signal), as_shares(jnp.sign(jnp.abs(signal))), 0.5)
    least = 8 * rounding(first) * first

    def width(state: _State) -> Array:
        lag = _LAG * (jnp.abs(state.iterate.fit) - _USUAL * first)
        shrinking = per_level * (level + state.raised)
        return jnp.maximum(_DEVIATIONS * state.median, jnp.maximum(shrinking, lag))

    def one_step(state: _State) -> _State:
        def weigh(error: Array) -> Array:
            return jnp.exp(-half_square(real_size(error), width(state)))

        new = moving(atoms, signal, penalty.raised(state.raised), weigh, state.iterate)
        # One fixed-point step towards the smooth median keeps up with the errors.
        above = dot(shares, 1 - 1 / (1 + jnp.abs((signal - new.fit) / state.median) ** 2))
        median = jnp.maximum(2 * above * state.median, least)
        lower = _FALL * (level + state.raised) - level
        arrived, full = lower * jnp.min(per_level) <= least, jnp.count_nonzero(new.code) > slots
        raised = jnp.where(full, state.raised, jnp.where(arrived, 0, lower))
        moved = _State(new, median, raised, state.rested + jnp.int32(arrived | full))
        return choose(state.rested < _REST, moved, state)

    start = _State(
        nothing(atoms, signal), first, penalty.silencing(atoms.sweep(signal)), jnp.int32(0)
    )
    end = repeat(lambda state: any_row(state.rested < _REST), one_step, start, signal)
    return end.iterate, end.raised, _LAST * width(end)


def _least_width(atoms: Atoms, row: Row, penalty: Penalty) -> Float[Array, " m"]:
    """The narrowest kernel at a penalty of 1. The errors that shrinking leaves are no outliers.

    An atom enters only once its errors reach its price over ‖a‖₁. An entry that few atoms make up,
    such as a scan's mean, keeps an error as large as the penalty on one unit of it. That cost
    counts if the largest entry's is clearly under the usual one.
    """
    spreads, sizes = atoms.norms(1), jnp.abs(row.signal)
    price = smooth_quantile(penalty.rise, as_shares(jnp.sign(penalty.rise * spreads)), 0.5)
    of_atom = _OF_ATOM * price / jnp.min(jnp.where(spreads > 0, spreads, jnp.inf))

    def cost(entry: Array) -> Array:
        alone = (indices(len(sizes)) == entry).astype(row.signal.dtype)
        code = jnp.abs(atoms.sweep(alone))
        return jnp.where(code.any(), dot(penalty.rise, code) / dot(code, code), jnp.nan)

    peak, seen = jnp.argmax(sizes), jnp.cumsum(row.indicator())
    levels = seen[-1] * (indices(_PROBES).astype(seen.dtype) + 0.5) / _PROBES
    spaced = jnp.searchsorted(seen, levels, method="compare_all")
    costs = lax.map(cost, jnp.append(peak.astype(spaced.dtype), spaced))
    cheap = jnp.where(_CHEAP * costs[0] < jnp.nanmean(costs[1:]), costs[0], 0)
    of_entry = cheap * jnp.where(jnp.arange(len(sizes)) == peak, _OF_PEAK, _BESIDE_PEAK)
    return jnp.maximum(of_atom, of_entry)
