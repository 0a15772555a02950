"""What all solvers share: checks, batches, masks, units, derivatives and the `Solution`."""

import dataclasses
import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from itl_jax._arithmetic import indices, mixed_products, nan_unless, norm, safe_norm
from itl_jax._platform import tracing_for
from itl_jax._sharding import as_one_axis, row_by_row
from itl_jax.engine.derivative import field_changes
from itl_jax.engine.inputs import Problem, check_parameter, check_sparsity, is_auto
from itl_jax.engine.units import LastFit, in_caller_units, is_swamped, unit_atoms, unit_row
from itl_jax.pursuit.atoms import Atoms, error_of
from itl_jax.pursuit.batching import fill_blocks, merge_vmaps, row_bytes
from itl_jax.pursuit.joint import group_max
from itl_jax.pursuit.least_squares import SQUARED_LOSS
from itl_jax.pursuit.method import Method
from itl_jax.pursuit.row import AUTO, JOINT, Row
from itl_jax.solution import Solution, Status

# The dictionary, and any arrays that were learned about it.
_Shared = tuple[Array, Any]


def solve(
    method: Method, problem: Problem, sparsity: int, learned: Any = None, /, **params: Any
) -> Solution:
    """Runs `method` on one signal or a batch. `params` are traced, and must include `tol`."""
    dictionary, signal, mask = problem
    if is_auto(params["tol"], method.stepwise):
        params |= {"tol": 0.0, AUTO: 1.0}
    sparsity = check_sparsity(sparsity, dictionary.shape[1])
    params = {name: check_parameter(name, value, signal) for name, value in params.items()}
    with tracing_for(signal, dictionary):
        return _solve(method, sparsity, (dictionary, learned), signal, mask, params)


@partial(jax.jit, static_argnums=(0, 1))
def _solve(
    method: Method,
    sparsity: int,
    shared: _Shared,
    signal: Array,
    mask: Array | None,
    params: dict[str, Array],
) -> Solution:
    masks = None if mask is None else jnp.broadcast_to(mask, signal.shape)
    params = {name: jnp.broadcast_to(value, signal.shape[:-1]) for name, value in params.items()}

    def solve_batch(shared: _Shared, given: Row) -> Solution:
        # No more atoms than entries can be selected.
        solution = _search(method, min(sparsity, len(shared[0])), shared, given)[0]
        return dataclasses.replace(_with_slots(solution, sparsity), mask=given.mask)

    # A group of signals that share a support counts as one row.
    axes = signal.ndim - (2 if JOINT in params else 1)
    return row_by_row(solve_batch, shared, Row(signal, masks, params), axes)


def _with_slots(batch: Solution, sparsity: int) -> Solution:
    spare = sparsity - batch.support.shape[-1]
    if not spare:
        return batch
    pad = partial(jnp.pad, pad_width=[(0, 0)] * batch.status.ndim + [(0, spare)])
    ran_out = batch.status == Status.SPARSITY_REACHED
    return dataclasses.replace(
        batch,
        support=pad(batch.support, constant_values=-1),
        values=nan_unless(batch.status[..., None] != Status.INVALID_INPUT, pad(batch.values)),
        residual_norms=pad(batch.residual_norms, mode="edge"),
        status=jnp.where(ran_out, Status.NO_USEFUL_ATOM, batch.status),
    )


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _search(method: Method, sparsity: int, shared: _Shared, given: Row) -> tuple[Solution, LastFit]:
    def batch(shared: _Shared, given: Row) -> tuple[Solution, LastFit]:
        # A search divides 0 by 0 in branches that it discards.
        with jax.debug_nans(False), mixed_products(given.signal):
            atoms, sound = unit_atoms(*shared, signals=math.prod(given.signal.shape[:-1]))
            one = partial(
                _solve_row, method, sparsity, method.prepare(atoms, given, sparsity), sound
            )
            n_atoms, m = atoms.unit.shape
            size = row_bytes(m, n_atoms, sparsity, atoms.unit.dtype)
            if given.share is None:
                return fill_blocks(one, given, size, method.spans)
            return fill_blocks(jax.vmap(one), given, size, given.signal.shape[1])

    return merge_vmaps(batch)(shared, given)


def _solve_row(
    method: Method, sparsity: int, atoms: Atoms, sound: Array, given: Row
) -> tuple[Solution, LastFit]:
    row, peak, valid = unit_row(given, sound, method.largest_peak)
    if row.share is not None:
        scale = jnp.where((row.signal != 0).any(), peak, jnp.finfo(peak.dtype).tiny)
        row = row.with_params({JOINT: scale / group_max(row.share, scale)})
    found = method.search(atoms, row, sparsity)
    error = error_of(atoms, row, found.support, found.values)
    weights, sigma = method.loss.report(row.with_params(found.choices), error)
    valid &= found.status != Status.INVALID_INPUT
    if method.loss is not SQUARED_LOSS and method.largest_peak == 1:
        valid &= ~is_swamped(given.signal, peak, error, weights)
    # One signal of a group may have given up its last atoms, which then have a value of 0.
    support, status = group_max(row.share, found.support), -group_max(row.share, -found.status)
    count = jnp.sum(valid & (support >= 0), dtype=jnp.int32)
    left = norm(error) if method.largest_peak == 1 else safe_norm(error)
    norms = jnp.where(indices(sparsity + 1) >= count, left, found.residual_norms)
    fit = LastFit(found.support, found.values, found.choices, valid)
    solution = Solution(
        **in_caller_units(atoms, fit, peak, found.values, error, weights, sigma),
        support=jnp.where(valid, support, -1),
        n_selected=count,
        mask=None,
        residual_norms=nan_unless(valid, norms * peak),
        converged=found.converged & valid,
        status=jnp.where(valid, status, Status.INVALID_INPUT),
        n_atoms=len(atoms.unit),
    )
    return solution, fit


@partial(_search.defjvp, symbolic_zeros=True)
def _search_jvp(method: Method, sparsity: int, primals: Any, tangents: Any) -> tuple[Any, Any]:
    solution, fit = _search(method, sparsity, *primals)
    (dictionary, _), given = primals
    (change, _), changes = jax.tree.map(lambda t: None if type(t) is SymbolicZero else t, tangents)

    # With the support fixed, the signals of a group are independent rows again.
    def changes_of(shared: Any, rows: Any) -> dict[str, Array]:
        return field_changes(method, rows[0], (dictionary, rows[1]), (change, rows[2]))

    with mixed_products(dictionary):
        rows = (lax.stop_gradient(fit), given, changes)
        fields = as_one_axis(changes_of, given.signal.ndim - 1)((), rows)
    still = jax.tree.map(jax.custom_derivatives.zero_from_primal, (solution, fit))
    return (solution, fit), (dataclasses.replace(still[0], **fields), still[1])
