"""The choice between two fits, of which the wider trusts entries that the narrower gave up.

What the atoms can explain is not an outlier. So the wider fit wins if it explains enough of those
entries to pay for the accuracy that it loses. Both are measured as logarithms of squared errors.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Bool

from itl_jax._arithmetic import as_shares, matmul, squares
from itl_jax.pursuit.control import choose
from itl_jax.pursuit.row import Row
from itl_jax.solvers.robust.schedule import Kind
from itl_jax.solvers.robust.widths import Candidate

# The loss that is free, and the loss that one unit of explanation pays for.
_WIDE_OVER_NARROW = (0.45, 2.2)
_WIDE_OVER_MEDIUM = (0.7, 4.0)
_MEDIUM_OVER_NARROW = (0.85, 0.5)
# A wide fit loses this much more, the more its error gathers on the entries that its rival gave up.
_UNEVEN = 0.6
# It may lose so much more for each share of the signal that its rival leaves, up to a limit.
_LENIENCE = (5.0, 0.8)
# A rival that trusts fewer spare entries than this fits them by luck, and by so much more.
_SPARE, _LUCK = 10.0, 3.0
# To a medium fit, errors below this share of the fit's variance are no loss.
_NEGLIGIBLE = 3e-3
# Explaining 97% beyond what chance would settles the matter.
_CONCLUSIVE = 3.5
# Atoms that spread over less than these shares of the entries are narrow, and very narrow.
_LOCAL, _VERY_LOCAL = 0.15, 0.06
# In the units of the search: below this, squared errors are all alike.
_TINY = 1e-10


def better(row: Row, sparsity: int, proof: Array, one: Candidate, other: Candidate) -> Candidate:
    """The fit to go on with. `proof` is what `conclusive` gives for this problem."""
    swap = (other.kind <= Kind.WIDE) | (one.kind == Kind.NARROW)
    wider, narrower = choose(swap, (other, one), (one, other))
    wins = jnp.where(
        wider.kind <= Kind.WIDE,
        _wide_wins(row, sparsity, proof, wider, narrower),
        _medium_wins(row, wider, narrower),
    )
    return choose(wins, wider, narrower)


def conclusive(row: Row, n_atoms: int, sparsity: int) -> Array:
    """An explanation far beyond what the best `sparsity` of `n_atoms` atoms make of noise."""
    chance = sparsity * (1 + 2 * math.log(n_atoms / sparsity)) / row.n_observed()
    return jnp.asarray(_CONCLUSIVE + 2 * chance, row.signal.real.dtype)


def _wide_wins(
    row: Row, sparsity: int, proof: Array, wide: Candidate, rival: Candidate
) -> Bool[Array, ""]:
    noise = _mean_square(rival.error, rival)
    loss = jnp.log(_mean_square(wide.error, wide) / noise)
    loss += _UNEVEN * jnp.log(_mean_square(wide.error, wide) / _mean_square(wide.error, rival))
    explained = _explained(wide, rival)
    free, rate = choose(rival.kind == Kind.NARROW, _WIDE_OVER_NARROW, _WIDE_OVER_MEDIUM)
    # A rival that leaves much of what it trusts unexplained is probably following the noise.
    unexplained = noise / _mean_square(row.signal, rival)
    allowance = free + jnp.minimum(_LENIENCE[0] * unexplained, _LENIENCE[1])
    spare = jnp.maximum(jnp.sum(rival.trust), row.n_observed() / 2) - sparsity
    allowance += _LUCK * (_SPARE / jnp.clip(spare, _SPARE / 4, _SPARE) - 1)
    # Between peaks or words there is nothing to fit, so a small error there is no merit.
    local = ((wide.coverage < _LOCAL) & (unexplained > 0.5)) | (
        (wide.coverage < _VERY_LOCAL) & (explained > 0.7)
    )
    return (loss < allowance + rate * explained) | (explained > proof) | local


def _medium_wins(row: Row, medium: Candidate, narrow: Candidate) -> Bool[Array, ""]:
    """The loss is taken on the narrow fit's entries, whose errors are small even for pure noise."""
    fit = row.signal - narrow.error
    variance = (
        jnp.sum(squares(row.observed(fit - jnp.sum(fit) / row.n_observed()))) / row.n_observed()
    )
    noise = _mean_square(narrow.error, narrow) + _NEGLIGIBLE * variance
    free, rate = _MEDIUM_OVER_NARROW
    loss = jnp.log(_mean_square(medium.error, narrow) / noise)
    return loss < free + rate * _explained(medium, narrow)


def _explained(wider: Candidate, narrower: Candidate) -> Array:
    return jnp.log(_mean_square(narrower.error, wider) / _mean_square(wider.error, wider))


def _mean_square(values: Array, fit: Candidate) -> Array:
    """Over the entries that `fit` trusts."""
    return matmul(as_shares(fit.trust), squares(values)) + _TINY
