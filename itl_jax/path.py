"""The coefficients along the way to a solution."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Inexact

from itl_jax._arithmetic import (
    constant_scale,
    matmul,
    mixed_products,
    nan_unless,
    safe_norm,
    safe_sqrt,
)
from itl_jax._programs import BoundedJit
from itl_jax._sharding import row_by_row, with_automatic_axes
from itl_jax.engine.inputs import check_solved
from itl_jax.engine.units import unit_row
from itl_jax.pursuit.batching import block_rows, map_blocks
from itl_jax.pursuit.dictionary import gather, unit_atoms
from itl_jax.pursuit.least_squares import span_of
from itl_jax.pursuit.row import Row
from itl_jax.pursuit.weighted import with_weights
from itl_jax.solution import Solution, Status


def coefficient_path(
    dictionary: Inexact[ArrayLike, "m atoms"],
    signal: Inexact[ArrayLike, "*batch m"],
    solution: Solution,
) -> Inexact[Array, "*batch sparsity+1 sparsity"]:
    """Row k fits the first k atoms of `solution.support` by least squares under its `weights`.

    Column j belongs to `support[j]`. Rows past the last atom repeat it, and an invalid signal's are
    NaN. The fits have no constraint, so after `positive=True` an early one may be negative.

    Examples:
        >>> from itl_jax import omp
        >>> dictionary, signal = [[1, 1], [0, 1]], [3, 2]
        >>> print(coefficient_path(dictionary, signal, omp(dictionary, signal, 2)).round(3))
        [[0.  0. ]
         [2.5 0. ]
         [2.  1. ]]
    """
    dictionary, signal = check_solved(dictionary, signal, solution, ["weights"], "the path")
    return _path(dictionary, (signal, solution.support, solution.weights, solution.status))


@BoundedJit
def _path(dictionary: Array, rows: tuple[Array, ...]) -> Array:
    return row_by_row(partial(with_automatic_axes, _paths), dictionary, rows, rows[0].ndim - 1)


def _paths(dictionary: Array, rows: tuple[Array, ...]) -> Array:
    def one(item: tuple[Array, ...]) -> Array:
        signal, support, weights, status = item
        # Weighing comes before scaling, so that a rejected fill value cannot set the scale.
        roots = safe_sqrt(weights.astype(atoms.lengths.dtype))
        given = Row(jnp.where(roots > 0, signal, 0), roots > 0, {})
        row, peak, valid = unit_row(with_weights(given, roots), finite)
        chosen = gather(atoms, row, support)
        sizes = constant_scale(safe_norm(chosen))  # Little may be left of an atom under a mask.
        span = span_of(chosen / sizes[:, None], row.signal)
        steps = jnp.tri(len(support) + 1, len(support), -1, bool)
        path = matmul(jnp.where(steps, span.coordinates, 0), span.inverse_factor)
        factors = peak / (atoms.lengths[support] * sizes)
        return nan_unless(valid & (status != Status.INVALID_INPUT), path * factors[None])

    with mixed_products(dictionary):
        atoms, finite = unit_atoms(dictionary)
        most = block_rows(3 * rows[1].shape[1] * dictionary[:, 0].nbytes)
        return map_blocks(jax.vmap(one), rows, most)
