"""OMP for large batches: the same loop, run on the correlations with the atoms.

With the Gram matrix at hand a step needs no sweep. But that squares the condition number, so each
answer is refined and checked against the true residual, and the plain loop redoes any in doubt.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from itl_jax.batching.blocks import in_cache, redo_where
from itl_jax.batching.primitives import unrolled
from itl_jax.core.arithmetic import count_of, matmul, norm, rounding
from itl_jax.core.atoms import Atoms
from itl_jax.core.method import Found, status_if
from itl_jax.core.problem import Row
from itl_jax.pursuit.span import exact_level
from itl_jax.solution import Status
from itl_jax.solvers.omp.recursion import gram_steps


def search_by_gram(
    atoms: Atoms, row: Row, sparsity: int, orthogonal: bool, plain: Callable[[Atoms, Row], Found]
) -> Found:
    """What `plain` finds, but faster. That is `ols` if `orthogonal`, and else `omp`."""
    size, tol, gram = norm(row.signal), row.params["tol"], atoms.gram
    assert gram is not None

    limit = jnp.int32(row.most_atoms(sparsity))
    enough = (1 - tol**2 + 8 * rounding(size)) * size**2
    support, inverse_factor, coordinates = in_cache(
        partial(gram_steps, sparsity, orthogonal),
        gram,
        (atoms.sweep(row.signal), size, enough, limit),
        2 * sparsity**2 * size.dtype.itemsize,
    )
    values = matmul(coordinates, inverse_factor)

    error = row.signal - atoms.fit(support, values)

    # Atom by atom, so that a block never holds all of its atoms at once.
    def along(_: None, index: Array) -> tuple[None, Array]:
        return None, jnp.sum(atoms.stored.column(index, error.dtype) * error)

    missed = lax.scan(along, None, support, unroll=unrolled())[1]
    correction = matmul(inverse_factor, missed)
    values = values + matmul(correction, inverse_factor)
    left = jnp.maximum(matmul(error, error) - matmul(correction, correction), 0)
    # Summing from the last step backwards suffers no cancellation.
    later = jnp.tri(sparsity, sparsity + 1, dtype=size.dtype)
    norms = jnp.sqrt(left + matmul((coordinates + correction) ** 2, later))

    count, met = count_of(support), norms <= jnp.maximum(tol * size, exact_level(size, values))
    stopped_right = jnp.sum(~met, dtype=count.dtype) == jnp.where(met[-1], count, count + 1)
    well_conditioned = jnp.max(jnp.abs(inverse_factor)) ** 2 * rounding(size) < 1e-2
    sure = stopped_right & (met[-1] | (count == limit)) & well_conditioned
    status = status_if(met[-1], Status.TOLERANCE_REACHED, Status.SPARSITY_REACHED)
    found = Found(support, values, norms, jnp.bool(True), status)
    return redo_where(~sure, plain, atoms._replace(gram=None), row, found)
