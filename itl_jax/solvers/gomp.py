"""Generalised OMP."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from itl_jax._arguments import check_count
from itl_jax.engine.driver import solve
from itl_jax.engine.inputs import check_problem
from itl_jax.pursuit.atoms import Atoms
from itl_jax.pursuit.least_squares import SQUARED_LOSS, Change
from itl_jax.pursuit.loop import plain_greedy
from itl_jax.pursuit.method import Found, Method
from itl_jax.pursuit.row import Row
from itl_jax.pursuit.selection import Selector, correlation_score
from itl_jax.solution import Solution


@functools.cache
def _method(atoms_per_step: int) -> Method:
    def search(atoms: Atoms, row: Row, sparsity: int) -> Found:
        fresh = correlation_score(atoms, row)

        # Several turns of the loop use the scores of one sweep.
        def score(target: Array, change: Change, slot: Array, old: Array) -> tuple[Array, Any]:
            due = slot % atoms_per_step == 0
            scores = lax.cond(due, lambda: fresh(target), lambda: old)
            return scores, scores

        return plain_greedy(atoms, row, sparsity, Selector(score, jnp.zeros_like(atoms.lengths)))

    return Method(search, SQUARED_LOSS, stepwise=False)


def gomp(
    dictionary: Float[ArrayLike, "m atoms"],
    signal: Float[ArrayLike, "*batch m"],
    sparsity: int,
    *,
    tol: ArrayLike = 0.0,
    mask: Bool[ArrayLike, "*#batch m"] | None = None,
    atoms_per_step: int = 2,
) -> Solution:
    """Generalised OMP: the best `atoms_per_step` atoms of each sweep, then least squares.

    `sparsity` is the total number of atoms, so the last step may take fewer. With one atom a step
    it is `omp`, which describes the other arguments.

    References:
        Wang, Kwon and Shim, 2012.
    """
    method = _method(check_count("atoms_per_step", atoms_per_step))
    problem = check_problem(dictionary, signal, mask)
    return solve(method, problem, sparsity, tol=tol)
