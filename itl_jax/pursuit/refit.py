"""Steps 4 to 6 of the loop: what a refit is, and that of least squares."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float, Int32

from itl_jax.core.arithmetic import norm
from itl_jax.core.method import status_if
from itl_jax.core.problem import Row
from itl_jax.pursuit.span import Span, is_exact
from itl_jax.solution import Status


class Fit(NamedTuple):
    """What a refit tells the loop.

    Attributes:
        residual: the paper's r, which the next atom is selected on.
        error_norm: the unweighted norm of the error.
        close_enough: whether the error meets `tol`, or is exact to rounding.
        shift: its coordinates in the span, less those of least squares.
        memory: anything that the refit wants back at the next step.
    """

    residual: Float[Array, " m"]
    error_norm: Float[Array, ""]
    close_enough: Bool[Array, ""]
    shift: Float[Array, " sparsity"] | float = 0.0
    memory: Any = None


class Refit(NamedTuple):
    """`update(span, memory, n_atoms)` fits a support, and `start` is the fit of no atoms.

    `n_atoms` is 0 for a row that has finished, whose fit is then discarded.
    """

    update: Callable[[Span, Any, Int32[Array, ""]], Fit]
    start: Fit


def least_squares_refit(row: Row) -> Refit:
    """OMP's refit (equations 3 and 4), which the span has done already."""
    size = norm(row.signal)
    enough = row.params["tol"] * size

    def update(span: Span, memory: None, n_atoms: Array) -> Fit:
        left = norm(span.residual)
        return Fit(span.residual, left, (left <= enough) | is_exact(span, size))

    return Refit(update, Fit(row.signal, size, size <= enough))


def first_status(start: Fit) -> Array:
    """The status before any atom is selected."""
    return status_if(start.close_enough, Status.TOLERANCE_REACHED, Status.SPARSITY_REACHED)


def next_status(status: Array, no_atom: Array, close_enough: Array) -> Array:
    """The status after a step."""
    status = status_if(no_atom, Status.NO_USEFUL_ATOM, status)
    return status_if(close_enough, Status.TOLERANCE_REACHED, status)
