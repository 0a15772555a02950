"""`soft_omp` for a batch: its parts, its units, and its invalid rows."""

from functools import partial

import jax.numpy as jnp
from jaxtyping import Array

from itl_jax.batching.blocks import map_rows
from itl_jax.batching.sharding import with_automatic_axes
from itl_jax.core.arithmetic import all_finite, indices, nan_unless
from itl_jax.core.atoms import unit_atoms, visible_part
from itl_jax.core.method import Method, status_if
from itl_jax.core.problem import Problem, Row
from itl_jax.core.units import entry_peaks, is_dwarfed, trusts_overflow, unit_row
from itl_jax.derivatives.soft import REWEIGHTS, SoftParts, soft_pursuit
from itl_jax.pursuit.reweighting import KERNEL_UNITS, NOK_LOSS
from itl_jax.solution import Solution, Status
from itl_jax.solvers.custom.parts import OWN_LOSS, is_no_weight

# A row's derivative stores about this many arrays of each size at each step.
_ARRAYS = 8


def _parts(row: Row) -> SoftParts:
    parts = SoftParts()
    if "select" in row.shared.functions:

        def score(atoms: Array, residual: Array) -> Array:
            return jnp.nan_to_num(row.shared.call("select", row, atoms[0].real, atoms, residual))

        parts = parts._replace(score=score)
    if "weight" in row.shared.functions:
        return parts._replace(weigh=partial(OWN_LOSS.weigh, row))
    if "p" not in row.params:
        return parts
    # Above p = 2 a full step swings. This is a smooth form of 1 / max(1, p - 1).
    damping = (1 + (row.params["p"] - 1) ** 8) ** -0.125
    # Below p = 2 the weights have a sharp peak at an error of 0. The temperature rounds that too.
    row = row.with_params(
        {"weight_floor": row.params["weight_floor"] + row.params["temperature"] ** 2}
    )
    return parts._replace(weigh=partial(NOK_LOSS.weigh, row), damping=damping)


def _solve(problem: Problem) -> Solution:
    dictionary = visible_part(problem.dictionary, problem.rows.mask)
    atoms, finite = unit_atoms(dictionary)
    unit = jnp.where(finite[:, None], dictionary, 0) / atoms.lengths[None]
    (m, n_atoms), peaks = dictionary.shape, entry_peaks(dictionary, problem.rows.mask)
    sparsity = min(problem.slots, m)

    def one(given: Row) -> Solution:
        row, divisor, valid = unit_row(given, finite & all_finite(problem.shared), KERNEL_UNITS)
        # That divisor has no derivative, but a caller's parts may depend on the scale.
        peak = jnp.max(jnp.abs(row.signal))
        peak = jnp.where(peak > 0, peak, 1)
        params = KERNEL_UNITS.scaled(row.params, peak)
        row = row._replace(signal=row.signal / peak, params=params, shared=problem.shared)
        code = soft_pursuit(unit, row, sparsity, _parts(row)) * peak
        valid &= ~is_no_weight(row, row.signal) & ~trusts_overflow(given, row.indicator())
        valid &= True if peaks is None else ~is_dwarfed(row, peaks)
        return _as_solution(nan_unless(valid, code * (divisor / atoms.lengths)), row, valid)

    size = _ARRAYS * sparsity * (n_atoms + (sparsity + REWEIGHTS) * m) * unit.dtype.itemsize
    return with_automatic_axes(partial(map_rows, one, row_bytes=size), problem.rows)


def _as_solution(code: Array, row: Row, valid: Array) -> Solution:
    """The form that a keyword's transformation expects. Only `values` is read in the end."""
    zeros, n_atoms = jnp.zeros_like(row.signal), len(code)
    return Solution(
        support=indices(n_atoms),
        values=code,
        n_selected=jnp.int32(n_atoms),
        residual=zeros,
        weights=zeros.real,
        mask=None,
        sigma=zeros.real[0],
        residual_norms=zeros.real[:1],
        converged=valid,
        status=status_if(valid, Status.SPARSITY_REACHED, Status.INVALID_INPUT),
        n_atoms=n_atoms,
    )


SOFT = Method(None, OWN_LOSS, KERNEL_UNITS, unrolled=_solve)
