"""What a solver is made of: a search, the loss of its last fit, and the units of its parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from itl_jax.core.arithmetic import constant_scale, dot, rounding, safe_norm
from itl_jax.core.atoms import Atoms
from itl_jax.core.kernel import width_rule
from itl_jax.core.problem import Problem, Row
from itl_jax.solution import Solution, Status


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
        penalty: `penalty(row, atoms)` gives the atoms to work with, and any `Penalty` on their
            values. γ then has no free factor, and any number of atoms may be selected.
    """

    weigh: Callable[[Row, Array], Array]
    report: Callable[[Row, Array], tuple[Array, Array]]
    penalty: Callable[[Row, Atoms], tuple[Atoms, Any]] | None = None


class Units(NamedTuple):
    """How a method's numbers are scaled and checked. Its other parameters are positive and pure.

    Attributes:
        of_signal: the parameters that are in the signal's units, and so are scaled with it.
        of_atoms: those that are in the atoms' units. A name that stands twice is in their square.
        may_be_zero: the parameters that only must not be negative.
        largest_peak: a signal is scaled to a peak of 1, or only as far down as this.
    """

    of_signal: tuple[str, ...] = ()
    of_atoms: tuple[str, ...] = ()
    may_be_zero: tuple[str, ...] = ("tol",)
    largest_peak: float = 1.0

    def scaled(self, params: dict[str, Array], unit: Array) -> dict[str, Array]:
        """The `params` for a signal that was divided by `unit`."""
        return {name: x / unit if name in self.of_signal else x for name, x in params.items()}

    def weighted(self, params: dict[str, Array], unit: Array) -> dict[str, Array]:
        """The `params` for a signal and atoms that were both divided by `unit`."""
        params = self.scaled(params, unit)
        for name in self.of_atoms:
            params[name] = params[name] / unit
        return params


class Method(NamedTuple):
    """A solver. It is a static argument of `jit`, so build each one once.

    Attributes:
        search: `search(atoms, row, sparsity)` codes one signal. Any mask or weights are already in
            the atoms, which have norm 1.
        loss: of its last fit.
        units: of its parameters.
        prepare: `prepare(atoms, rows, sparsity)` may do work that a whole batch shares.
        spans: about how many supports a row holds at a time, which sets the size of a block.
        atom_size: `atom_size(atoms, m, sparsity)` is how many numbers they keep for each atom.
        stepwise: whether it adds one atom at a time, as `tol="auto"` needs.
        fails_on_fill_values: whether it is robust, but not to outliers a million times the size
            of the signal. Such rows are then reported as invalid.
        heeds_limit: whether it reads L from `row.most_atoms`, so that spare slots change nothing.
        stores_atoms: whether the selected atoms fit into memory. If not, its derivative uses only
            products with the dictionary, and its loss must have a width that the fit does not move.
        unrolled: for a method that JAX differentiates step by step. It codes the whole `Problem`,
            in the place of `search` and the implicit rule.
    """

    search: Any
    loss: Loss
    units: Units = Units()
    prepare: Callable[[Atoms, Row, int], Atoms] = lambda atoms, rows, sparsity: atoms
    spans: int = 1
    atom_size: Callable[[Atoms, int, int], int] = lambda atoms, m, sparsity: m
    stepwise: bool = True
    fails_on_fill_values: bool = False
    heeds_limit: bool = False
    stores_atoms: bool = True
    unrolled: Callable[[Problem], Solution] | None = None


def floored_width(row: Row, error: Float[Array, " m"]) -> Float[Array, ""]:
    """Equation 26 over the observed entries, kept above the rounding error of an exact fit."""
    least = 2 * row.n_observed() * (8 * rounding(error)) ** 2
    return width_rule(jnp.sqrt(jnp.maximum(dot(error, error), least)), row.n_observed())


SQUARED_LOSS = Loss(
    weigh=lambda row, error: row.indicator(),
    report=lambda row, error: (row.indicator(), floored_width(row, error)),
)


def held_width(row: Row, width: Array) -> dict[str, Array]:
    """The `choices` that tell a loss of this `width`, which `chosen_width` reads."""
    # Rounding makes the width a piecewise constant share of the signal's norm.
    return {"octaves": jnp.round(4 * (jnp.log2(width) - jnp.log2(_size(row)))) / 4}


def chosen_width(row: Row) -> Float[Array, ""]:
    """The width that the search chose, to within a tenth, times `sigma_scale`."""
    # The share of the norm alone could underflow, so the norm's level goes into the exponent.
    level = constant_scale(_size(row))
    factor = _size(row) * (1 / level) * row.params["sigma_scale"]
    return factor * jnp.exp2(row.params["octaves"] + jnp.log2(level))


def _size(row: Row) -> Array:
    size = safe_norm(row.signal)
    return jnp.where(size > 0, size, 1)


def nothing_found(row: Row, sparsity: int) -> Found:
    """A placeholder to start a loop over whole searches with."""
    zeros, support = jnp.zeros(sparsity + 1, row.signal.dtype), jnp.full(sparsity, -1, jnp.int32)
    return Found(support, zeros[1:], zeros.real, jnp.bool(True), jnp.int32(0))


def status_if(condition: Array, then: Status, otherwise: Array | Status) -> Array:
    """`jnp.where` in the dtype of a status."""
    return jnp.where(condition, jnp.int32(then), jnp.int32(otherwise))
