"""Telling which atoms are alike, from their correlations with a few random signals."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32

from itl_jax.core.arithmetic import indices, matmul, pick, rounding, safe_norm
from itl_jax.core.atoms import Atoms
from itl_jax.core.problem import Row

# With so many probes, no two of a million different atoms agree by chance.
_PROBES_FOR_COPIES, _SLACK = 5, 16
# These give a cosine to about 0.18, so unrelated atoms seldom reach the limit.
_PROBES, _ALIKE = 32, 0.55


def sketch(
    atoms: Atoms, row: Row, count: int = _PROBES
) -> tuple[Float[Array, "atoms count"], Array]:
    """Unit rows whose inner products are about the atoms' cosines, and their former lengths."""
    key, signal = jax.random.key(0, impl="threefry2x32"), row.signal

    def correlate(number: Array) -> Array:
        probe = jax.random.normal(jax.random.fold_in(key, number), signal.shape, signal.real.dtype)
        return atoms.sweep(probe.astype(signal.dtype))

    marks = lax.map(correlate, indices(count)).T
    sizes = jnp.maximum(safe_norm(marks), jnp.finfo(marks.dtype).tiny)
    return marks / sizes[:, None], sizes


def is_distinct(marks: Array, ranked: Int32[Array, " k"]) -> Array:
    """Which of the `ranked` atoms are like none before them."""
    chosen = pick(marks, ranked)
    return ~jnp.tril(jnp.abs(matmul(chosen, chosen.conj().T)) > _ALIKE, -1).any(axis=1)


def without_copies(atoms: Atoms, row: Row) -> Atoms:
    """These atoms, with zeros for the copies of an earlier one. Sorting brings copies together."""
    marks, sizes = sketch(atoms, row, _PROBES_FOR_COPIES)
    marks, n_atoms = jnp.abs(marks), atoms.n_atoms
    order = jnp.argsort(marks[:, 0]).astype(jnp.int32)
    differs = jnp.abs(jnp.diff(marks[order], axis=0)).max(axis=1) > _SLACK * rounding(marks)
    groups = jnp.cumsum(jnp.append(False, differs), dtype=jnp.int32)
    # An atom that a mask all but hides could not be brought to norm 1.
    whole = sizes[order] > jax.ops.segment_max(sizes[order], groups, n_atoms)[groups] / 2
    firsts = jax.ops.segment_min(jnp.where(whole, order, n_atoms), groups, n_atoms)[groups]
    is_first = jnp.zeros_like(order).at[order].set(firsts) == indices(n_atoms)
    return atoms.times(is_first.astype(marks.dtype))
