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

from itl_jax._arguments import check_bytes
from itl_jax._arithmetic import indices, mixed_products, nan_unless, pick, safe_norm
from itl_jax._conversion import explicitly_placed
from itl_jax._programs import BoundedJit
from itl_jax._sharding import as_one_axis, row_by_row
from itl_jax.engine.derivative import field_changes
from itl_jax.engine.inputs import Problem, check_limits, check_parameter, is_auto
from itl_jax.engine.level import without_level
from itl_jax.engine.padding import is_small, solve_padded
from itl_jax.engine.units import (
    LastFit,
    in_caller_units,
    is_dwarfed,
    is_swamped,
    trusts_overflow,
    unit_row,
)
from itl_jax.engine.weights import UNIT, signal_norms, unweigh, weigh_rows
from itl_jax.operators.operator import is_operator
from itl_jax.pursuit.batching import block_rows, map_blocks, merge_vmaps, row_bytes
from itl_jax.pursuit.control import tracing_for
from itl_jax.pursuit.dictionary import (
    Atoms,
    entry_peaks,
    error_of,
    normalized,
    scale_entries,
    unit_atoms,
    visible_part,
)
from itl_jax.pursuit.joint import group_max
from itl_jax.pursuit.method import Method
from itl_jax.pursuit.row import Row
from itl_jax.solution import Solution, Status

# The dictionary, and any arrays that were learned about it.
_Shared = tuple[Array, Any]
# A pursuit holds about this many copies of its span.
_COPIES = 2


def solve(
    method: Method, problem: Problem, sparsity: Any, learned: Any = None, /, **params: Any
) -> Solution:
    """Runs `method` on one signal or a batch. `params` are traced, and must include `tol`."""
    dictionary, signal, mask, options, weights, max_sparsity = problem
    if is_auto(params["tol"], method.stepwise):
        params, options = params | {"tol": 0.0}, dataclasses.replace(options, auto_tol=True)
    batch, shared = signal.shape[:-1], (dictionary, learned)
    slots, limit = check_limits(sparsity, max_sparsity, dictionary.shape[1], batch, options.joint)
    if method.stores_atoms:
        m, most = dictionary.shape[0], min(slots, dictionary.shape[0])
        planned = _COPIES * most * (m + most) * signal.dtype.itemsize
        subject = f"With a `sparsity` of {slots:,}, one signal's selected atoms"
        check_bytes(subject, planned, "Lower it, or use `htp` or `robust_htp`, which store none.")
    params = {name: check_parameter(name, value, signal) for name, value in params.items()}
    given = Row(signal, mask, params, options, limit=limit, scales=weights)
    with tracing_for(signal, dictionary):
        if is_small(slots, shared, given):
            return solve_padded(_solve, method, slots, shared, given)
        limit = None if limit is None else explicitly_placed(limit, signal)
        return _solve(method, slots, shared, given._replace(limit=limit))


@partial(BoundedJit, n_static=2)
def _solve(method: Method, sparsity: int, shared: _Shared, given: Row) -> Solution:
    """Here `given.scales` still holds the weights themselves."""
    # No more atoms can be selected than there are equations.
    shape, slots = given.signal.shape, min(sparsity, shared[0].shape[0] + given.options.sum_to_one)
    given = given._replace(
        mask=_spread(given.mask, shape),
        scales=_spread(given.scales, shape),
        limit=_spread(given.limit, shape[:-1]),
        params=_spread(given.params, shape[:-1]),
    )
    # The derivative rule calls the search again, and `jit` spares it a second trace.
    search = jax.jit(partial(_search, method, slots))

    def solve_batch(shared: _Shared, given: Row) -> Solution:
        row, moves = given, given.options.sum_to_one and not is_operator(shared[0])
        if moves:
            dictionary, row = without_level(shared[0], row)
            shared = (dictionary, shared[1])
        row = row if given.scales is None else weigh_rows(row, slots)
        if given.limit is not None:
            row = row._replace(limit=jnp.where(given.limit > sparsity, 0, given.limit))
        solution = _with_derivatives(method, search, shared, row)[0]
        solution = _with_slots(solution, sparsity, sparsity if row.limit is None else row.limit)
        solution = dataclasses.replace(solution, mask=row.mask)
        solution = solution if given.scales is None else unweigh(solution, given, row)
        return _with_first_norm(solution, given) if moves or given.scales is not None else solution

    # A group of signals that share a support counts as one row.
    return row_by_row(solve_batch, shared, given, len(shape) - (2 if given.options.joint else 1))


def _spread(arrays: Any, shape: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, shape), arrays)


def _with_first_norm(batch: Solution, given: Row) -> Solution:
    """That of the caller's own signal, which the search has not seen."""
    first = nan_unless(batch.status != Status.INVALID_INPUT, signal_norms(given))
    return dataclasses.replace(batch, residual_norms=batch.residual_norms.at[..., 0].set(first))


