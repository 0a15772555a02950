"""From a checked problem to its `Solution`: keywords, batches, units, the search, derivatives."""

import dataclasses
import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from itl_jax.batching.blocks import block_rows, each_row, map_blocks, merge_vmaps, row_bytes
from itl_jax.batching.sharding import as_one_axis, row_by_row
from itl_jax.core.arithmetic import all_finite, indices, mixed_products, nan_unless, pick, safe_norm
from itl_jax.core.atoms import Atoms, unit_atoms, visible_part
from itl_jax.core.method import Method
from itl_jax.core.problem import Problem, Row
from itl_jax.core.units import (
    LastFit,
    entry_peaks,
    in_caller_units,
    is_dwarfed,
    is_swamped,
    trusts_overflow,
    unit_row,
)
from itl_jax.derivatives.implicit import field_changes
from itl_jax.pursuit.joint import group_max, with_unit
from itl_jax.solution import Solution, Status


def solve(problem: Problem) -> Solution:
    """Runs the problem's method on each of its signals."""
    rows, shape = problem.rows, problem.rows.signal.shape
    rows = rows._replace(
        mask=_spread(rows.mask, shape),
        keywords=_spread(rows.keywords, shape),
        limit=_spread(rows.limit, shape[:-1]),
        params=_spread(rows.params, shape[:-1]),
    )

    def solve_batch(problem: Problem, rows: Row) -> Solution:
        return _transformed(problem.replace(rows=rows))

    # A group of signals that share a support counts as one row.
    axes = len(shape) - (2 if rows.options.joint else 1)
    return row_by_row(solve_batch, problem.replace(rows=None), rows, axes)


def _spread(arrays: Any, shape: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, shape), arrays)


def _transformed(problem: Problem) -> Solution:
    """Each keyword changes the problem in turn, and hands it on."""
    if not problem.transforms:
        return (problem.method.unrolled or _solve_batch)(problem.with_rows(keywords={}))
    (name, transform), *others = problem.transforms
    value = (problem.keywords | problem.rows.keywords).get(name)
    return transform(_transformed, problem.replace(transforms=tuple(others)), value)


def _solve_batch(problem: Problem) -> Solution:
    method, rows, slots = problem.method, problem.rows, problem.slots
    if rows.limit is not None:
        rows = rows._replace(limit=jnp.where(rows.limit > slots, 0, rows.limit))
    # Without a penalty, no more atoms can be selected than there are equations.
    equations = problem.dictionary.shape[0] + rows.options.sum_to_one
    usable = slots if method.loss.penalty else min(slots, equations)
    # The derivative rule calls the search again, and `jit` spares it a second trace.
    search = jax.jit(merge_vmaps(partial(_search, method, usable)))
    solution, _ = _with_derivatives(method, search, (problem.dictionary, problem.shared), rows)
    return dataclasses.replace(_with_slots(solution, slots, rows.most_atoms(slots)), mask=rows.mask)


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


def _search(method: Method, sparsity: int, arrays: Any, given: Row) -> tuple[Solution, LastFit]:
    # A search divides 0 by 0 in branches that it discards.
    with jax.debug_nans(False), mixed_products(given.signal):
        (*batch, m), dictionary = given.signal.shape, visible_part(arrays[0], given.mask)
        atoms, finite = unit_atoms(dictionary, math.prod(batch))
        finite &= all_finite(arrays[1])
        atoms, peaks = method.prepare(atoms, given, sparsity), entry_peaks(dictionary, given.mask)

        def one(row: Row) -> tuple[Solution, LastFit]:
            return _solve_row(
                method, sparsity, atoms, finite, peaks, row._replace(shared=arrays[1])
            )

        code = each_row(jax.vmap(one) if given.options.joint else one)
        stored = sparsity * method.atom_size(atoms, m, sparsity)
        size = row_bytes(m, atoms.n_atoms, stored, given.signal.dtype)
        return map_blocks(code, given, block_rows(size, method.spans * math.prod(batch[1:])))


def _solve_row(
    method: Method, sparsity: int, atoms: Atoms, finite: Array, peaks: Any, given: Row
) -> tuple[Solution, LastFit]:
    row, peak, valid = unit_row(given, finite, method.units)
    seen, norms = atoms.scaled(row.scales()).normalized()
    row = with_unit(row._replace(roots=None), peak)
    found = method.search(seen, row, sparsity)
    values = found.values / pick(norms, found.support)
    error = row.signal - seen.fit(found.support, found.values)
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
    fit = LastFit(found.support, values, lengths, found.choices, valid)
    solution = Solution(
        **in_caller_units(fit, peak, values, error, weights, sigma),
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
    method: Method, search: Any, arrays: Any, given: Row
) -> tuple[Solution, LastFit]:
    return search(arrays, given)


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
