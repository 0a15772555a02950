"""What all solvers share: checks, batches, masks, units, derivatives and the `Solution`."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from itl_jax._arithmetic import norm, safe_norm
from itl_jax._sharding import shard_by_shard
from itl_jax.engine.derivative import smooth_fields
from itl_jax.engine.inputs import Problem, check_parameter, check_sparsity, is_auto
from itl_jax.engine.units import LastFit, in_caller_units, is_swamped, unit_atoms, unit_row
from itl_jax.pursuit.atoms import Atoms, error_of
from itl_jax.pursuit.batching import fill_blocks, merge_vmaps
from itl_jax.pursuit.least_squares import SQUARED_LOSS
from itl_jax.pursuit.method import Method
from itl_jax.pursuit.row import AUTO, Row
from itl_jax.solution import Solution, Status

# The dictionary, and any arrays that were learnt about it.
_Shared = tuple[Array, Any]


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
    shared: _Shared,
    signal: Array,
    mask: Array | None,
    params: dict[str, Array],
) -> Solution:
    signals = jnp.atleast_2d(signal)
    masks = None if mask is None else jnp.broadcast_to(mask, signals.shape)
    params = {name: jnp.broadcast_to(value, len(signals)) for name, value in params.items()}

    def solve_batch(shared: _Shared, given: Row) -> Solution:
        return dataclasses.replace(_search(method, sparsity, shared, given)[0], mask=given.mask)

    batch = shard_by_shard(solve_batch, shared, Row(signals, masks, params))
    return batch if signal.ndim == 2 else jax.tree.map(lambda x: x[0], batch)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _search(method: Method, sparsity: int, shared: _Shared, given: Row) -> tuple[Solution, LastFit]:
    def batch(shared: _Shared, given: Row) -> tuple[Solution, LastFit]:
        atoms, sound = unit_atoms(*shared, signals=len(given.signal))
        n_atoms, m = atoms.unit.shape
        row_bytes = ((sparsity + 4) * m + 2 * n_atoms) * atoms.unit.dtype.itemsize
        one = partial(_solve_row, method, sparsity, method.prepare(atoms, given, sparsity), sound)
        return fill_blocks(one, given, row_bytes, method.spans)

    return merge_vmaps(batch)(shared, given)


def _solve_row(
    method: Method, sparsity: int, atoms: Atoms, sound: Array, given: Row
) -> tuple[Solution, LastFit]:
    row, peak, valid = unit_row(given, sound, method.largest_peak)
    found = method.search(atoms, row, sparsity)
    error = error_of(atoms, row, found.support, found.values)
    weights, sigma = method.loss.report(row.with_params(found.choices), error)
    valid &= found.status != Status.INVALID_INPUT
    if method.loss is not SQUARED_LOSS and method.largest_peak == 1:
        valid &= ~is_swamped(given.signal, peak, error, weights)
    count = jnp.sum(valid & (found.support >= 0), dtype=jnp.int32)
    left = norm(error) if method.largest_peak == 1 else safe_norm(error)
    norms = jnp.where(jnp.arange(sparsity + 1) >= count, left, found.residual_norms)
    fit = LastFit(found.support, found.values, found.choices, valid)
    solution = Solution(
        **in_caller_units(atoms, fit, peak, found.values, error, weights, sigma),
        support=jnp.where(valid, found.support, -1),
        n_selected=count,
        mask=None,
        residual_norms=jnp.where(valid, norms * peak, jnp.nan),
        converged=found.converged & valid,
        status=jnp.where(valid, found.status, Status.INVALID_INPUT),
        n_atoms=len(atoms.unit),
    )
    return solution, fit


@partial(_search.defjvp, symbolic_zeros=True)
def _search_jvp(method: Method, sparsity: int, primals: Any, tangents: Any) -> tuple[Any, Any]:
    solution, fit = _search(method, sparsity, *primals)
    inputs, structure = jax.tree.flatten(primals)
    # An input that is not being differentiated, such as a large dictionary, then costs nothing.
    changes = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if type(t) is not SymbolicZero}

    def smooth(moving: dict[int, Array]) -> dict[str, Array]:
        shared, given = jax.tree.unflatten(
            structure, [moving.get(i, x) for i, x in enumerate(inputs)]
        )
        return smooth_fields(method, lax.stop_gradient(fit), shared[0], given)

    _, change = jax.jvp(smooth, ({i: inputs[i] for i in changes},), (changes,))
    still = jax.tree.map(jax.custom_derivatives.zero_from_primal, (solution, fit))
    return (solution, fit), (dataclasses.replace(still[0], **change), still[1])