def _with_slots(batch: Solution, sparsity: int, limit: Array | int) -> Solution:
    spare = sparsity - batch.support.shape[-1]
    if not spare:
        return batch
    pad = partial(jnp.pad, pad_width=[(0, 0)] * batch.status.ndim + [(0, spare)])
    ran_out = (batch.status == Status.SPARSITY_REACHED) & (batch.n_selected < limit)
    return dataclasses.replace(
        batch,
        support=pad(batch.support, constant_values=-1),
        values=nan_unless(batch.status[..., None] != Status.INVALID_INPUT, pad(batch.values)),
        residual_norms=pad(batch.residual_norms, mode="edge"),
        status=jnp.where(ran_out, Status.NO_USEFUL_ATOM, batch.status),
    )


def _search(method: Method, sparsity: int, shared: _Shared, given: Row) -> tuple[Solution, LastFit]:
    def batch(shared: _Shared, given: Row) -> tuple[Solution, LastFit]:
        # A search divides 0 by 0 in branches that it discards.
        with jax.debug_nans(False), mixed_products(given.signal):
            *rows, m = given.signal.shape
            dictionary = visible_part(shared[0], given.mask)
            atoms, finite = unit_atoms(dictionary, shared[1], n_signals=math.prod(rows))
            peaks = None if given.mask is None else entry_peaks(atoms)
            atoms = method.prepare(atoms, given, sparsity)
            code = jax.vmap(partial(_solve_row, method, sparsity, atoms, finite, peaks))
            code = jax.vmap(code) if given.options.joint else code
            stored = method.stores_atoms * sparsity * method.atom_size(atoms, m, sparsity)
            size = row_bytes(m, atoms.n_atoms, stored, given.signal.dtype)
            return map_blocks(code, given, block_rows(size, method.spans * math.prod(rows[1:])))

    return merge_vmaps(batch)(shared, given)


def _solve_row(
    method: Method, sparsity: int, atoms: Atoms, finite: Array, peaks: Any, given: Row
) -> tuple[Solution, LastFit]:
    row, peak, valid = unit_row(given, finite, method.largest_peak)
    row = row._replace(learned=atoms.learned)
    if row.options.joint:
        scale = jnp.where((row.signal != 0).any(), peak, jnp.finfo(peak.dtype).tiny)
        if row.scales is not None:
            scale *= row.params[UNIT] / group_max(row, row.params[UNIT])
        row = row._replace(share=scale / group_max(row, scale))
    seen, factors = atoms, None
    if row.scales is not None:
        seen, factors = normalized(scale_entries(atoms, row.scales))
    found = method.search(seen, row._replace(scales=None), sparsity)
    error = error_of(seen, row, found.support, found.values)
    if factors is not None:
        found = found._replace(values=found.values * pick(factors, found.support))
    weights, sigma = method.loss.report(row.with_params(found.choices), error)
    valid &= (found.status != Status.INVALID_INPUT) & ~trusts_overflow(given, weights)
    if peaks is not None:
        valid &= ~is_dwarfed(row, peaks)
    if method.fails_on_fill_values:
        valid &= ~is_swamped(given.signal, peak, error, weights)
    # One signal of a group may have given up its last atoms, which then have a value of 0.
    support, status = group_max(row, found.support), -group_max(row, -found.status)
    count = jnp.sum(valid & (support >= 0), dtype=jnp.int32)
    norms = jnp.where(indices(sparsity + 1) >= count, safe_norm(error), found.residual_norms)
    lengths = pick(atoms.lengths, found.support)
    fit = LastFit(found.support, found.values, lengths, found.choices, valid)
    solution = Solution(
        **in_caller_units(fit, peak, found.values, error, weights, sigma),
        support=jnp.where(valid, support, -1),
        n_selected=count,
        mask=None,
        residual_norms=nan_unless(valid, norms * peak),
        converged=found.converged & valid,
        status=jnp.where(valid, status, Status.INVALID_INPUT),
        n_atoms=atoms.n_atoms,
    )
    return solution, fit


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _with_derivatives(
    method: Method, search: Any, shared: _Shared, given: Row
) -> tuple[Solution, LastFit]:
    return search(shared, given)


@partial(_with_derivatives.defjvp, symbolic_zeros=True)
def _derivatives(method: Method, search: Any, primals: Any, tangents: Any) -> tuple[Any, Any]:
    solution, fit = _with_derivatives(method, search, *primals)
    arrays, given = primals
    change, changes = jax.tree.map(lambda t: None if type(t) is SymbolicZero else t, tangents)

    # With the support fixed, the signals of a group are independent rows again.
    def changes_of(shared: Any, rows: Any) -> dict[str, Array]:
        return field_changes(method, rows[0], (arrays, rows[1]), (change, rows[2]))

    with mixed_products(arrays[0]):
        rows = (lax.stop_gradient(fit), given, changes)
        fields = as_one_axis(changes_of, given.signal.ndim - 1)((), rows)
    still = jax.tree.map(jax.custom_derivatives.zero_from_primal, (solution, fit))
    return (solution, fit), (dataclasses.replace(still[0], **fields), still[1])
