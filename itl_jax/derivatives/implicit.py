"""The derivative rule of every solver: the support is constant, and the last fit is implicit.

On its support, the fit x solves F(x) = Aₛᴴ(γ·e) = 0. `lax.custom_root` turns that into derivatives
of any order and mode, for one small solve and no memory per iteration.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from itl_jax.batching.blocks import block_rows, map_blocks, map_rows, merge_vmaps
from itl_jax.batching.loops import varying_like
from itl_jax.batching.sharding import with_automatic_axes
from itl_jax.core.arithmetic import (
    all_finite,
    as_parts,
    count_of,
    dense_code,
    indices,
    matmul,
    mixed_products,
    pick,
    project,
    safe_norm,
)
from itl_jax.core.atoms import Atoms, unit_atoms
from itl_jax.core.linear_algebra import invert
from itl_jax.core.method import Loss, Method
from itl_jax.core.problem import Row
from itl_jax.core.units import LastFit, in_caller_units, unit_row
from itl_jax.derivatives.penalized import penalized_fit
from itl_jax.derivatives.roots import iterative_solve, root_at
from itl_jax.pursuit.simplex import allowed_span, movable

# The arrays of a signal's size that are alive at once in the derivative of one row, roughly.
_ARRAYS = 8


def field_changes(
    method: Method, fits: LastFit, primals: tuple[Any, Row], tangents: tuple[Any, Row]
) -> dict[str, Array]:
    """How the real-valued fields change with the dictionary, any shared arrays, and the rows.

    A tangent of `None` stands for zeros, which then cost nothing.
    """
    structure: Any
    inputs, structure = jax.tree.flatten(primals)
    changes = {i: t for i, t in enumerate(structure.flatten_up_to(tangents)) if t is not None}

    def fields(moving: dict[int, Array]) -> dict[str, Array]:
        shared, given = structure.unflatten(moving.get(i, x) for i, x in enumerate(inputs))
        dictionary, finite = shared[0], all_finite(shared[1])
        atoms, sound = unit_atoms(dictionary)
        block = partial(_smooth_fields, method, (atoms, shared[1]), finite & sound)
        length = dictionary.shape[0] if method.stores_atoms else sum(dictionary.shape)
        most = block_rows(_ARRAYS * length * dictionary.dtype.itemsize)
        return map_blocks(lambda rows: block(*rows), (given, fits), most)

    return jax.jvp(fields, ({i: inputs[i] for i in changes},), (changes,))[1]


def _smooth_fields(
    method: Method, arrays: tuple[Atoms, Any], finite: Array, given: Row, fits: LastFit
) -> dict[str, Array]:
    rows, peaks, _ = jax.vmap(lambda row: unit_row(row, finite, method.units))(given)
    rows, inverses = rows.with_params(fits.choices), None
    if method.stores_atoms:
        inverse_jacobians = merge_vmaps(partial(_inverse_jacobians, method.loss))
        inverses = inverse_jacobians(*lax.stop_gradient((arrays, (rows, fits))))
    else:
        # JAX cannot transpose a linear solve in which the atoms only begin to vary.
        arrays = varying_like(given.signal)(arrays)

    def one(arrays: Any, row: Row, inverse: Any, fit: LastFit, peak: Array) -> Any:
        row, seen = row._replace(shared=arrays[1]), arrays[0].scaled(row.scales())
        if method.loss.penalty:
            values, error = penalized_fit(method.loss, seen, row, fit)
        else:
            if inverse is None:
                equation = _by_products(seen, row, fit.support)
            else:
                equation = _atom_by_atom(seen, row, fit.support, *inverse)
            equation = equation.scaled(_to_search_units(seen, fit))
            values, error = _implicit_row(method.loss, row, fit.values, equation)
        report = method.loss.report(row, error)
        norms = peak * _residual_norms(row, error, fit.support)
        return in_caller_units(fit, peak, values, error, *report) | {"residual_norms": norms}

    return with_automatic_axes(
        jax.vmap(one, (None, 0, 0, 0, 0)), arrays, rows, inverses, fits, peaks
    )


class _Equation(NamedTuple):
    """The error of some values, Aₛᴴy, and the `tangent_solve` of `lax.custom_root`."""

    error_of: Callable[[Array], Array]
    correlate: Callable[[Array], Array]
    solve: Callable[[Any, Array], Array]

    def scaled(self, factors: Array) -> "_Equation":
        """That for the atoms times `factors`."""
        return self._replace(
            error_of=lambda x: self.error_of(x * factors),
            correlate=lambda y: self.correlate(y) * factors,
        )


def _to_search_units(atoms: Atoms, fit: LastFit) -> Array:
    """The search measured the atoms without the entries that no signal observes."""
    return pick(atoms.lengths, fit.support) / fit.lengths


def _residual_norms(row: Row, error: Array, support: Array) -> Array:
    """Only its tangents count. Those of iterates that were not kept are infinite, never 0."""
    last, counts = safe_norm(error), indices(len(support) + 1)

    # Zeros pass, so a loss that does not read these norms is not harmed.
    def unknown(_: Any, x: Array) -> Array:
        return jnp.where(x == 0, x, jnp.inf)

    passed = (counts > 0) & (counts < count_of(support))
    lost = lax.custom_linear_solve(lambda x: x, jnp.where(passed, last, 0), unknown, symmetric=True)
    return jnp.where(passed, lost, jnp.where(counts == 0, safe_norm(row.signal), last))


def _implicit_row(loss: Loss, row: Row, values: Array, equation: _Equation) -> tuple[Array, Array]:
    def stationarity(values: Array) -> Array:
        error = equation.error_of(values)
        return equation.correlate(loss.weigh(row, error) * error)

    values = root_at(stationarity, values, equation.solve)
    return values, equation.error_of(values)


def _atom_by_atom(atoms: Atoms, row: Row, support: Array, factor: Array, core: Array) -> _Equation:
    """So a batch never holds all of its atoms at once."""

    def error_of(x: Array) -> Array:
        @jax.checkpoint
        def term(index: Array, value: Array) -> Array:
            return value * atoms.gather(index)

        return lax.scan(lambda e, slot: (e - term(*slot), None), row.signal, (support, x))[0]

    def correlate(y: Array) -> Array:
        return lax.map(jax.checkpoint(lambda index: project(atoms.gather(index), y)), support)

    solve = partial(
        lax.custom_linear_solve,
        solve=lambda _, y: matmul(matmul(core, matmul(factor, y)), factor),
        transpose_solve=lambda _, y: matmul(matmul(matmul(factor, y), core), factor),
    )
    return _Equation(error_of, correlate, solve)


def _by_products(atoms: Atoms, row: Row, support: Array) -> _Equation:
    def correlate(y: Array) -> Array:
        return jnp.where(support >= 0, pick(atoms.sweep(y), support), 0)

    def error_of(x: Array) -> Array:
        return row.signal - atoms.combine(dense_code(atoms.n_atoms, support, x))

    return _Equation(error_of, correlate, iterative_solve(support >= 0))


def _inverse_jacobians(loss: Loss, arrays: tuple[Atoms, Any], fits: tuple[Row, LastFit]) -> Any:
    """M and C such that (∂F/∂x)⁻¹ = MᵀCM. C is not symmetric where the width follows the error.

    M makes the atoms orthonormal, or their condition number would be squared. It spans only
    the changes that a constraint allows.
    """

    def one(finished: tuple[Row, LastFit]) -> tuple[Array, Array]:
        row, fit = finished[0]._replace(shared=arrays[1]), finished[1]
        atoms = arrays[0].scaled(row.scales())
        chosen = atoms.gather(fit.support) * _to_search_units(atoms, fit)[:, None]
        error = row.signal - matmul(fit.values, chosen)
        span = allowed_span(chosen, fit.lengths, fit.support, row)
        _, influence_change = jax.linearize(lambda e: loss.weigh(row, e) * e, error)
        directions = _with_quarter_turn(span.basis)
        jacobian = -matmul(directions.conj(), jax.vmap(influence_change)(directions).T).real
        factor = as_parts(_with_quarter_turn(movable(row, span.inverse_factor)))
        empty = jnp.diagonal(factor) == 0
        return factor, invert(jacobian + jnp.diag(empty.astype(jacobian.dtype)))

    signals, sparsity = fits[0].signal, fits[1].support.shape[1]
    with mixed_products(signals):
        return map_rows(one, fits, 3 * sparsity * signals[:1].nbytes)


def _with_quarter_turn(rows: Array) -> Array:
    """The rows that real factors must mix to give all that complex factors do."""
    return jnp.concatenate([rows, 1j * rows]) if jnp.iscomplexobj(rows) else rows
