"""Searches over a tree of supports: best first (A*OMP) and breadth first (MMP)."""

from jaxtyping import ArrayLike, Bool, Float

from itl_jax._arguments import check_count
from itl_jax.engine.driver import solve
from itl_jax.engine.inputs import check_problem
from itl_jax.solution import Solution
from itl_jax.solvers.tree.best_first import best_first
from itl_jax.solvers.tree.breadth_first import breadth_first


def astar_omp(
    dictionary: Float[ArrayLike, "m atoms"],
    signal: Float[ArrayLike, "*batch m"],
    sparsity: int,
    *,
    tol: ArrayLike = 0.0,
    mask: Bool[ArrayLike, "*#batch m"] | None = None,
    initial_paths: int = 3,
    branches: int = 2,
    max_paths: int = 200,
    alpha: ArrayLike = 0.8,
    max_expansions: int = 500,
) -> Solution:
    """A*OMP: always extend the cheapest path, until the cheapest is complete.

    It stands in for the paper's NR-A*OMP, whose refinement has no open description. With one path
    and one branch it is `omp`, which describes the first five arguments.

    Args:
        initial_paths: how many atoms start a path.
        branches: how many atoms each extend a path. Paths with equal atoms are merged.
        max_paths: the most paths kept. The dearest are dropped.
        alpha: a path of l atoms and residual norm R costs R · alpha^(`sparsity` - l). A larger one
            favours long paths, and so searches less.
        max_expansions: after so many, OMP completes the path that fits best, and `converged` is
            false.

    References:
        Karahanoglu and Erdogan, 2012.
    """
    method = best_first(
        check_count("initial_paths", initial_paths),
        check_count("branches", branches),
        check_count("max_paths", max_paths),
        check_count("max_expansions", max_expansions),
    )
    problem = check_problem(dictionary, signal, mask)
    return solve(method, problem, sparsity, tol=tol, alpha=alpha)


def mmp(
    dictionary: Float[ArrayLike, "m atoms"],
    signal: Float[ArrayLike, "*batch m"],
    sparsity: int,
    *,
    tol: ArrayLike = 0.0,
    mask: Bool[ArrayLike, "*#batch m"] | None = None,
    branches: int = 2,
    max_paths: int = 50,
) -> Solution:
    """Multipath matching pursuit: extend all paths by one atom, and keep those that fit best.

    It stands in for the paper's Acc-MMP, whose refinement has no open description. With one branch
    it is `omp`, which describes the first five arguments.

    Args:
        branches: how many atoms each extend a path. Paths with equal atoms are merged.
        max_paths: how many paths survive each level.

    References:
        Kwon, Wang and Shim, 2014.
    """
    method = breadth_first(check_count("branches", branches), check_count("max_paths", max_paths))
    problem = check_problem(dictionary, signal, mask)
    return solve(method, problem, sparsity, tol=tol)
