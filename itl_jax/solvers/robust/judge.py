"""The choice between two fits, each of which trusts other entries.

Each fit's weights are a claim about which entries are good, so both fits are scored under both
claims, by the logarithm of the weighted error. What the atoms can explain is not an outlier, so the
claim that trusts more counts more. An atom that only one fit has must gain more than chance would.
"""

import jax.numpy as jnp
from jaxtyping import Array

from itl_jax.core.arithmetic import as_shares, count_of, matmul, safe_norm
from itl_jax.core.problem import Row
from itl_jax.solvers.robust.trust import Shape, is_picture, relative_trust
from itl_jax.solvers.robust.widths import Candidate, atoms_per_entry, nonzero

# The wider claim counts this many times as much, or in a picture by what its fit explains. It
# counts more for each atom per entry: the fewer entries an atom has, the better a narrow fit can
# follow those that it chose.
_WIDER_CLAIM, _PER_ATOM = 1.3, 8.0
# Errors below this share of the claimant's own, on entries that are not 0, are all alike. Without
# that, a fit of nothing would be perfect on a signal that is mostly 0.
# A claim that gives up all of those entries counts them alike.
_RESOLUTION, _LEAST = 0.5, 1e-30
# Two fits that differ only by rounding must not trade places.
_TIE = 1e-3


def advantage(shape: Shape, row: Row, n_atoms: Array, fit: Candidate, rival: Candidate) -> Array:
    """Positive if `fit` is the better one."""
    rounding = jnp.maximum(fit.rounding, rival.rounding)
    extra_atoms = (count_of(fit.support) - count_of(rival.support)).astype(rounding.dtype)

    def under_claim_of(claimant: Candidate) -> tuple[Array, Array, Array]:
        weights = relative_trust(shape, row, claimant.error, claimant.width)
        trusted = weights * nonzero(row)
        trusted = jnp.where(jnp.max(trusted) > _LEAST, trusted, nonzero(row))
        floor = rounding + _RESOLUTION * _mean_size(trusted, claimant.error)
        ours, theirs = (jnp.hypot(_mean_size(weights, one.error), floor) for one in (fit, rival))
        chance = extra_atoms * chance_gain(n_atoms, jnp.sum(weights))
        worth = _explained(row, weights, claimant) if is_picture(shape) else _WIDER_CLAIM
        rate = worth + _PER_ATOM * atoms_per_entry(row, fit)
        return jnp.log(theirs) - jnp.log(ours) - chance, jnp.sum(weights), rate

    own, n_own, own_rate = under_claim_of(fit)
    other, n_other, other_rate = under_claim_of(rival)
    lead = jnp.where(n_own > n_other, own_rate * own + other, own + other_rate * other) - _TIE
    if row.options.auto_tol:
        return lead
    # A fit without atoms calls the whole signal damage, but damage is only a part of what is there.
    has_atoms = [(count_of(one.support) > 0).astype(lead.dtype) for one in (fit, rival)]
    return jnp.where(has_atoms[0] == has_atoms[1], lead, has_atoms[0] - has_atoms[1])


def chance_gain(n_atoms: Array, n_entries: Array) -> Array:
    """How far the best of `n_atoms` lowers the logarithm of an error that is pure noise."""
    return jnp.log(n_atoms) / jnp.maximum(n_entries, 1)


def _explained(row: Row, weights: Array, fit: Candidate) -> Array:
    """How far `fit` lowers the logarithm of the error that a constant leaves.

    An occluder is smooth, so a fit can bend to its level. It cannot follow its detail.
    """
    level = matmul(as_shares(weights), row.signal)
    before, after = (_mean_size(weights, e) + fit.rounding for e in (row.signal - level, fit.error))
    return jnp.maximum(jnp.log(before) - jnp.log(after), 0)


def _mean_size(weights: Array, error: Array) -> Array:
    """The weighted root mean square."""
    return safe_norm(jnp.sqrt(as_shares(weights)) * error)
