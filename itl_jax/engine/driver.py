"""What all solvers share: checks, batches, masks, units, derivatives and the `Solution`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from itl_jax._arithmetic import matmul, norm, safe_norm
from itl_jax._sharding import shard_by_shard
from itl_jax.engine.derivative import implicit_fit
from itl_jax.engine.inputs import Problem, check_parameter, check_sparsity, is_auto
from itl_jax.engine.units import is_swamped, unit_atoms, unit_row
from itl_jax.pursuit.atoms import Atoms, gather_loosely
from itl_jax.pursuit.batching import map_blocks, merge_vmaps
from itl_jax.pursuit.least_squares import SQUARED_LOSS
from itl_jax.pursuit.method import Found, Method
from itl_jax.pursuit.row import AUTO, Row
from itl_jax.solution import Solution, Status

# The values, error, weights and width: the results that have derivatives.
_Smooth = tuple[Array, Array, Array, Array]


def solve(
    method: Method, problem: Problem, sparsity: int, learnt: Any = None, /, **params: Any
) -> Solution:
    """Runs `method` on one signal or a batch. `params` are traced, and must include `tol`."""
    dictionary, signal, mask = problem
    if is_auto(params["tol"], method.stepwise):
        params |= {"tol": 0.0, AUTO: 1.0}
    return _solve(
        method,
        check_sparsity(sparsity, dictionary.shape[1]),
        (dictionary, learnt),
        signal,
        mask,
        {name: check_parameter(name, value, signal.dtype) for name, value in params.items()},
    )


@partial(jax.jit, static_argnums=(0, 1))
def _solve(
    method: Method,
    sparsity: int,
    shared: tuple[Array, Any],
    signal: Array,
    mask: Array | None,
    params: dict[str, Array],
) -> Solution:
    signals = jnp.atleast_2d(signal)
    masks = None if mask is None else jnp.broadcast_to(mask, signals.shape)
    params = {name: jnp.broadcast_to(value, len(signals)) for name, value in params.items()}

    def solve_batch(shared: tuple[Array, Any], given: Row) -> Solution:
        atoms, sound = unit_atoms(*shared)
        rows, peaks, valid = jax.vmap(lambda row: unit_row(row, sound, method.largest_peak))(given)
        found, smooth = _search(method, sparsity, atoms, rows)
        valid &= found.status != Status.INVALID_INPUT
        if method.loss is not SQUARED_LOSS and method.largest_peak == 1:
            fits = lax.stop_gradient((given.signal, peaks, smooth[1], smooth[2]))
            valid &= ~jax.vmap(is_swamped)(*fits)
        return jax.vmap(partial(_in_caller_units, atoms))(found, smooth, rows.mask, peaks, valid)

    batch = shard_by_shard(solve_batch, shared, Row(signals, masks, params))
    return batch if signal.ndim == 2 else jax.tree.map(lambda x: x[0], batch)


def _in_caller_units(
    atoms: Atoms, found: Found, smooth: _Smooth, mask: Array | None, peak: Array, valid: Array
) -> Solution:
    def if_valid(x: Array) -> Array:
        return jnp.where(valid, x, jnp.nan)

    values, error, weights, sigma = smooth
    selected = valid & (found.support >= 0)
    return Solution(
        support=jnp.where(valid, found.support, -1),
        values=if_valid(values * jnp.where(selected, peak / atoms.lengths[found.support], 0)),
        n_selected=jnp.sum(selected, dtype=jnp.int32),
        residual=if_valid(error * peak),
        weights=if_valid(weights),
        mask=mask,
        sigma=if_valid(sigma * peak),
        residual_norms=if_valid(lax.stop_gradient(found.residual_norms) * peak),
        converged=found.converged & valid,
        status=jnp.where(valid, found.status, Status.INVALID_INPUT),
        n_atoms=len(atoms.unit),
    )


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _search(method: Method, sparsity: int, atoms: Atoms, rows: Row) -> tuple[Found, _Smooth]:
    def one(atoms: Atoms, row: Row) -> tuple[Found, _Smooth]:
        found = method.search(atoms, row, sparsity)
        error = row.signal - matmul(found.values, gather_loosely(atoms, row, found.support))
        final = jnp.arange(sparsity + 1) >= jnp.sum(found.support >= 0)
        left = norm(error) if method.largest_peak == 1 else safe_norm(error)
        found = found._replace(residual_norms=jnp.where(final, left, found.residual_norms))
        return found, (
            found.values,
            error,
            *method.loss.report(row.with_params(found.choices), error),
        )

    def batch(atoms: Atoms, rows: Row) -> tuple[Found, _Smooth]:
        n_atoms, m = atoms.unit.shape
        row_bytes = ((sparsity + 4) * m + 2 * n_atoms) * atoms.unit.dtype.itemsize
        return map_blocks(
            partial(one, method.prepare(atoms, rows, sparsity)), rows, row_bytes, method.spans
        )

    return merge_vmaps(batch)(atoms, rows)


@partial(_search.defjvp, symbolic_zeros=True)
def _search_jvp(method: Method, sparsity: int, primals: Any, tangents: Any) -> tuple[Any, Any]:
    found, smooth = _search(method, sparsity, *primals)
    inputs, structure = jax.tree.flatten(primals)
    # An input that is not being differentiated, such as a large dictionary, then costs nothing.
    changes = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if type(t) is not SymbolicZero}

    def fit(moving: dict[int, Array]) -> _Smooth:
        atoms, rows = jax.tree.unflatten(
            structure, [moving.get(i, x) for i, x in enumerate(inputs)]
        )
        values, choices = lax.stop_gradient((found.values, found.choices))
        return implicit_fit(method.loss, found.support, values, atoms, rows.with_params(choices))

    _, smooth_change = jax.jvp(fit, ({i: inputs[i] for i in changes},), (changes,))
    no_change = jax.tree.map(jax.custom_derivatives.zero_from_primal, found)
    return (found, smooth), (no_change, smooth_change)
