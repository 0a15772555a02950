"""Building the Gram matrix for a batch that repays it."""

import jax.numpy as jnp
from jaxtyping import Array

from itl_jax.core.arithmetic import matmul
from itl_jax.core.atoms import Atoms, Rows
from itl_jax.core.problem import Options, Row

_MOST_BYTES = 1 << 30
# Below this many multiplications, the time saved is less than that of compiling a second loop.
_LEAST_WORK = 1e8
# A product with a vector costs about this many times as much for each number as one with a block.
_VECTOR_COST = 5


def add_gram(atoms: Atoms, rows: Row, sparsity: int, paths: int = 1) -> Atoms:
    """Adds the Gram matrix where it pays and fits, for a search along about `paths` paths.

    Under a mask each row would need its own. It serves only real codes without a constraint.
    """
    n_atoms, m, n = atoms.n_atoms, rows.signal.shape[-1], len(rows.signal)
    plain = n * paths * sparsity * m * (n_atoms + 4 * _VECTOR_COST * sparsity)
    by_gram = n_atoms * (m * (n_atoms + n) + n * paths * _VECTOR_COST * sparsity**2)
    fits = n_atoms**2 * rows.signal.dtype.itemsize <= _MOST_BYTES
    usual = rows.mask is None and rows.options == Options() and jnp.isrealobj(rows.signal)
    if usual and isinstance(atoms.stored, Rows) and fits and plain > max(by_gram, _LEAST_WORK):
        return atoms._replace(gram=_symmetric_product(atoms.stored.rows))
    return atoms


def _symmetric_product(unit: Array) -> Array:
    """`unit @ unit.T`, computing only one of each pair of mirrored blocks."""
    edges = [len(unit) * i // 3 for i in range(4)]
    parts = [unit[a:b] for a, b in zip(edges, edges[1:], strict=False)]
    upper = {(i, j): matmul(parts[i], parts[j].T) for i in range(3) for j in range(i, 3)}
    blocks = [[upper[i, j] if i <= j else upper[j, i].T for j in range(3)] for i in range(3)]
    return jnp.block(blocks)
