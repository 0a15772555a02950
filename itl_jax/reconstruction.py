"""The signal that a sparse code stands for."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Inexact

from itl_jax._arithmetic import nan_unless, pick
from itl_jax._conversion import as_numbers, in_one_dtype
from itl_jax._sharding import row_by_row, with_automatic_axes
from itl_jax.engine.inputs import check_solution
from itl_jax.pursuit.control import scan
from itl_jax.solution import Solution, Status


def reconstruct(
    dictionary: Inexact[ArrayLike, "m atoms"], solution: Solution
) -> Inexact[Array, "*batch m"]:
    """The fit `solution.coef @ dictionary.T`, in masked entries too, without the dense code.

    The dictionary may have other entries than the one that was solved with, such as the same atoms
    on a finer grid. An invalid signal's fit is NaN.

    Examples:
        >>> from itl_jax import omp
        >>> dictionary = [[1], [2], [3]]
        >>> solution = omp(dictionary, [2, 4, 0], 1, mask=[True, True, False])
        >>> print(reconstruct(dictionary, solution).round())
        [2. 4. 6.]
    """
    check_solution(solution)
    dictionary = as_numbers("dictionary", dictionary)
    if dictionary.ndim != 2 or dictionary.shape[1] != solution.n_atoms:
        raise ValueError(
            f"`dictionary` must have the solution's {solution.n_atoms} atoms in columns, but its "
            f"shape is {dictionary.shape}. Pass the one that the solver got."
        )
    dictionary, values = in_one_dtype(dictionary, as_numbers("solution", solution.values))
    return _reconstruct(dictionary, (solution.status, solution.support, values))


@jax.jit
def _reconstruct(dictionary: Array, code: tuple[Array, Array, Array]) -> Array:
    return row_by_row(partial(with_automatic_axes, _fits), dictionary, code, code[0].ndim)


def _fits(dictionary: Array, code: tuple[Array, Array, Array]) -> Array:
    (status, support, values), atoms = code, dictionary.T

    # Slot by slot, so that a batch never holds all of its atoms at once.
    @jax.checkpoint
    def term(index: Array, value: Array) -> Array:
        return value[:, None] * jnp.where(index[:, None] >= 0, pick(atoms, index), 0)

    zeros = jnp.zeros((len(status), len(dictionary)), dictionary.dtype)
    fits = scan(lambda fit, slot: fit + term(*slot), zeros, (support.T, values.T), values)
    return nan_unless(status[:, None] != Status.INVALID_INPUT, fits)
