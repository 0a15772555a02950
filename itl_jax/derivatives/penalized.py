"""The derivative of a lasso, from its optimality conditions.

On the support, Aₛᴴ(γ·e) equals the slope of the penalty. If a limit on the atoms has raised the
penalty, that moves too, so that the next atom stays just at its threshold.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from itl_jax.core.arithmetic import dense_code, pick, rounding
from itl_jax.core.atoms import Atoms
from itl_jax.core.method import Loss
from itl_jax.core.problem import Row
from itl_jax.core.units import LastFit
from itl_jax.derivatives.roots import iterative_solve, root_at


def penalized_fit(loss: Loss, atoms: Atoms, row: Row, fit: LastFit) -> tuple[Array, Array]:
    """The values and the error of `fit`, as functions of `atoms` and `row`."""
    assert loss.penalty is not None
    atoms, penalty = loss.penalty(row, atoms.over(lax.stop_gradient(atoms).normalized()[1]))
    factors = jnp.where(fit.support >= 0, pick(atoms.lengths, fit.support) / fit.lengths, 1)
    found = dense_code(atoms.n_atoms, fit.support, fit.values * factors)
    used = found != 0
    # Copies of an atom share its value, and make the system singular.
    solve = iterative_solve(used, ridge=rounding(found))

    def pull(code: Array) -> Array:
        error = row.signal - atoms.combine(jnp.where(used, code, 0))
        return atoms.sweep(loss.weigh(row, error) * error)

    def code_at(raised: Array) -> Array:
        def stationarity(code: Array) -> Array:
            return jnp.where(used, pull(code) - penalty.raised(raised).gradient(code, used), 0)

        return root_at(stationarity, found, solve)

    raised: Any = row.params.get("raised", 0.0)
    if "next_atom" in row.params:
        binds = raised > 0

        def excess(raised: Array) -> Array:
            exits = penalty.exits(pull(code_at(raised)))
            return jnp.where(binds, pick(exits, row.params["next_atom"]), 0) - raised

        raised = root_at(excess, raised, lambda slope, y: y / slope(jnp.ones_like(y)))
    code = jnp.where(used, code_at(raised), 0)
    return pick(code, fit.support) / factors, row.signal - atoms.combine(code)
