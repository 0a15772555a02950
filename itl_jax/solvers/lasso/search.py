"""A lasso for one row: its penalty in the search's units, its loss, and its support."""

import functools
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from itl_jax.convex.homotopy import follow_path
from itl_jax.convex.limit import within_limit
from itl_jax.convex.penalty import Penalty
from itl_jax.convex.proximal import at_rest, minimize, nothing
from itl_jax.core.arithmetic import indices, pick, real_size, safe_norm
from itl_jax.core.atoms import Atoms, Rows
from itl_jax.core.kernel import half_square, nok_gamma
from itl_jax.core.method import (
    SQUARED_LOSS,
    Found,
    Loss,
    Method,
    Units,
    chosen_width,
    held_width,
    status_if,
)
from itl_jax.core.problem import Row
from itl_jax.solution import Status
from itl_jax.solvers.lasso.start import robust_start

# From this step on, `late_accuracy` is enough.
PATIENCE = 100
_WEIGHT_FLOOR = 1e-6
_SPANS, _FEW_ATOMS, _MOST_ON_PATH = 4, 64, 256
_UNITS = Units(
    of_signal=("penalty", "sigma"),
    of_atoms=("penalty", "ridge", "ridge"),
    may_be_zero=("tol", "penalty", "ridge", "accuracy", "late_accuracy"),
)


class Shared(NamedTuple):
    """The factor of each atom's penalty, and its group from 0 up. Either may be `None`."""

    factors: Any
    groups: Any


def _penalty(row: Row, atoms: Atoms) -> tuple[Atoms, Penalty]:
    factors, groups = row.shared
    factors = jnp.ones_like(atoms.lengths) if factors is None else factors
    factors = jnp.where(jnp.isfinite(factors) & (factors >= 0), factors, 1)
    penalty = Penalty(None, groups=groups, positive=row.options.positive)
    if groups is not None:  # A group's norm is that of the caller's values, so it has one length.
        atoms = atoms.over(penalty.over_groups(jax.ops.segment_max, atoms.lengths) / atoms.lengths)
    top = lax.stop_gradient(jnp.max(factors))
    return atoms, penalty._replace(
        prices=row.params["penalty"] * factors / atoms.lengths,
        ridge=row.params["ridge"] / atoms.lengths / atoms.lengths,
        rise=jnp.where(top > 0, factors / jnp.where(top > 0, top, 1), 1) / atoms.lengths,
    )


def _sigma(row: Row) -> Array:
    return row.params["sigma"] if "sigma" in row.params else chosen_width(row)


def _nok_weights(row: Row, error: Array) -> Array:
    """Those of σ² times equation 22's summand."""
    u, p = half_square(real_size(error), _sigma(row)), row.params["p"]
    return row.observed(nok_gamma(u, p, _WEIGHT_FLOOR, jnp.log(p / 2)))


def _nok_report(row: Row, error: Array) -> tuple[Array, Array]:
    return row.observed(jnp.exp(-half_square(real_size(error), _sigma(row)))), jnp.min(_sigma(row))


def _path_slots(atoms: Atoms, slots: int) -> int:
    """How many atoms the homotopy may hold. It serves a real matrix, if they must be few."""
    serves = isinstance(atoms.stored, Rows) and atoms.stored.dtype.kind == "f"
    few = slots < atoms.n_atoms or slots <= _FEW_ATOMS
    return min(slots, atoms.stored.shape[0], _MOST_ON_PATH) * (serves and few)


@functools.cache
def lasso_method(robust: bool, max_steps: int) -> Method:
    """`nok_lasso` if `robust`, and else `lasso`."""
    loss = (Loss(_nok_weights, _nok_report) if robust else SQUARED_LOSS)._replace(penalty=_penalty)

    def search(unit_atoms: Atoms, row: Row, slots: int) -> Found:
        atoms, penalty = _penalty(row, unit_atoms)
        if robust:
            start, raised, widths = robust_start(atoms, row, penalty, slots)
            start, choices = at_rest(start.code, start.fit), held_width(row, widths)
        elif penalty.groups is None and (width := _path_slots(atoms, slots)):
            code, raised = follow_path(atoms, row.signal, penalty, width)
            start, choices = at_rest(code, atoms.combine(code)), {}
        else:
            start, choices = nothing(atoms, row.signal), {}
            raised = penalty.silencing(atoms.sweep(row.signal))
        weigh = partial(_nok_weights, row.with_params(choices)) if robust else None

        def accuracy(n_steps: Array) -> Array:
            return jnp.where(
                n_steps < PATIENCE, row.params["accuracy"], row.params["late_accuracy"]
            )

        parts = (atoms, row.signal, penalty, start)
        options: Any = {"max_steps": max_steps, "accuracy": accuracy, "weigh": weigh}
        if slots < atoms.n_atoms:
            end, raised, next_atom = within_limit(*parts, slots, raised, **options)
            choices |= {"raised": raised, "next_atom": next_atom}
        else:
            end, raised = minimize(*parts, **options), 0 * raised
        code, size = end.code * (unit_atoms.lengths / atoms.lengths), safe_norm(row.signal)
        support, fits = _support(code, slots)
        status = status_if(size == 0, Status.TOLERANCE_REACHED, Status.NO_USEFUL_ATOM)
        status = status_if(raised > 0, Status.SPARSITY_REACHED, status)
        if row.shared.factors is not None:
            status = status_if((row.shared.factors < 0).any(), Status.INVALID_INPUT, status)
        values = jnp.where(support >= 0, pick(code, support), 0)
        norms = jnp.full(slots + 1, size)
        return Found(support, values, norms, end.converged & fits, status, choices)

    # Beside a fill value, the squares of the good entries must not underflow.
    units = _UNITS._replace(largest_peak=2.0**40 if robust else 1.0)
    return Method(
        search,
        loss,
        units,
        spans=_SPANS,
        atom_size=lambda atoms, m, slots: (not robust) * m * _path_slots(atoms, slots) // slots,
        stepwise=False,
        stores_atoms=False,
    )


def _support(code: Array, slots: int) -> tuple[Array, Array]:
    """The atoms that are used, in rising order, and whether all of them have a slot."""
    counts = jnp.cumsum(code != 0, dtype=jnp.int32)
    places = jnp.where(code != 0, counts - 1, slots)
    support = jnp.full_like(counts, -1, shape=slots).at[places].set(indices(len(code)), mode="drop")
    return support, counts[-1] <= slots
