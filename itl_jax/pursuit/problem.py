"""One signal and its dictionary as the parts of a solver see them, and what a solver is.

Atoms have unit norm here and a signal has a peak of 1, so no threshold depends on the caller's
units. Masked entries of the signal are 0.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from itl_jax._arithmetic import matmul


class Atoms(NamedTuple):
    """What a batch shares: unit atoms in rows, and their lengths in the caller's dictionary.

    `gram` holds their inner products, if the method asks for them and the batch repays them.
    `learnt` holds any arrays that the solver was given about this dictionary.
    """

    unit: Float[Array, "atoms m"]
    lengths: Float[Array, " atoms"]
    gram: Float[Array, "atoms atoms"] | None = None
    learnt: Any = None


class Row(NamedTuple):
    """What belongs to one signal. `params` holds the solver's real-valued keywords."""

    signal: Float[Array, " m"]
    mask: Bool[Array, " m"] | None
    params: dict[str, Float[Array, ""]]

    def observed(self, x: Float[Array, "*any m"]) -> Float[Array, "*any m"]:
        """`x`, with 0 at the masked entries."""
        return x if self.mask is None else jnp.where(self.mask, x, 0)

    def with_params(self, params: dict[str, Array]) -> "Row":
        """This row with further or changed parameters."""
        return self._replace(params=self.params | params)

    def n_observed(self) -> Any:
        """The number of observed entries, or 1 if there are none."""
        if self.mask is None:
            return len(self.signal)
        return jnp.maximum(jnp.sum(self.mask, dtype=self.signal.dtype), 1)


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
    """

    search: Callable[[Atoms, Row, int], Found]
    loss: Loss
    prepare: Callable[[Atoms, Row, int], Atoms] = lambda atoms, rows, sparsity: atoms
    spans: int = 1


def nothing_found(row: Row, sparsity: int) -> Found:
    """A placeholder to start a loop over whole searches with."""
    zeros = jnp.zeros(sparsity + 1, row.signal.dtype)
    return Found(jnp.full(sparsity, -1, jnp.int32), zeros[1:], zeros, jnp.bool(True), jnp.int32(0))


def gather(atoms: Atoms, row: Row, support: Int32[Array, "*k"]) -> Float[Array, "*k m"]:
    """The observed part of the unit atoms in `support`, and zeros for its padding."""
    return jnp.where(support[..., None] >= 0, gather_loosely(atoms, row, support), 0)


def gather_loosely(atoms: Atoms, row: Row, support: Int32[Array, "*k"]) -> Float[Array, "*k m"]:
    """`gather` with any atom for the padding. It saves a copy where zeros will multiply that."""
    return row.observed(atoms.unit.at[support].get(mode="clip", wrap_negative_indices=False))


def subtract_rows(
    vector: Float[Array, " m"], factors: Float[Array, " k"], rows: Float[Array, "k m"]
) -> Float[Array, " m"]:
    """`vector - factors @ rows`. A CPU is faster if a few rows are written out as one pass."""
    if jax.default_backend() != "cpu" or len(rows) > 32:
        return vector - matmul(factors, rows)
    return vector - functools.reduce(jnp.add, (factors[i] * rows[i] for i in range(len(rows))))


def norm(x: Float[Array, " k"]) -> Float[Array, ""]:
    """The Euclidean norm of a vector of moderate size, where no derivative is needed."""
    return jnp.sqrt(matmul(x, x))


def rounding(x: Array) -> float:
    """The relative size below which a result in the dtype of `x` counts as rounding error."""
    return 8 * float(jnp.finfo(x.dtype).eps)


def rule_width(row: Row, error: Float[Array, " m"]) -> Float[Array, ""]:
    """Equation 26 over the observed entries, floored above the rounding error of an exact fit."""
    floor = 8 * rounding(error)
    return jnp.sqrt(jnp.maximum(matmul(error, error) / (2 * row.n_observed()), floor**2))
