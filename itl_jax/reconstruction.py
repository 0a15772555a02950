"""The signal that a sparse code stands for."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from itl_jax.batching.blocks import map_rows
from itl_jax.batching.loops import scan
from itl_jax.core.arithmetic import nan_unless, pick
from itl_jax.core.linear_map import LinearMap
from itl_jax.host.call import check_solution
from itl_jax.host.conversion import as_numbers
from itl_jax.host.programs import compiled_by_rows
from itl_jax.operators.operator import DictionaryLike, as_dictionary, in_common_dtype
from itl_jax.solution import Solution, Status

# A transform holds about this many arrays of its size.
_COPIES = 4


def reconstruct(dictionary: DictionaryLike, solution: Solution) -> Inexact[Array, "*batch m"]:
    """The fit `solution.coef @ dictionary.T`, in masked entries too, without the dense code.

    The dictionary may have other entries than the one that was solved with, such as the same atoms
    on a finer grid. An invalid signal's fit is NaN.

    Args:
        dictionary: `(m, N)`, atoms in columns. It may be an operator.
        solution: what a solver returned.

    Returns:
        `(..., m)`, the fit of each signal.

    Examples:
        >>> from itl_jax import omp
        >>> dictionary = [[1], [2], [3]]
        >>> solution = omp(dictionary, [2, 4, 0], 1, mask=[True, True, False])
        >>> print(reconstruct(dictionary, solution).round())
        [2. 4. 6.]
    """
    check_solution(solution)
    dictionary = as_dictionary(dictionary)
    if len(dictionary.shape) != 2 or dictionary.shape[1] != solution.n_atoms:
        raise ValueError(
            f"`dictionary` must have the solution's {solution.n_atoms} atoms in columns, but its "
            f"shape is {dictionary.shape}. Pass the one that the solver got."
        )
    dictionary, values = in_common_dtype(dictionary, as_numbers("solution", solution.values))
    return _fits(solution.status.ndim, dictionary, (solution.status, solution.support, values))


@compiled_by_rows()
def _fits(dictionary: Any, code: tuple[Array, Array, Array]) -> Array:
    status, support, values = code
    add_up = _by_products if isinstance(dictionary, LinearMap) else _slot_by_slot
    # An invalid row's NaN must not reach the derivative in the dictionary.
    valid = status[:, None] != Status.INVALID_INPUT
    return nan_unless(valid, add_up(dictionary, support, jnp.where(valid, values, 0)))


def _by_products(linear_map: LinearMap, support: Array, values: Array) -> Array:
    size = _COPIES * sum(linear_map.shape) * linear_map.dtype.itemsize
    return map_rows(lambda code: linear_map.apply_sparse(*code), (support, values), size)


def _slot_by_slot(dictionary: Array, support: Array, values: Array) -> Array:
    """So a batch never holds all of its atoms at once."""

    @jax.checkpoint
    def term(index: Array, value: Array) -> Array:
        return value[:, None] * jnp.where(index[:, None] >= 0, pick(dictionary.T, index), 0)

    zeros = jnp.zeros((len(support), len(dictionary)), dictionary.dtype)
    return scan(lambda fit, slot: fit + term(*slot), zeros, (support.T, values.T), values)
