"""Narrowing the atoms' cone to that of the signals.

With positive codes, any wider cone fits as well, so least squares never undoes a step too far. But
an atom can move towards another for free, as far as every code that uses it has that share of both.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int32

# Noise puts some signals outside the true cone, so this share of an atom's energy may end there.
_OUTSIDE = 0.01
_BINS = 256


def narrowed(
    atoms: Float[Array, "atoms m"], support: Int32[Array, "n k"], values: Float[Array, "n k"]
) -> Float[Array, "atoms m"]:
    """Each atom, mixed with the one that is most often beside it in these positive codes."""
    n_atoms, energies = len(atoms), values**2

    def add(total: Array, slot: tuple[Array, Array]) -> tuple[Array, None]:
        beside = (slot[1][:, None] > 0) & (slot[0][:, None] != support)
        return total.at[support, slot[0][:, None]].add(jnp.where(beside, energies, 0)), None

    together = jnp.zeros((n_atoms, n_atoms), values.dtype)
    partners = jnp.argmax(jax.lax.scan(add, together, (support.T, values.T))[0], axis=1)
    is_partner = partners.astype(jnp.int32)[support][..., None] == support[:, None]
    is_partner &= support[..., None] != support[:, None]
    theirs = jnp.sum(jnp.where(is_partner, values[:, None], 0), axis=2)
    shares = theirs / jnp.where(values > 0, values + theirs, 1)
    bins = jnp.minimum(_BINS * shares, _BINS - 1).astype(jnp.int32)
    below = jnp.zeros((n_atoms, _BINS), values.dtype).at[support, bins].add(energies).cumsum(axis=1)
    share = jnp.sum(below < _OUTSIDE * below[:, -1:], axis=1, dtype=values.dtype)[:, None] / _BINS
    return (1 - share) * atoms + share * atoms[partners]
