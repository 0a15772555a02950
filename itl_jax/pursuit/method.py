"""What a solver is made of: a search, the refit inside its loop, and the loss of its last fit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from itl_jax._arithmetic import dot, norm, rounding
from itl_jax.measures import width_rule
from itl_jax.pursuit.dictionary import Atoms
from itl_jax.pursuit.least_squares import Span, is_exact
from itl_jax.pursuit.row import Row
from itl_jax.solution import Status


class Found(NamedTuple):
    """The outcome of a search. `values` are coefficients of the unit atoms.

    `choices` are numbers that the search chose and the loss finds in `row.params`. Like the
    support, they must be piecewise constant in the inputs.
    """

    support: Int32[Array, " sparsity"]
    values: Float[Array, " sparsity"]
    residual_norms: Float[Array, " sparsity+1"]
    converged: Bool[Array, ""]
    status: Int32[Array, ""]
    choices: dict[str, Float[Array, ""]] = {}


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


class Loss(NamedTuple):
    """What the last fit minimises, as two differentiable functions of `(row, error)`.

    Attributes:
        weigh: γ, up to a common factor, such that the fit solves Aₛᵀ(γ·e) = 0.
        report: the `weights` and `sigma` of the solution.
    """

    weigh: Callable[[Row, Array], Array]
    report: Callable[[Row, Array], tuple[Array, Array]]


class Method(NamedTuple):
    """A solver. It is a static argument of `jit`, so build each one once.

    Attributes:
        search: `search(atoms, row, sparsity)` codes one signal.
        loss: of its last fit.
        prepare: `prepare(atoms, rows, sparsity)` may do work that a whole batch shares.
        spans: about how many supports a row holds at a time, which sets the size of a block.
        atom_size: `atom_size(atoms, m, sparsity)` is how many numbers they keep for each atom.
        largest_peak: a signal is scaled to a peak of 1, or only as far down as this.
        stepwise: whether it adds one atom at a time, as `tol="auto"` needs.
        fails_on_fill_values: whether it is robust, but not to outliers a million times the size
            of the signal. Such rows are then reported as invalid.
        heeds_limit: whether it reads L from `row.most_atoms`, so that spare slots change nothing.
        stores_atoms: whether the selected atoms fit into memory. If not, its derivative uses only
            products with the dictionary, and its loss must have a width that the fit does not move.
    """

    search: Callable[[Atoms, Row, int], Found]
    loss: Loss
    prepare: Callable[[Atoms, Row, int], Atoms] = lambda atoms, rows, sparsity: atoms
    spans: int = 1
    atom_size: Callable[[Atoms, int, int], int] = lambda atoms, m, sparsity: m
    largest_peak: float = 1.0
    stepwise: bool = True
    fails_on_fill_values: bool = False
    heeds_limit: bool = False
    stores_atoms: bool = True


def least_squares_refit(row: Row) -> Refit:
    """OMP's refit (equations 3 and 4), which the span has done already."""
    size = norm(row.signal)
    enough = row.params["tol"] * size

    def update(span: Span, memory: None, n_atoms: Array) -> Fit:
        left = norm(span.residual)
        return Fit(span.residual, left, (left <= enough) | is_exact(span, size))

    return Refit(update, Fit(row.signal, size, size <= enough))


def floored_width(row: Row, error: Float[Array, " m"]) -> Float[Array, ""]:
    """Equation 26 over the observed entries, kept above the rounding error of an exact fit."""
    least = 2 * row.n_observed() * (8 * rounding(error)) ** 2
    return width_rule(jnp.sqrt(jnp.maximum(dot(error, error), least)), row.n_observed())


SQUARED_LOSS = Loss(
    weigh=lambda row, error: row.weights(),
    report=lambda row, error: (row.weights(), floored_width(row, error)),
)


def nothing_found(row: Row, sparsity: int) -> Found:
    """A placeholder to start a loop over whole searches with."""
    zeros, support = jnp.zeros(sparsity + 1, row.signal.dtype), jnp.full(sparsity, -1, jnp.int32)
    return Found(support, zeros[1:], zeros.real, jnp.bool(True), jnp.int32(0))


def first_status(start: Fit) -> Array:
    """The status before any atom is selected."""
    return status_if(start.close_enough, Status.TOLERANCE_REACHED, Status.SPARSITY_REACHED)


def next_status(status: Array, no_atom: Array, close_enough: Array) -> Array:
    """The status after a step."""
    status = status_if(no_atom, Status.NO_USEFUL_ATOM, status)
    return status_if(close_enough, Status.TOLERANCE_REACHED, status)


def status_if(condition: Array, then: Status, otherwise: Array | Status) -> Array:
    """`jnp.where` in the dtype of a status."""
    return jnp.where(condition, jnp.int32(then), jnp.int32(otherwise))
