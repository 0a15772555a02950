"""Orthogonal matching pursuit."""

from typing import Literal

from jaxtyping import ArrayLike, Bool, Float

from itl_jax.engine.driver import solve
from itl_jax.engine.inputs import check_problem
from itl_jax.pursuit.atoms import Atoms
from itl_jax.pursuit.gram import add_gram
from itl_jax.pursuit.least_squares import SQUARED_LOSS
from itl_jax.pursuit.loop import plain_greedy
from itl_jax.pursuit.method import Found, Method
from itl_jax.pursuit.row import Row
from itl_jax.pursuit.selection import normalized_correlation
from itl_jax.solution import Solution
from itl_jax.solvers.omp.by_gram import search_by_gram


def _search(atoms: Atoms, row: Row, sparsity: int) -> Found:
    def plain() -> Found:
        return plain_greedy(atoms, row, sparsity, normalized_correlation(atoms, row))

    return plain() if atoms.gram is None else search_by_gram(atoms, row, sparsity, plain)


_OMP = Method(_search, SQUARED_LOSS, prepare=add_gram)


def omp(
    dictionary: Float[ArrayLike, "m atoms"],
    signal: Float[ArrayLike, "*batch m"],
    sparsity: int,
    *,
    tol: ArrayLike | Literal["auto"] = 0.0,
    mask: Bool[ArrayLike, "*#batch m"] | None = None,
) -> Solution:
    """Orthogonal matching pursuit: the best normalised correlation, then least squares.

    Args:
        dictionary: `(m, N)`, atoms in columns, of any length.
        signal: `(m,)`, or a batch `(n, m)`.
        sparsity: the most atoms to select. It is static.
        tol: stop earlier once ‖residual‖ ≤ `tol` · ‖signal‖. It is relative and not squared.
            With `"auto"`, keep only the atoms that gain more than noise would.
        mask: `(m,)` or the signal's shape, true at the observed entries.

    Examples:
        >>> print(omp([[1, 10], [0, 10]], [1, 0], 1).coef)
        [1. 0.]

    References:
        Pati, Rezaiifar and Krishnaprasad, 1993.
    """
    problem = check_problem(dictionary, signal, mask)
    return solve(_OMP, problem, sparsity, tol=tol)
