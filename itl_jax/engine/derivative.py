"""The derivative rule of every solver: the support is constant, and the last fit is implicit.

On its support, the fit x solves F(x) = Aₛᴴ(γ·e) = 0. `lax.custom_root` turns that into derivatives
of any order and mode, for one small solve and no memory per iteration. γ depends on |e|, so a
complex F is only real-linear, and the root is taken in real and imaginary parts.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from itl_jax._arithmetic import matmul, mixed_products, project
from itl_jax._sharding import with_automatic_axes
from itl_jax.engine.units import LastFit, in_caller_units, unit_row
from itl_jax.pursuit.batching import block_rows, map_blocks, merge_vmaps
from itl_jax.pursuit.dictionary import Atoms, gather, scale_entries, unit_atoms
from itl_jax.pursuit.least_squares import span_of
from itl_jax.pursuit.method import Loss, Method
from itl_jax.pursuit.row import Row
from itl_jax.pursuit.small_solves import invert

# The arrays of a signal's size that are alive at once in the derivative of one row, roughly.
_ARRAYS = 8


def field_changes(
    method: Method, fits: LastFit, primals: tuple[Array, Row], tangents: tuple[Any, Row]
) -> dict[str, Array]:
    """How the values, residual, weights and width change with the dictionary and the rows.

    A tangent of `None` stands for zeros, which then cost nothing.
    """
    structure: Any
    inputs, structure = jax.tree.flatten(primals)
    changes = {i: t for i, t in enumerate(structure.flatten_up_to(tangents)) if t is not None}

    def fields(moving: dict[int, Array]) -> dict[str, Array]:
        dictionary, given = structure.unflatten(moving.get(i, x) for i, x in enumerate(inputs))
        block = partial(_smooth_fields, method, *unit_atoms(dictionary))
        most = block_rows(_ARRAYS * dictionary[:, 0].nbytes)
        return map_blocks(lambda rows: block(*rows), (given, fits), most)

    # The loop over blocks goes inside `jvp`: JAX 0.7 cannot transpose one written on tangents.
    return jax.jvp(fields, ({i: inputs[i] for i in changes},), (changes,))[1]


def _smooth_fields(
    method: Method, atoms: Atoms, finite: Array, given: Row, fits: LastFit
) -> dict[str, Array]:
    rows, peaks, _ = jax.vmap(lambda row: unit_row(row, finite, method.largest_peak))(given)
    finished = (rows.with_params(fits.choices), fits.support, fits.values)
    inverses = merge_vmaps(partial(_inverse_jacobians, method.loss))(
        *lax.stop_gradient((atoms, finished))
    )

    def one(atoms: Atoms, row: Row, inverse: Any, fit: LastFit, peak: Array) -> Any:
        smooth = _implicit_row(method.loss, atoms, row, fit.support, fit.values, inverse)
        return in_caller_units(atoms, fit, peak, *smooth)

    batch = jax.vmap(one, (None, 0, 0, 0, 0))
    return with_automatic_axes(batch, atoms, finished[0], inverses, fits, peaks)


def _implicit_row(
    loss: Loss, atoms: Atoms, row: Row, support: Array, values: Array, inverse: tuple[Array, Array]
) -> tuple[Array, Array, Array, Array]:
    (factor, core), atoms = inverse, scale_entries(atoms, row.scales)

    # Going through the atoms one by one keeps a batch from holding them all at once.
    def error_of(x: Array) -> Array:
        @jax.checkpoint
        def term(index: Array, value: Array) -> Array:
            return value * gather(atoms, row, index)

        return lax.scan(lambda e, slot: (e - term(*slot), None), row.signal, (support, x))[0]

    def from_parts(parts: Array) -> Array:
        return lax.complex(*jnp.split(parts, 2)) if jnp.iscomplexobj(values) else parts

    def stationarity(parts: Array) -> Array:
        error = error_of(from_parts(parts))
        influence = loss.weigh(row, error) * error
        along = jax.checkpoint(lambda index: project(gather(atoms, row, index), influence))
        return _parts(lax.map(along, support))

    parts = lax.custom_root(
        stationarity,
        _parts(values),
        solve=lambda _, found: found,
        tangent_solve=partial(
            lax.custom_linear_solve,
            solve=lambda _, y: matmul(matmul(core, matmul(factor, y)), factor),
            transpose_solve=lambda _, y: matmul(matmul(matmul(factor, y), core), factor),
        ),
    )
    error = error_of(from_parts(parts))
    return from_parts(parts), error, *loss.report(row, error)


def _inverse_jacobians(loss: Loss, atoms: Atoms, fits: tuple[Row, Array, Array]) -> Any:
    """M and C such that (∂F/∂x)⁻¹ = MᵀCM. C is not symmetric where the width follows the error.

    M makes the atoms orthonormal, or their condition number would be squared.
    """

    def one(fit: tuple[Row, Array, Array]) -> tuple[Array, Array]:
        row, support, values = fit
        chosen = gather(scale_entries(atoms, row.scales), row, support)
        span, error = span_of(chosen, row.signal), row.signal - matmul(values, chosen)
        _, influence_change = jax.linearize(lambda e: loss.weigh(row, e) * e, error)
        directions = _with_quarter_turn(span.basis)
        jacobian = -matmul(directions.conj(), jax.vmap(influence_change)(directions).T).real
        factor = _parts(_with_quarter_turn(span.inverse_factor))
        empty = jnp.diagonal(factor) == 0
        return factor, invert(jacobian + jnp.diag(empty.astype(jacobian.dtype)))

    signals, sparsity = fits[0].signal, fits[1].shape[1]
    with mixed_products(signals):
        return map_blocks(jax.vmap(one), fits, block_rows(3 * sparsity * signals[:1].nbytes))


def _parts(x: Array) -> Array:
    return jnp.concatenate([x.real, x.imag], axis=-1) if jnp.iscomplexobj(x) else x


def _with_quarter_turn(rows: Array) -> Array:
    """The rows that real factors must mix to give all that complex factors do."""
    return jnp.concatenate([rows, 1j * rows]) if jnp.iscomplexobj(rows) else rows
