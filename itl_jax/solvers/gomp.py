"""Generalised OMP."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from itl_jax.core.atoms import Atoms
from itl_jax.core.method import SQUARED_LOSS, Found, Method
from itl_jax.core.problem import Row
from itl_jax.host.arguments import check_count
from itl_jax.host.call import check_problem, run, takes_keywords
from itl_jax.pursuit.pursue import pursue
from itl_jax.pursuit.selection import Selector, Step, correlation_score
from itl_jax.solution import Solution


@functools.cache
def _method(atoms_per_step: int) -> Method:
    def search(atoms: Atoms, row: Row, sparsity: int) -> Found:
        fresh = correlation_score(atoms, row)

        # Several turns of the loop use the scores of one sweep.
        def score(step: Step, old: Array) -> tuple[Array, Any]:
            due = step.number % atoms_per_step == 0
            scores = lax.cond(due, lambda: fresh(step.residual), lambda: old)
            return scores, scores

        return pursue(atoms, row, sparsity, Selector(score, jnp.zeros_like(atoms.lengths)))[0]

    return Method(search, SQUARED_LOSS, stepwise=False)


@takes_keywords
def gomp(
    dictionary: Float[ArrayLike, "m atoms"],
    signal: Float[ArrayLike, "*batch m"],
    sparsity: int,
    *,
    tol: ArrayLike = 0.0,
    mask: Bool[ArrayLike, "*#batch m"] | None = None,
    atoms_per_step: int = 2,
    **keywords: Any,
) -> Solution:
    """Generalised OMP: the best `atoms_per_step` atoms of each sweep, then least squares.

    `sparsity` is the total number of atoms, so the last step may take fewer. With one atom a step
    it is `omp`, which describes the other arguments.

    Args:
        atoms_per_step: how many atoms one sweep selects. It is static.

    Examples:
        >>> print(gomp([[1, 0], [0, 1], [0, 0]], [1, 3, 0], 1).coef.round())
        [0. 3.]

    References:
        Wang, Kwon and Shim, 2012.
    """
    method = _method(check_count("atoms_per_step", atoms_per_step))
    problem = check_problem(dictionary, signal, mask, keywords)
    return run(method, problem, sparsity, tol=tol)
