"""The coefficients along the way to a solution."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Inexact

from itl_jax.batching.blocks import map_rows
from itl_jax.core.arithmetic import constant_scale, matmul, nan_unless, safe_norm, safe_sqrt
from itl_jax.core.atoms import unit_atoms
from itl_jax.core.problem import Row
from itl_jax.core.units import unit_row
from itl_jax.host.call import check_solved
from itl_jax.host.programs import compiled_by_rows
from itl_jax.pursuit.span import span_of
from itl_jax.solution import Solution, Status


def coefficient_path(
    dictionary: Inexact[ArrayLike, "m atoms"],
    signal: Inexact[ArrayLike, "*batch m"],
    solution: Solution,
) -> Inexact[Array, "*batch sparsity+1 sparsity"]:
    """Row k fits the first k atoms of `solution.support` by least squares under its `weights`.

    Column j belongs to `support[j]`. Rows past the last atom repeat it, and an invalid signal's are
    NaN. The fits have no constraint, so after `positive=True` an early one may be negative.

    Args:
        dictionary: `(m, N)`, as given to the solver.
        signal: `(..., m)`, as given to the solver.
        solution: what the solver returned.

    Returns:
        `(..., L + 1, L)`, the values for each number of atoms.

    Examples:
        >>> from itl_jax import omp
        >>> dictionary, signal = [[1, 1], [0, 1]], [3, 2]
        >>> print(coefficient_path(dictionary, signal, omp(dictionary, signal, 2)).round(3))
        [[0.  0. ]
         [2.5 0. ]
         [2.  1. ]]
    """
    dictionary, signal = check_solved(dictionary, signal, solution, ["weights"], "the path")
    rows = (signal, solution.support, solution.weights, solution.status)
    return _paths(signal.ndim - 1, dictionary, rows)


@compiled_by_rows()
def _paths(dictionary: Array, rows: tuple[Array, ...]) -> Array:
    def one(item: tuple[Array, ...]) -> Array:
        signal, support, weights, status = item
        # Weighing comes before scaling, so that a rejected fill value cannot set the scale.
        roots = safe_sqrt(weights.astype(atoms.lengths.dtype))
        given = Row(roots * jnp.where(roots > 0, signal, 0), roots > 0, {})
        row, peak, valid = unit_row(given, finite)
        chosen = atoms.scaled(roots).gather(support)
        sizes = constant_scale(safe_norm(chosen))  # Little may be left of an atom under a mask.
        span = span_of(chosen / sizes[:, None], row.signal)
        steps = jnp.tri(len(support) + 1, len(support), -1, bool)
        path = matmul(jnp.where(steps, span.coordinates, 0), span.inverse_factor)
        factors = peak / (atoms.lengths[support] * sizes)
        return nan_unless(valid & (status != Status.INVALID_INPUT), path * factors[None])

    atoms, finite = unit_atoms(dictionary)
    return map_rows(one, rows, 3 * rows[1].shape[1] * dictionary[:, 0].nbytes)
