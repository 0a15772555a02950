"""Finding atoms that are multiples of each other, by products with the dictionary alone."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from itl_jax._arithmetic import indices, rounding, safe_norm
from itl_jax.pursuit.dictionary import Atoms, sweep
from itl_jax.pursuit.row import Row
from itl_jax.pursuit.selection import unit_factors

# With so many random signals, no two of a million different atoms agree by chance.
_PROBES = 5
_SLACK = 16


def distinct_factors(atoms: Atoms, row: Row) -> Float[Array, " atoms"]:
    """`unit_factors`, but 0 for the copies of an earlier atom, as `row` sees them.

    Copies correlate alike with any signal, so sorting by those correlations brings them together.
    """
    factors, n_atoms = unit_factors(atoms, row), atoms.n_atoms
    key = jax.random.key(0, impl="threefry2x32")
    probes = jax.random.normal(key, (_PROBES, len(row.signal)), factors.dtype)
    probes = row.observed(probes.astype(row.signal.dtype))
    marks = jax.lax.map(lambda probe: jnp.abs(sweep(atoms, probe)), probes).T
    marks /= jnp.maximum(safe_norm(marks), jnp.finfo(marks.dtype).tiny)[:, None]
    order = jnp.argsort(marks[:, 0]).astype(jnp.int32)
    differs = jnp.abs(jnp.diff(marks[order], axis=0)).max(axis=1) > _SLACK * rounding(marks)
    groups = jnp.cumsum(jnp.append(False, differs), dtype=jnp.int32)
    firsts = jax.ops.segment_min(order, groups, n_atoms)[groups]
    return jnp.where(jnp.zeros_like(order).at[order].set(firsts) == indices(n_atoms), factors, 0)
