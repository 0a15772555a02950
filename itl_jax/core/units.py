"""From the caller's arrays to the unit signals that solvers work on, and back.

Data that is not finite becomes zeros and a flag here, so that it can spoil neither another row nor
a derivative. The scales have no derivative: the answer does not depend on them.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from itl_jax.core.arithmetic import constant_scale, nan_unless, rounding
from itl_jax.core.linear_map import LinearMap
from itl_jax.core.method import Units
from itl_jax.core.problem import Row

# Beside an entry that is this many times larger, the squares of an atom's others underflow.
_WIDEST_RANGE = {4: 1e15, 8: 1e140}
_PLAIN = Units()


class LastFit(NamedTuple):
    """What the derivative needs of a search. `values` are for the atoms over their `lengths`."""

    support: Int32[Array, " sparsity"]
    values: Float[Array, " sparsity"]
    lengths: Float[Array, " sparsity"]
    choices: dict[str, Float[Array, ""]]
    valid: Bool[Array, ""]


def unit_row(
    row: Row, finite: Bool[Array, " m"], units: Units = _PLAIN
) -> tuple[Row, Float[Array, ""], Bool[Array, ""]]:
    """The row with a peak of about 1, its divisor, and whether it is valid."""
    sizes = jnp.where(finite & jnp.isfinite(row.signal), jnp.abs(row.signal), jnp.inf)
    peak = lax.stop_gradient(jnp.max(row.observed(sizes)))
    valid = jnp.isfinite(peak)
    for name, value in row.params.items():
        valid &= jnp.isfinite(value) & (value >= 0 if name in units.may_be_zero else value > 0)
    if row.limit is not None:
        valid &= row.limit > 0
    peak = jnp.where(valid & (peak > 0), jnp.clip(1, peak / units.largest_peak, peak), 1)
    # XLA divides by way of the reciprocal, which for the largest floats would flush to 0.
    peak = constant_scale(peak)
    params = units.scaled({name: jnp.where(valid, x, 1) for name, x in row.params.items()}, peak)
    signal = jnp.where(valid, row.observed(row.signal), 0) / peak
    total = 1 / peak if row.options.sum_to_one else None
    return row._replace(signal=signal, params=params, total=total), peak, valid


def in_caller_units(
    fit: LastFit,
    peak: Array,
    values: Array,
    error: Array,
    weights: Array,
    sigma: Array,
) -> dict[str, Any]:
    """The fields of a `Solution` that have derivatives."""
    factors = jnp.where(fit.valid & (fit.support >= 0), peak / fit.lengths, 0)
    fields = {
        "values": values * factors,
        "residual": error * peak,
        "weights": weights,
        "sigma": sigma * peak,
    }
    return {name: nan_unless(fit.valid, field) for name, field in fields.items()}


def is_swamped(signal: Array, divisor: Array, error: Array, weights: Array) -> Bool[Array, ""]:
    """Whether outliers, such as fill values, are so large that they took the fit with them.

    `signal` is the caller's, and `error` is in units of `divisor`.
    """
    trusted = weights > jnp.max(weights) / 2
    top = jnp.max(jnp.where(trusted, jnp.abs(signal), 0))
    missed = jnp.max(jnp.where(trusted, jnp.abs(error), 0)) * divisor > top / 10
    return (top > 0) & (top < 1e-6 * divisor) & (missed | (top < 1e-30 * divisor))


def trusts_overflow(given: Row, weights: Array) -> Bool[Array, ""]:
    """Whether the fit rests on the largest float, which stands for any larger value too."""
    top = jnp.finfo(weights.dtype).max * (1 - rounding(weights))
    saturated = jnp.abs(given.signal) >= (top if given.roots is None else top * given.roots)
    return jnp.any(saturated & (weights > jnp.max(weights) / 100))


def entry_peaks(dictionary: Any, masks: Array | None) -> Float[Array, " m"] | None:
    """The largest size at each entry of a matrix, if masks may hide that."""
    if masks is None or isinstance(dictionary, LinearMap):
        return None
    return jnp.max(jnp.where(jnp.isfinite(dictionary), jnp.abs(dictionary), 0), axis=1)


def is_dwarfed(row: Row, peaks: Float[Array, " m"]) -> Bool[Array, ""]:
    """Whether the dictionary's `peaks` under this row's mask leave nothing of its other entries."""
    seen = jnp.max(row.observed(peaks))
    return (seen > 0) & (seen < jnp.max(peaks) / _WIDEST_RANGE[peaks.dtype.itemsize])
