"""Algorithm 2 with a caller's parts, which a row finds in `row.shared`."""

import functools
from functools import partial

import jax.numpy as jnp
from jaxtyping import Array

from itl_jax.core.arithmetic import indices, matmul
from itl_jax.core.atoms import Atoms
from itl_jax.core.method import Found, Method, status_if
from itl_jax.core.problem import Row
from itl_jax.pursuit import reweighting
from itl_jax.pursuit.pursue import finish, pursue
from itl_jax.pursuit.refit import Fit
from itl_jax.pursuit.reweighting import KERNEL_UNITS, fit_at, last_fit, reweight
from itl_jax.pursuit.selection import Selector, normalized_correlation, on_residual
from itl_jax.pursuit.span import Span
from itl_jax.solution import Status
from itl_jax.solvers.custom.parts import OWN_LOSS, is_no_weight


def _selector(atoms: Atoms, row: Row) -> Selector:
    if "select" not in row.shared.functions:
        return normalized_correlation(atoms, row)
    unit = atoms.gather(indices(atoms.n_atoms)).T
    return on_residual(
        lambda r: jnp.nan_to_num(row.shared.call("select", row, atoms.lengths, unit, r))
    )


def _stopped(row: Row, fit: Fit, error: Array, n_atoms: Array) -> Fit:
    if "stop" not in row.shared.functions:
        return fit
    stops = row.shared.call("stop", row, fit.close_enough, row.unit * error, n_atoms)
    return fit._replace(close_enough=fit.close_enough | stops)


@functools.cache
def custom_method(max_reweights: int) -> Method:
    """`custom_omp` with this cap."""

    def search(atoms: Atoms, row: Row, sparsity: int) -> Found:
        weigh, tol = partial(OWN_LOSS.weigh, row), row.params["reweight_tol"]

        def update(span: Span, memory: None, size: Array) -> Fit:
            shift = reweight(span, weigh, tol, jnp.where(size > 0, max_reweights, 0)).shift
            error = span.residual - matmul(shift, span.basis)
            return _stopped(row, fit_at(OWN_LOSS, row, span, shift), error, size)

        refit = reweighting.as_refit(row, sparsity, update)
        refit = refit._replace(start=_stopped(row, refit.start, row.signal, jnp.int32(0)))
        found, span = pursue(atoms, row, sparsity, _selector(atoms, row), refit)
        found = finish(row, found, span, lambda span: last_fit(span, weigh, tol, max_reweights))
        wrong = is_no_weight(row, span.residual)
        return found._replace(status=status_if(wrong, Status.INVALID_INPUT, found.status))

    return Method(search, OWN_LOSS, KERNEL_UNITS, fails_on_fill_values=True, heeds_limit=True)
