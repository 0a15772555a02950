"""The dictionary as the parts of a solver see it, and the ways to read it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int32

from itl_jax._arithmetic import matmul
from itl_jax.pursuit.row import Row


class Atoms(NamedTuple):
    """What a batch shares: unit atoms in rows, and their lengths in the caller's dictionary.

    `gram` holds their inner products, if the method asks for them and the batch repays them.
    `learnt` holds any arrays that the solver was given about this dictionary.
    """

    unit: Float[Array, "atoms m"]
    lengths: Float[Array, " atoms"]
    gram: Float[Array, "atoms atoms"] | None = None
    learnt: Any = None


def gather(atoms: Atoms, row: Row, support: Int32[Array, "*k"]) -> Float[Array, "*k m"]:
    """The observed part of the unit atoms in `support`, and zeros for its padding."""
    return jnp.where(support[..., None] >= 0, gather_loosely(atoms, row, support), 0)


def gather_loosely(atoms: Atoms, row: Row, support: Int32[Array, "*k"]) -> Float[Array, "*k m"]:
    """`gather` with any atom for the padding. It saves a copy where zeros will multiply that."""
    return row.observed(atoms.unit.at[support].get(mode="clip", wrap_negative_indices=False))


def sweep(atoms: Atoms, residual: Float[Array, " m"]) -> Float[Array, " atoms"]:
    """The inner products with all unit atoms: one matrix product for a whole block."""
    return matmul(residual, atoms.unit.T)


def square_norms(atoms: Atoms, weights: Float[Array, " m"]) -> Float[Array, " atoms"]:
    """aᵀWa for every unit atom."""
    return matmul(weights, jnp.square(atoms.unit).T)
