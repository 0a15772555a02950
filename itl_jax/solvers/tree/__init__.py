"""Searches over a tree of supports: best first (A*OMP) and breadth first (MMP)."""

from typing import Any

from jaxtyping import ArrayLike, Bool, Float

from itl_jax.batching.blocks import row_bytes
from itl_jax.core.problem import Problem
from itl_jax.host.arguments import check_bytes, check_count
from itl_jax.host.call import check_problem, run, takes_keywords
from itl_jax.host.checks import check_sparsity
from itl_jax.solution import Solution
from itl_jax.solvers.tree.best_first import best_first
from itl_jax.solvers.tree.breadth_first import breadth_first


@takes_keywords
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
    **keywords: Any,
) -> Solution:
    """A*OMP: always extend the cheapest path, until the cheapest is complete.

    It stands in for the paper's NR-A*OMP, whose refinement has no open description. With one path
    and one branch it is `omp`, which describes the first five arguments.

    Args:
        initial_paths: how many atoms start a path.
        branches: how many atoms each extend a path. Paths with equal atoms are merged.
        max_paths: the most paths kept. The costliest are dropped.
        alpha: a path of l atoms and residual norm R costs R · alpha^(`sparsity` - l). A larger one
            favours long paths, and so searches less.
        max_expansions: after this many, OMP completes the path that fits best, and `converged` is
            false.

    Examples:
        >>> print(astar_omp([[1, 0], [0, 1], [0, 0]], [1, 3, 0], 1).coef.round())
        [0. 3.]

    References:
        Karahanoglu and Erdogan, 2012.
    """
    problem = check_problem(dictionary, signal, mask, keywords, real_for="the tree searches")
    (m, n_atoms), slots = problem.dictionary.shape, _slots(problem, sparsity)
    initial_paths = min(check_count("initial_paths", initial_paths), n_atoms)
    branches = min(check_count("branches", branches), n_atoms)
    expansions = check_count("max_expansions", max_expansions)
    paths = min(check_count("max_paths", max_paths), initial_paths + expansions * branches)
    children = max(branches, min(initial_paths, paths))
    numbers = 2 * (paths + children) * (slots + 2) ** 2 + children * m + expansions * branches
    spans = 1 + _spans(problem, slots, numbers, "`max_paths`, `branches` and `max_expansions`")
    method = best_first(initial_paths, branches, paths, expansions, spans)
    return run(method, problem, sparsity, tol=tol, alpha=alpha)


@takes_keywords
def mmp(
    dictionary: Float[ArrayLike, "m atoms"],
    signal: Float[ArrayLike, "*batch m"],
    sparsity: int,
    *,
    tol: ArrayLike = 0.0,
    mask: Bool[ArrayLike, "*#batch m"] | None = None,
    branches: int = 2,
    max_paths: int = 50,
    **keywords: Any,
) -> Solution:
    """Multipath matching pursuit: extend all paths by one atom, and keep those that fit best.

    It stands in for the paper's Acc-MMP, whose refinement has no open description. With one branch
    it is `omp`, which describes the first five arguments.

    Args:
        branches: how many atoms each extend a path. Paths with equal atoms are merged.
        max_paths: how many paths survive each level.

    Examples:
        >>> print(mmp([[1, 0], [0, 1], [0, 0]], [1, 3, 0], 1).coef.round())
        [0. 3.]

    References:
        Kwon, Wang and Shim, 2014.
    """
    problem = check_problem(dictionary, signal, mask, keywords, real_for="the tree searches")
    (m, n_atoms), slots = problem.dictionary.shape, _slots(problem, sparsity)
    branches = min(check_count("branches", branches), n_atoms)
    paths = min(check_count("max_paths", max_paths), branches**slots)
    numbers = paths * ((slots + branches + 4) * m + 2 * n_atoms + 2 * branches * (slots + 2) ** 2)
    spans = _spans(problem, slots, numbers, "`max_paths` and `branches`")
    return run(breadth_first(branches, paths, spans), problem, sparsity, tol=tol)


def _slots(problem: Problem, sparsity: int) -> int:
    m, n_atoms = problem.dictionary.shape
    return min(check_sparsity(sparsity, n_atoms), m)


def _spans(problem: Problem, slots: int, numbers: int, names: str) -> int:
    """How many greedy loops take as much memory as a search that holds this many `numbers`."""
    (m, n_atoms), dtype = problem.dictionary.shape, problem.rows.signal.dtype
    # XLA holds about two copies of a loop's state.
    planned = 2 * numbers * dtype.itemsize
    check_bytes(f"With these {names}, one signal", planned, "Lower them or `sparsity`.")
    return -(-planned // (2 * row_bytes(m, n_atoms, slots * m, dtype)))
