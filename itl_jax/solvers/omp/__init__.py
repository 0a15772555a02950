"""Orthogonal matching pursuit, and orthogonal least squares."""

from typing import Any, Literal

import jax.numpy as jnp
from jaxtyping import ArrayLike, Bool, Float, Int

from itl_jax.core.atoms import Atoms
from itl_jax.core.gram import add_gram
from itl_jax.core.method import SQUARED_LOSS, Found, Method
from itl_jax.core.problem import Row
from itl_jax.host.arguments import check_flag
from itl_jax.host.call import check_options, check_problem, run, takes_keywords
from itl_jax.operators.operator import DictionaryLike
from itl_jax.pursuit.pursue import finish, pursue
from itl_jax.pursuit.refine import ols_from, refined_support
from itl_jax.pursuit.selection import Selection, largest_reduction, normalized_correlation
from itl_jax.pursuit.simplex import constrained
from itl_jax.pursuit.span import Span, coefficients
from itl_jax.solution import Solution
from itl_jax.solvers.omp.by_gram import search_by_gram


def _ended(row: Row, found: Found, span: Span) -> Found:
    """Shares are solved for anew after the loop, and rounding may leave one below 0."""
    if row.total is None:
        return found
    return finish(row, found, span, lambda span: (coefficients(span), found.converged))


def _method(selection: Selection) -> Method:
    def search(atoms: Atoms, row: Row, sparsity: int) -> Found:
        def loop(atoms: Atoms, row: Row, refit: None) -> tuple[Found, Span]:
            return pursue(atoms, row, sparsity, selection(atoms, row))

        def plain(atoms: Atoms, row: Row) -> Found:
            return _ended(row, *constrained(loop, atoms, row))

        if atoms.gram is None:
            return plain(atoms, row)
        return search_by_gram(atoms, row, sparsity, selection is largest_reduction, plain)

    def atom_size(atoms: Atoms, m: int, sparsity: int) -> int:
        return m if atoms.gram is None else sparsity

    return Method(search, SQUARED_LOSS, prepare=add_gram, atom_size=atom_size, heeds_limit=True)


def _refined_search(atoms: Atoms, row: Row, sparsity: int) -> Found:
    def loop(atoms: Atoms, row: Row, refit: None) -> tuple[Found, Span]:
        support = refined_support(atoms, row, jnp.full(sparsity, -1, jnp.int32))
        return pursue(atoms, row, sparsity, ols_from(atoms, row, support, whole=True))

    return _ended(row, *constrained(loop, atoms, row))


_OMP, _OLS = _method(normalized_correlation), _method(largest_reduction)
_REFINED = Method(_refined_search, SQUARED_LOSS, spans=2, heeds_limit=True)


@takes_keywords
def omp(
    dictionary: DictionaryLike,
    signal: Float[ArrayLike, "*batch m"],
    sparsity: Int[ArrayLike, "*#batch"],
    *,
    tol: ArrayLike | Literal["auto"] = 0.0,
    mask: Bool[ArrayLike, "*#batch m"] | None = None,
    max_sparsity: int | None = None,
    positive: bool = False,
    sum_to_one: bool = False,
    joint: bool = False,
    **keywords: Any,
) -> Solution:
    """Orthogonal matching pursuit: the best normalised correlation, then least squares.

    Args:
        dictionary: `(m, N)`, atoms in columns, of any length. It may be an operator.
        signal: `(m,)`, or a batch `(..., m)`. Both may be complex.
        sparsity: the most atoms to select. With `max_sparsity` it may be traced, or one for each
            signal.
        tol: stop earlier once ‖residual‖ ≤ `tol` · ‖signal‖. It is relative and not squared.
            With `"auto"`, keep only the atoms that gain more than noise would.
        mask: `(m,)` or the signal's shape, true at the observed entries.
        **keywords
        max_sparsity: the length of `support`, by default `sparsity`. It is static.
        positive: allow no negative coefficient. An atom whose coefficient reaches 0 leaves.
        sum_to_one: with `positive`, make the coefficients shares that sum to 1.
        joint: give the signals along the last batch axis one support.

    Examples:
        >>> print(omp([[1, 10], [0, 10]], [1, 0], 1).coef)
        [1. 0.]

    References:
        Pati, Rezaiifar and Krishnaprasad, 1993.
    """
    problem = check_problem(dictionary, signal, mask, keywords, operators=True)
    problem = check_options(problem, max_sparsity, positive, sum_to_one, joint)
    return run(_OMP, problem, sparsity, tol=tol)


@takes_keywords
def ols(
    dictionary: DictionaryLike,
    signal: Float[ArrayLike, "*batch m"],
    sparsity: Int[ArrayLike, "*#batch"],
    *,
    tol: ArrayLike | Literal["auto"] = 0.0,
    mask: Bool[ArrayLike, "*#batch m"] | None = None,
    max_sparsity: int | None = None,
    positive: bool = False,
    sum_to_one: bool = False,
    joint: bool = False,
    refine: bool = False,
    **keywords: Any,
) -> Solution:
    """Orthogonal least squares: the atom that lowers the error most, then least squares.

    It chooses better than `omp` among similar atoms, and is what `spams.omp` computes. `omp`
    describes the other arguments.

    Args:
        refine: grow the support to twice `sparsity` and prune it back, up to three times, while the
            error falls. This undoes early mistakes among similar atoms. `support` is then in order
            of importance, and `tol` cuts it in that order. It is static.

    Examples:
        >>> dictionary, signal = [[1, 1, 0], [0, 0.2, 1], [0, 0, 1]], [1, -0.1, 0]
        >>> print(ols(dictionary, signal, 2).support, omp(dictionary, signal, 2).support)
        [0 1] [0 2]

    References:
        Chen, Billings and Luo, 1989.
    """
    problem = check_problem(dictionary, signal, mask, keywords, operators=True)
    problem = check_options(problem, max_sparsity, positive, sum_to_one, joint)
    return run(_REFINED if check_flag("refine", refine) else _OLS, problem, sparsity, tol=tol)
