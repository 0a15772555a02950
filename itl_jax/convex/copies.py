"""Finding atoms that are multiples of each other, by products with the dictionary alone."""

import jax
import jax.numpy as jnp

from itl_jax.core.arithmetic import indices, rounding, safe_norm
from itl_jax.core.atoms import Atoms
from itl_jax.core.problem import Row

# With so many random signals, no two of a million different atoms agree by chance.
_PROBES = 5
_SLACK = 16


def without_copies(atoms: Atoms, row: Row) -> Atoms:
    """These atoms, with zeros for the copies of an earlier one.

    Copies correlate alike with any signal, so sorting by those correlations brings them together.
    """
    key, n_atoms = jax.random.key(0, impl="threefry2x32"), atoms.n_atoms
    probes = jax.random.normal(key, (_PROBES, len(row.signal)), atoms.lengths.dtype)
    marks = jax.lax.map(lambda x: jnp.abs(atoms.sweep(x.astype(row.signal.dtype))), probes).T
    marks /= jnp.maximum(safe_norm(marks), jnp.finfo(marks.dtype).tiny)[:, None]
    order = jnp.argsort(marks[:, 0]).astype(jnp.int32)
    differs = jnp.abs(jnp.diff(marks[order], axis=0)).max(axis=1) > _SLACK * rounding(marks)
    groups = jnp.cumsum(jnp.append(False, differs), dtype=jnp.int32)
    firsts = jax.ops.segment_min(order, groups, n_atoms)[groups]
    is_first = jnp.zeros_like(order).at[order].set(firsts) == indices(n_atoms)
    return atoms.times(is_first.astype(marks.dtype))
