"""The rules for the kernel width, given the errors of a fit."""

import enum
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int32

from itl_jax.batching.primitives import switch
from itl_jax.core.arithmetic import as_shares, norm, rounding, safe_norm
from itl_jax.core.problem import Row
from itl_jax.core.quantile import smooth_quantile
from itl_jax.solvers.robust.trust import (
    Shape,
    is_picture,
    patch_side,
    relative_slope,
    root_trust,
    square_ratio,
)

# A wide kernel halves the weight of an error that costs as much as an atom gains. It is no
# narrower than this many median errors, or a signal that is mostly 0 would be given up.
_ATOMS_WORTH, _WIDE = 2.0, 4.0
# A narrow kernel spans this many times a low quantile of the errors. That quantile rests on this
# many entries for each atom, within bounds.
_NARROW, _ENTRIES_PER_ATOM, _LEAST_SHARE, _MOST_SHARE = 3.0, 25, 0.15, 0.45
# A picture is trusted by regions, and a small one can be too plain to tell the atoms apart.
_LEAST_OF_PICTURE = 0.25
# The efficient width is sought among these multiples of the median error. The slope that favours
# one is first lowered by this many of its standard errors.
_MULTIPLES, _CAUTION = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0), 2.0
# After an exact fit, the width is this many rounding errors, so that those have no effect.
_EXACT = 8.0


class Candidate(NamedTuple):
    """A fit, as the width rules and the judge see it.

    Attributes:
        leverage: of each entry, so `error / (1 - leverage)` is its leave-one-out error.
        energy: of the selected atoms at each entry.
        last_gain: the root of the fall in squared error that the last atom brought.
        width: of the kernel that turns its errors into weights.
        rounding: the error of one entry that rounding the fit explains.
        values: of the support, for a pursuit that starts from them.
    """

    support: Int32[Array, " sparsity"]
    error: Float[Array, " m"]
    leverage: Float[Array, " m"]
    energy: Float[Array, " m"]
    last_gain: Float[Array, ""]
    width: Float[Array, ""]
    rounding: Float[Array, ""]
    values: Any = None


class Width(enum.IntEnum):
    """A rule for the width. All but the last are a function of one quantile of the errors."""

    NARROW = 0
    WIDE = 1
    EFFICIENT = 2
    HELD = 3


def width_by(rule: Array, shape: Shape, row: Row, fit: Candidate, start: Candidate) -> Array:
    """The width that a traced `rule` gives the errors of `fit`, which began as `start`."""

    def from_quantile(fit: Candidate) -> Array:
        counts = jnp.where(rule == Width.WIDE, nonzero(row), _relevance(row, fit))
        level = jnp.where(rule == Width.NARROW, _narrow_share(shape, row, fit), 0.5)
        scale = smooth_quantile(
            jnp.abs(fit.error) / (1 - fit.leverage) + fit.rounding, as_shares(counts), level
        )
        plain = jnp.where(rule == Width.NARROW, _NARROW * scale, _wide_width(shape, fit, scale))
        branches: list[Any] = [lambda _: plain, partial(_efficient_width, shape, row, fit)]
        return switch(jnp.int32(rule == Width.EFFICIENT), branches, scale)

    rules: list[Any] = [from_quantile, partial(_held_width, shape, row, start)]
    return switch(jnp.int32(rule == Width.HELD), rules, fit)


def _wide_width(shape: Shape, fit: Candidate, median: Array) -> Float[Array, ""]:
    """Rejects only the entries that cost more than an atom gains. It never widens the kernel.

    In a picture an outlier is no lone pixel, but at least a stroke as long as a patch.
    """
    break_even = (_ATOMS_WORTH / patch_side(shape)) ** 0.5 * fit.last_gain
    return jnp.minimum(jnp.maximum(break_even, _WIDE * median), fit.width)


def _narrow_share(shape: Shape, row: Row, fit: Candidate) -> Float[Array, ""]:
    """A narrow kernel trusts the entries that fit best, but enough to tell the atoms apart."""
    share = _ENTRIES_PER_ATOM * atoms_per_entry(row, fit)
    return jnp.clip(share, _LEAST_OF_PICTURE if is_picture(shape) else _LEAST_SHARE, _MOST_SHARE)


def _efficient_width(shape: Shape, row: Row, fit: Candidate, median: Array) -> Float[Array, ""]:
    """The width with the least estimated variance of the fit, Σψ² / (Σψ′)²."""
    ratios, multiples = square_ratio(fit.error, median), jnp.asarray(_MULTIPLES, median.dtype)
    caution = _CAUTION * patch_side(shape)

    def precision(multiple: Array) -> Array:
        square = ratios / multiple**2
        weights = root_trust(shape, row, fit.error, median * multiple) ** 2
        # Any fit matches an empty background, so that does not speak for a narrow kernel.
        slopes = nonzero(row) * weights * relative_slope(square)
        influences = weights * jnp.sqrt(ratios)
        return (jnp.sum(slopes) - caution * norm(slopes)) / (norm(influences) + rounding(ratios))

    return median * multiples[jnp.argmax(jax.vmap(precision)(multiples))]


def _held_width(shape: Shape, row: Row, start: Candidate, fit: Candidate) -> Float[Array, ""]:
    """The width of `start`, kept in step with the errors of the entries that it trusts."""
    roots = root_trust(shape, row, start.error, start.width)
    now, before = (safe_norm(roots * (jnp.abs(one.error) + fit.rounding)) for one in (fit, start))
    return start.width * jnp.where(before > 0, now / before, 1)


def last_width(shape: Shape, row: Row, fit: Candidate) -> Float[Array, ""]:
    """The width of `fit`, unless the entries that it trusts have only rounding errors."""
    roots, least = root_trust(shape, row, fit.error, fit.width), _EXACT * fit.rounding
    exact = safe_norm(roots * fit.error) <= fit.rounding * norm(roots)
    return jnp.where(exact, least, jnp.maximum(fit.width, least))


def rounding_level(row: Row, fitted: Array) -> Float[Array, ""]:
    """`Candidate.rounding` for these `fitted` entries. It is positive."""
    size = safe_norm(fitted) / row.n_observed() ** 0.5
    return jnp.maximum(8 * rounding(size) * size, jnp.finfo(size.dtype).tiny / rounding(size))


def nonzero(row: Row) -> Float[Array, " m"]:
    """1 at the entries that are observed and not 0."""
    return jnp.sign(jnp.abs(row.signal))


def _relevance(row: Row, fit: Candidate) -> Array:
    """An entry says little about the noise where the atoms vanish. Without atoms, all count."""
    return fit.energy + nonzero(row) * 1e-2 / row.n_observed()


def atoms_per_entry(row: Row, fit: Candidate) -> Float[Array, ""]:
    """L/m, over the observed entries."""
    return jnp.asarray(row.most_atoms(len(fit.support)), fit.width.dtype) / row.n_observed()
