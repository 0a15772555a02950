"""The derivative rule of every solver: the support is constant, and the last fit is implicit.

On its support, the fit x solves F(x) = Aₛᵀ(γ·e) = 0. `lax.custom_root` turns that into derivatives
of any order and mode, for one small solve and no memory per iteration.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from itl_jax._arithmetic import matmul
from itl_jax.engine.units import LastFit, in_caller_units, unit_atoms, unit_row
from itl_jax.pursuit.atoms import Atoms, gather
from itl_jax.pursuit.batching import fill_blocks, merge_vmaps
from itl_jax.pursuit.method import Loss, Method
from itl_jax.pursuit.row import Row
from itl_jax.pursuit.small_solves import invert


def smooth_fields(method: Method, fits: LastFit, dictionary: Array, given: Row) -> dict[str, Array]:
    """The values, residual, weights and width of a finished batch, as functions of its inputs."""
    atoms, sound = unit_atoms(dictionary)
    rows, peaks, _ = jax.vmap(lambda row: unit_row(row, sound, method.largest_peak))(given)
    finished = (rows.with_params(fits.choices), fits.support, fits.values)
    inverses = merge_vmaps(partial(_inverse_jacobians, method.loss))(
        *lax.stop_gradient((atoms, finished))
    )
    smooth = jax.vmap(partial(_implicit_row, method.loss, atoms))(*finished, inverses)
    return jax.vmap(partial(in_caller_units, atoms))(fits, peaks, *smooth)


def _implicit_row(
    loss: Loss, atoms: Atoms, row: Row, support: Array, values: Array, inverse: Array
) -> tuple[Array, Array, Array, Array]:
    # Going through the atoms one by one keeps a batch from holding them all at once.
    def error_of(x: Array) -> Array:
        @jax.checkpoint
        def term(index: Array, value: Array) -> Array:
            return value * gather(atoms, row, index)

        return lax.scan(lambda e, slot: (e - term(*slot), None), row.signal, (support, x))[0]

    def stationarity(x: Array) -> Array:
        error = error_of(x)
        pull = loss.weigh(row, error) * error
        return lax.map(jax.checkpoint(lambda i: matmul(gather(atoms, row, i), pull)), support)

    values = lax.custom_root(
        stationarity,
        values,
        solve=lambda _, found: found,
        tangent_solve=partial(
            lax.custom_linear_solve,
            solve=lambda _, y: matmul(inverse, y),
            transpose_solve=lambda _, y: matmul(y, inverse),
        ),
    )
    error = error_of(values)
    return values, error, *loss.report(row, error)


def _inverse_jacobians(loss: Loss, atoms: Atoms, fits: tuple[Row, Array, Array]) -> Array:
    """(∂F/∂x)⁻¹ for each row. It is not symmetric where the width follows the error."""

    def one(fit: tuple[Row, Array, Array]) -> Array:
        row, support, values = fit
        chosen = gather(atoms, row, support)
        error = row.signal - matmul(values, chosen)
        _, pull_change = jax.linearize(lambda e: loss.weigh(row, e) * e, error)
        jacobian = -matmul(chosen, jax.vmap(pull_change)(chosen).T)
        return invert(jacobian + jnp.diag((support < 0).astype(jacobian.dtype)))

    sparsity = fits[1].shape[1]
    return fill_blocks(one, fits, 2 * sparsity * atoms.unit[0].nbytes)
