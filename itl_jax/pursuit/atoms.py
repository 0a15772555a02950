"""The dictionary as the parts of a solver see it, and the ways to read it."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from itl_jax._arithmetic import matmul, squares
from itl_jax.pursuit.row import Row
from itl_jax.pursuit.short_sums import get_slot, less_terms


class Raw(NamedTuple):
    """The caller's own dictionary. It is `tame` if finite, with atoms of moderate lengths."""

    columns: Float[Array, "m atoms"]
    tame: Bool[Array, ""]


class Atoms(NamedTuple):
    """What a batch shares: unit atoms in rows, and their lengths in the caller's dictionary.

    `gram` holds their inner products, if the method asks for them and the batch repays them.
    `learned` holds any arrays that the solver was given about this dictionary.
    With `raw`, sweeps and gathers leave `unit` alone, so that XLA need not compute it.
    """

    unit: Float[Array, "atoms m"]
    lengths: Float[Array, " atoms"]
    gram: Float[Array, "atoms atoms"] | None = None
    learned: Any = None
    raw: Raw | None = None


def gather(atoms: Atoms, row: Row, support: Int32[Array, "*k"]) -> Float[Array, "*k m"]:
    """The observed part of the unit atoms in `support`, and zeros for its padding."""
    return jnp.where(support[..., None] >= 0, gather_loosely(atoms, row, support), 0)


def gather_loosely(atoms: Atoms, row: Row, support: Int32[Array, "*k"]) -> Float[Array, "*k m"]:
    """`gather` with any atom for the padding. It saves a copy where zeros will multiply that."""
    if atoms.raw is None:
        return row.observed(pick(atoms.unit, support))
    columns = jnp.moveaxis(pick(atoms.raw.columns, (slice(None), support)), 0, -1)
    return row.observed(_finite(columns) / pick(atoms.lengths, support)[..., None])


def error_of(atoms: Atoms, row: Row, support: Array, values: Array) -> Float[Array, " m"]:
    """The observed part of the signal less the fit."""
    if atoms.raw is not None:
        return row.signal - matmul(values, gather_loosely(atoms, row, support))

    def atom_at(slot: Array) -> Array:
        return pick(atoms.unit, get_slot(support, slot))

    return row.observed(less_terms(row.signal, values, atom_at, len(support)))


def sweep(atoms: Atoms, residual: Float[Array, " m"]) -> Float[Array, " atoms"]:
    """The inner products with all unit atoms: one matrix product for a whole block."""
    if atoms.raw is None:
        return matmul(residual.conj(), atoms.unit.T).conj()
    columns, tame = atoms.raw

    def scale_afterwards() -> Array:
        # XLA gives one product with a vector one core, but shares out a batch of them.
        parts = math.gcd(len(residual), 8)
        strips = columns.reshape(parts, -1, columns.shape[1])
        return jax.vmap(matmul)(residual.reshape(parts, -1), strips).sum(axis=0) / atoms.lengths

    def scale_first() -> Array:
        return matmul(residual, _finite(columns) / atoms.lengths[None])

    return lax.cond(tame, scale_afterwards, scale_first)


def square_norms(atoms: Atoms, weights: Float[Array, " m"]) -> Float[Array, " atoms"]:
    """aᵀWa for every unit atom."""
    return matmul(weights, squares(atoms.unit).T)


def pick(array: Array, index: Any) -> Array:
    """`array[index]`, where the padding of a support gives the first entry."""
    return array.at[index].get(mode="clip", wrap_negative_indices=False)


def _finite(columns: Array) -> Array:
    return jnp.where(jnp.isfinite(columns), columns, 0)
