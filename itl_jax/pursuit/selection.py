"""Selection rules. Each scores every atom against a residual, and 0 means of no use."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from itl_jax._arrays import matmul
from itl_jax.pursuit.problem import Atoms, Row, norm, rounding

Score = Callable[[Float[Array, " m"]], Float[Array, " atoms"]]
Selection = Callable[[Atoms, Row], Score]


def normalized_correlation(atoms: Atoms, row: Row) -> Score:
    """|aᵀr| / ‖a‖, which ranks atoms as ITL-Correlation does (equation 21)."""
    factors = 1.0 if row.mask is None else inverse_norms(atoms, row.mask.astype(row.signal.dtype))
    return lambda residual: _above_rounding(sweep(atoms, residual) * factors, residual)


def inner_product(atoms: Atoms, row: Row) -> Score:
    """|aᵀr| in the caller's dictionary (equation 2), which prefers long atoms."""
    return lambda residual: _above_rounding(sweep(atoms, residual), residual) * atoms.lengths


def sweep(atoms: Atoms, residual: Float[Array, " m"]) -> Float[Array, " atoms"]:
    """The inner products with all unit atoms: one matrix product for a whole block."""
    return matmul(residual, atoms.unit.T)


def inverse_norms(atoms: Atoms, weights: Float[Array, " m"]) -> Float[Array, " atoms"]:
    """1 / √(aᵀWa) for every unit atom, or 0 where the weights hide all of it."""
    squares = matmul(weights, jnp.square(atoms.unit).T)
    return jnp.where(squares > 0, lax.rsqrt(squares), 0)


def best_index(scores: Float[Array, " atoms"]) -> tuple[Array, Array]:
    """The place and the value of the first largest score."""
    best = jnp.max(scores)
    if len(scores) > 2**24:
        return jnp.argmax(scores).astype(jnp.int32), best
    # On a CPU, XLA vectorises the maximum of floats, but not `argmax`.
    countdown = jnp.arange(len(scores), 0, -1, dtype=scores.dtype)
    return len(scores) - jnp.max(jnp.where(scores == best, countdown, 0)).astype(jnp.int32), best


def _above_rounding(correlations: Array, residual: Array) -> Array:
    sizes = jnp.abs(correlations)
    return jnp.where(sizes > rounding(residual) / 2 * norm(residual), sizes, 0)
