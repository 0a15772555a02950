"""What a solver is: a search for one signal, its outcome, and the loss of its last fit."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from itl_jax.pursuit.atoms import Atoms
from itl_jax.pursuit.row import Row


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


class Loss(NamedTuple):
    """What the last fit minimises, as two differentiable functions of `(row, error)`.

    Attributes:
        weigh: γ, up to a common factor, such that the fit solves Aₛᵀ(γ·e) = 0.
        report: the `weights` and `sigma` of the solution.
    """

    weigh: Callable[[Row, Array], Array]
    report: Callable[[Row, Array], tuple[Array, Array]]


class Method(NamedTuple):
    """A solver: `search(atoms, row, sparsity)` for one signal, and the loss of its last fit.

    It is a static argument of `jit`, so build each one once. `prepare(atoms, rows, sparsity)` may
    do work that a whole batch shares. `spans` is about how many supports a row holds at a time.
    A signal is scaled to a peak of 1, or only as far down as `largest_peak`. A `stepwise`
    search adds one atom at a time.
    """

    search: Callable[[Atoms, Row, int], Found]
    loss: Loss
    prepare: Callable[[Atoms, Row, int], Atoms] = lambda atoms, rows, sparsity: atoms
    spans: int = 1
    largest_peak: float = 1.0
    stepwise: bool = True


def nothing_found(row: Row, sparsity: int) -> Found:
    """A placeholder to start a loop over whole searches with."""
    zeros, support = jnp.zeros(sparsity + 1, row.signal.dtype), jnp.full(sparsity, -1, jnp.int32)
    return Found(support, zeros[1:], zeros.real, jnp.bool(True), jnp.int32(0))
